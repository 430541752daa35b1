"""The one image decoder, shared by training, evaluation and prediction."""

import os
import re
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.bands import Bands, validity
from hyperseg_jax.media.picture_files import (
    Encoded,
    PictureFile,
    check_size,
    file_bytes,
    is_tiff,
    name_of,
    open_picture,
    orientation,
    unreadable,
)
from hyperseg_jax.media.picture_files import is_image_file as is_image_file
from hyperseg_jax.media.tiff import Tiff, read_tiff, tiff_size

ImageSource = PictureFile | Image.Image | np.ndarray
AS_STORED = Bands()
"""Grey and RGB pictures, each at its own bit depth."""


class Raster(NamedTuple):
    """The picked bands of a picture, upright, with the values that the file stores.

    Attributes:
        values: HxWx1 or HxWx3.
        name: What messages call the picture.
        tag: The EXIF orientation that was applied.
        nodata: The value that the file says is no measurement.
        marked: The pixels that the file marks as valid, if it does.
    """

    values: np.ndarray
    name: str
    tag: int = 1
    nodata: float | None = None
    marked: np.ndarray | None = None

    def valid(self) -> np.ndarray | None:
        """Which pixels hold a measurement; None if all do."""
        valid = validity(self.values, self.nodata)
        if valid is None or self.marked is None:
            return self.marked if valid is None else valid
        return valid & self.marked

    def rgb(self, bands: Bands) -> np.ndarray:
        """HxWx3 uint8."""
        return bands.to_rgb(self.values, self.nodata, self.name)[0]


def read_image(source: ImageSource, bands: Bands = AS_STORED) -> np.ndarray:
    """A file, PIL image or array as HxWx3 uint8, turned upright by its EXIF tag.

    `bands` are a model's `card.preprocessing.bands`. An HxWx3 uint8 array is taken as it is.
    """
    if isinstance(source, np.ndarray) and _is_rgb(source):
        check_size(source.shape[0], source.shape[1], "The image array")
        return source
    return read_raster(source, bands).rgb(bands)


def read_raster(source: ImageSource, bands: Bands = AS_STORED) -> Raster:
    """As `read_image`, before the values are scaled."""
    if isinstance(source, np.ndarray):
        return _from_array(source, bands)
    if isinstance(source, Image.Image):
        return _from_pillow(source, bands)
    if not isinstance(source, str | os.PathLike | Encoded):
        raise HyperSegError(
            f"Cannot read an image from a {type(source).__name__}. "
            "Pass a path, a PIL image or an HxWx3 uint8 NumPy array."
        )
    if is_tiff(source):
        tiff = read_tiff(source)
        if tiff.values is not None:
            return _from_tiff(tiff, tiff.values, bands, str(source))
    try:
        return _from_pillow(source, bands)
    except HyperSegError:
        if (values := _high_bit_depth_jpeg(source)) is None:
            raise
        return Raster(_picked(values, bands, str(source)), str(source))


def check_order(order: str) -> None:
    """The channel orders are the runtime's."""
    if order not in ("rgb", "bgr"):
        raise HyperSegError(f"order is {order!r}, but must be 'rgb' or 'bgr'.")


def as_rgb(image: Any, bands: Bands, order: str = "rgb") -> np.ndarray:
    """HxWx3 uint8 from a path, a PIL image, or an array of NumPy, JAX or PyTorch."""
    check_order(order)
    if isinstance(image, list | tuple) or getattr(image, "ndim", 0) == 4:
        raise HyperSegError("This takes one image. For a batch or a list, use predict_many.")
    if not hasattr(image, "shape"):
        if order != "rgb":
            raise HyperSegError("order is for arrays. Leave it out for a file or a PIL image.")
        return read_image(image, bands)
    if hasattr(image, "detach"):
        image = _from_tensor(image)
    pixels = np.asarray(image)
    is_grey = pixels.ndim > 1 and pixels.shape[2:] in ((), (1,))
    if is_grey and pixels.dtype == np.uint8 and not (bands.chosen or bands.range):
        pixels = np.repeat(np.atleast_3d(pixels), 3, axis=2)
    elif order == "bgr" and not is_grey:
        if pixels.shape[2:] != (3,):
            raise HyperSegError(f"order='bgr' needs the shape HxWx3, not {pixels.shape}.")
        pixels = np.ascontiguousarray(pixels[..., ::-1])
    return read_image(pixels, bands)


def picture_size(source: PictureFile) -> tuple[int, int]:
    """The height and width as stored, from the header alone."""
    if is_tiff(source):
        return tiff_size(source)
    with open_picture(source) as picture:
        return picture.height, picture.width


def upright(pixels: np.ndarray, tag: int) -> np.ndarray:
    """Stored pixels as a viewer shows them under an EXIF orientation."""
    if tag >= 5:
        pixels = pixels.swapaxes(0, 1)
    rows = -1 if tag in (3, 4, 7, 8) else 1
    columns = -1 if tag in (2, 3, 6, 7) else 1
    return np.ascontiguousarray(pixels[::rows, ::columns])


def _picked(values: np.ndarray, bands: Bands, name: str, colours: int = 0) -> np.ndarray:
    values = np.atleast_3d(values)
    indices = [band - 1 for band in bands.pick(values.shape[2], name, colours)]
    picked = values if indices == list(range(values.shape[2])) else values[..., indices]
    return picked.astype(picked.dtype.newbyteorder("="), copy=False)


def _from_tiff(tiff: Tiff, values: np.ndarray, bands: Bands, name: str) -> Raster:
    if tiff.is_stack and not bands.chosen:
        raise HyperSegError(
            f"{name} is a stack of {values.shape[2]} pages. If they are bands, choose one or three "
            "with --bands, counted from 1. Otherwise save each page as a file of its own."
        )
    values = _picked(values, bands, name, tiff.colours)
    values = upright(~values if tiff.is_inverted else values, tiff.tag)
    marked = None if tiff.valid is None else upright(tiff.valid, tiff.tag)
    return Raster(values, name, nodata=tiff.nodata, marked=marked)


def _from_pillow(source: PictureFile | Image.Image, bands: Bands) -> Raster:
    name = name_of(source)
    with open_picture(source) as picture:
        values = None if isinstance(source, Image.Image) else _colour_16_bit(picture, source)
        values = np.atleast_3d(_stored(picture, bands) if values is None else values)
        tag = orientation(picture)
    colours = 1 if values.shape[2] < 3 else 3
    return Raster(upright(_picked(values, bands, name, colours), tag), name, tag)


def _stored(picture: Image.Image, bands: Bands) -> np.ndarray:
    is_high_bit_depth = picture.mode == "F" or picture.mode.startswith("I")
    is_plain = picture.mode == "RGB" or (bands.chosen and picture.mode in ("L", "LA", "RGBA"))
    if is_high_bit_depth or is_plain:
        return np.asarray(picture)
    if picture.mode == "P":
        picture = picture.convert("RGBA")  # Straight to RGB, Pillow warns about transparency.
    return np.asarray(picture.convert("RGB"))


def _colour_16_bit(picture: Image.Image, source: PictureFile) -> np.ndarray | None:
    """Several channels of 16 bits, of which Pillow would keep only the high bytes."""
    tile = next(iter(getattr(picture, "tile", ())), None)
    if tile is None or picture.mode not in ("RGB", "RGBA", "LA"):
        return None
    if picture.format == "PPM" and tile.args[-1] == 65535 and tile.codec_name == "ppm":
        shape = (picture.height, picture.width, 3)
        data = file_bytes(source)
        return np.frombuffer(data, ">u2", int(np.prod(shape)), tile.offset).reshape(shape)
    is_png = picture.format == "PNG" and ";16" in str(tile.args)
    # After the codestream's start and size markers, a byte gives the first channel's bit depth.
    sixteen_bits = rb"(?s)\xff\x4f\xff\x51.{38}\x0f"
    if is_png or (picture.format == "JPEG2000" and re.search(sixteen_bits, file_bytes(source))):
        import imagecodecs

        decode = imagecodecs.png_decode if is_png else imagecodecs.jpeg2k_decode
        return decode(file_bytes(source))
    return None


def _high_bit_depth_jpeg(source: PictureFile) -> np.ndarray | None:
    """A JPEG of 12 or 16 bits, which Pillow does not know."""
    if file_bytes(source, 2) != b"\xff\xd8":
        return None
    data, at = file_bytes(source), 2
    while at + 9 < len(data) and data[at + 1] not in (0xC0, 0xC1, 0xC2, 0xC3):
        at += 2 + int.from_bytes(data[at + 2 : at + 4])
    if at + 9 >= len(data) or data[at + 4] not in range(9, 17):
        return None
    import imagecodecs

    height, width = (int.from_bytes(data[at + start : at + start + 2]) for start in (5, 7))
    check_size(height, width, str(source))
    try:
        return imagecodecs.jpeg8_decode(data)
    except (RuntimeError, ValueError) as error:
        raise unreadable(str(source), error) from None


def _is_rgb(array: np.ndarray) -> bool:
    return array.dtype == np.uint8 and array.ndim == 3 and array.shape[2] == 3


def _from_array(array: np.ndarray, bands: Bands) -> Raster:
    """Other arrays than 8-bit RGB are taken only if `bands` say how."""
    name = "The image array"
    if array.dtype != np.uint8 and not (bands.range and array.dtype.kind in "uif"):
        raise HyperSegError(
            f"An image array must be uint8, from 0 to 255, but this one is {array.dtype}. "
            "Scale it to that range and call .astype('uint8')."
        )
    if not (_is_rgb(array) or (array.ndim in (2, 3) and (bands.chosen or bands.range))):
        raise HyperSegError(
            f"An image array must have the shape HxWx3 (RGB, channels last), not {array.shape}. "
            "Rearrange it, or pass a PIL image."
        )
    check_size(array.shape[0], array.shape[1], name)
    return Raster(_picked(array, bands, name), name)


def _from_tensor(tensor: Any) -> np.ndarray:
    shape = tuple(tensor.shape)
    channels_first = len(shape) == 3 and shape[0] in (1, 3) and shape[2] not in (1, 3)
    if channels_first or tensor.is_floating_point():
        fix = "(tensor * 255).round().byte()" if tensor.is_floating_point() else "tensor"
        raise HyperSegError(
            f"An image must be HxWx3 uint8 and not normalised, but this PyTorch tensor is "
            f"{tensor.dtype} with the shape {shape}. Pass {fix}"
            f"{'.permute(1, 2, 0)' * channels_first}."
        )
    return tensor.detach().cpu().numpy()
