"""Reads what a mask file stores: integers or colours, never luminance and never rescaled."""

import dataclasses
import zlib
from pathlib import Path
from tokenize import TokenError

import numpy as np
from PIL import Image

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.bands import is_nodata
from hyperseg_jax.media.drawing import GREY
from hyperseg_jax.media.picture_files import Encoded, check_size, is_tiff, open_picture, orientation
from hyperseg_jax.media.pictures import upright
from hyperseg_jax.media.tiff import Tiff, read_tiff


@dataclasses.dataclass(frozen=True)
class StoredMask:
    """A mask before any class table is applied.

    Attributes:
        codes: HxW integers: values, palette indices, or colours as 0xRRGGBB.
        kind: "grey", "bilevel" (a 1-bit file), "palette", "colour", "blank" for the background
            that stands for a missing file, or "classes" for int16 indices that need no table.
        palette: For palette masks, the 0xRRGGBB of each index.
        lossy: Whether the file is a JPEG.
        turned: Whether the file's own EXIF orientation was applied.
        nodata: The value that the file tags as no-data.
        void: The pixels that have no label whatever their code, if there are any.
        remarks: What was doubtful in making it, as keys of the check's sentences.
    """

    codes: np.ndarray
    kind: str = "grey"
    palette: np.ndarray | None = None
    lossy: bool = False
    turned: bool = False
    nodata: float | None = None
    void: np.ndarray | None = None
    remarks: tuple[str, ...] = ()

    def turn(self, tag: int) -> "StoredMask":
        """As a viewer shows it under an EXIF orientation."""
        void = None if self.void is None else upright(self.void, tag)
        return dataclasses.replace(self, codes=upright(self.codes, tag), void=void)

    def without(self, pixels: np.ndarray | None) -> "StoredMask":
        """With these pixels void too."""
        if pixels is None or not pixels.any():
            return self
        return dataclasses.replace(self, void=pixels if self.void is None else pixels | self.void)


def read_mask(source: Path | Encoded, as_shown: bool = False) -> StoredMask:
    """Decodes a mask file by its content; `.npy` files and SBD's `.mat` files by their name.

    `as_shown` inverts a file that stores white as 0, as a viewer does.
    """
    name = str(source)
    if isinstance(source, Path) and source.suffix.lower() in (".mat", ".npy"):
        read = _read_sbd if source.suffix.lower() == ".mat" else _read_npy
        return mask_from_array(read(source), name)
    tiff = read_tiff(source) if is_tiff(source) else Tiff(None)
    if tiff.values is not None:
        if as_shown and tiff.is_inverted:
            top = np.iinfo(tiff.values.dtype).max
            nodata = None if tiff.nodata is None else top - tiff.nodata
            return _from_tiff(tiff._replace(nodata=nodata), ~tiff.values, name)
        return _from_tiff(tiff, tiff.values, name)
    with open_picture(source) as picture:
        mask = _stored(picture, name, as_shown)
        tag = orientation(picture)
        lossy = picture.format in ("JPEG", "MPO")
    return dataclasses.replace(mask.turn(tag), lossy=lossy, turned=tag != 1, nodata=tiff.nodata)


def mask_from_array(array: np.ndarray, name: str) -> StoredMask:
    """An HxW or HxWx1 array of whole numbers (or NaN), or an HxWx3 uint8 array of colours."""
    if array.ndim == 3 and array.shape[2] == 3 and array.dtype == np.uint8:
        return _from_rgb(Image.fromarray(array))
    if array.ndim == 3 and array.shape[2] == 1:
        array = array[..., 0]
    if array.ndim != 2 or array.dtype.kind not in "buif":
        raise HyperSegError(
            f"{name} is no mask: it holds {array.dtype} of shape {array.shape}. "
            "Store one integer or colour per pixel."
        )
    check_size(array.shape[0], array.shape[1], name)
    if array.dtype in (np.uint8, np.uint16):
        return StoredMask(array)
    gaps = np.isnan(array) if array.dtype.kind == "f" else None
    array = array if gaps is None else np.where(gaps, 0, array)
    with np.errstate(invalid="ignore"):
        codes = array.astype(np.int32)
    if not np.array_equal(codes, array):
        raise HyperSegError(
            f"{name} holds values that are not whole 32-bit numbers. Save class indices in it."
        )
    return StoredMask(codes).without(gaps)


def run_lengths(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct codes, and for each run of equal pixels its index among them and its length.

    Masks are mostly long runs, so this is much quicker than sorting the pixels.
    """
    flat = codes.ravel()
    starts = np.flatnonzero(np.concatenate([[flat.size > 0], flat[1:] != flat[:-1]]))
    distinct, runs = np.unique(flat[starts], return_inverse=True)
    return distinct, runs, np.diff(starts, append=flat.size)


def _from_tiff(tiff: Tiff, values: np.ndarray, name: str) -> StoredMask:
    count = values.shape[2]
    if tiff.is_stack or not (count in (1, 3) or tiff.colours):
        raise HyperSegError(
            f"{name} is a stack of {count} pages or bands, and no mask. "
            "Store one integer or colour per pixel."
        )
    if count > 1 and values.dtype != np.uint8:
        raise _high_bit_depth_error(name)
    if count > 1:
        mask = _stored(Image.fromarray(values), name)
    elif values.dtype.kind == "f" and tiff.nodata is not None and not abs(tiff.nodata) < 2**24:
        is_tagged = np.isclose(values, tiff.nodata, rtol=1e-5)  # Tags round the lowest float.
        is_tagged |= is_nodata(values, tiff.nodata)
        mask = mask_from_array(np.where(is_tagged, np.nan, values), name)
    else:
        mask = mask_from_array(values, name)
    mask = mask.without(None if tiff.valid is None else ~tiff.valid).turn(tiff.tag)
    return dataclasses.replace(mask, nodata=tiff.nodata, turned=tiff.tag != 1)


def _high_bit_depth_error(name: str) -> HyperSegError:
    return HyperSegError(
        f"{name} has several 16-bit channels, or a higher bit depth, which are no class colours. "
        "Save it as 16-bit grey without alpha, or with 8 bits a channel."
    )


def _stored(picture: Image.Image, name: str, as_shown: bool = False) -> StoredMask:
    # How the file packs its pixels is known only until they are loaded.
    arguments = next((tile[3] for tile in getattr(picture, "tile", ())), "")
    packing = str(arguments[0] if isinstance(arguments, tuple) else arguments).partition(";")[2]
    packing = packing.replace("I", "") if as_shown else packing  # Pillow has inverted those.
    if picture.mode in ("P", "PA"):
        return _from_palette(picture)
    if picture.mode == "1":
        bits = np.asarray(picture) != ("I" in packing)
        return StoredMask(bits.astype(np.uint8), "bilevel")
    if len(picture.getbands()) == 1:
        return mask_from_array(_unscaled(picture, packing, arguments), name)
    if packing.startswith("16") and picture.format != "BMP":
        raise _high_bit_depth_error(name)
    _refuse_alpha_only(picture, name)
    return _from_rgb(picture)


def _unscaled(picture: Image.Image, packing: str, arguments: object) -> np.ndarray:
    """Undoes what Pillow does to show grey: stretching few levels, and inverting white-is-zero."""
    values = np.asarray(picture)
    if picture.format == "PPM" and picture.mode != "F" and isinstance(arguments, tuple):
        stretch = (255 if picture.mode == "L" else 65535) / arguments[-1]
        return np.rint(values / stretch)
    if picture.mode != "L":
        return values
    if "I" in packing:
        values = 255 - values
    return values // {"2": 85, "4": 17}[packing[0]] if packing[:1] in ("2", "4") else values


def _from_palette(picture: Image.Image) -> StoredMask:
    indices = np.asarray(picture if picture.mode == "P" else picture.getchannel(0))
    channels = np.array(picture.getpalette() or (), np.int32).reshape(-1, 3)[:256]
    palette = np.zeros(256, np.int32)
    palette[: len(channels)] = channels @ np.array([1 << 16, 1 << 8, 1], np.int32)
    return StoredMask(indices, "palette", palette)


def _from_rgb(picture: Image.Image) -> StoredMask:
    words = np.frombuffer(picture.convert("RGB").tobytes("raw", "BGRX"), "<i4")
    colours = (words & 0xFFFFFF).reshape(picture.height, picture.width)
    levels = colours & 255
    if np.array_equal(colours, levels * GREY):
        return StoredMask(levels.astype(np.uint8))
    return StoredMask(colours, "colour")


def _refuse_alpha_only(picture: Image.Image, name: str) -> None:
    if picture.mode not in ("LA", "RGBA"):
        return
    *flat, flat_alpha = (band.getcolors(1) is not None for band in picture.split())
    if all(flat) and not flat_alpha:
        raise HyperSegError(
            f"{name} has one colour, and its shapes only in its transparency. "
            "Save the alpha channel as a grey picture."
        )


def _read_sbd(path: Path) -> np.ndarray:
    import scipy.io

    try:
        return np.asarray(scipy.io.loadmat(path)["GTcls"]["Segmentation"][0, 0])
    except (
        *(OSError, ValueError, LookupError, TypeError, NotImplementedError),
        *(zlib.error, scipy.io.matlab.MatReadError),
    ) as error:
        raise HyperSegError(
            f"Cannot read GTcls.Segmentation from {path} ({error}). Extract SBD's cls folder again."
        ) from None


def _read_npy(path: Path) -> np.ndarray:
    """Mapping the file reads only its header, and cannot run the pickle of an array of objects."""
    try:
        array = np.lib.format.open_memmap(path, "r")
    except (OSError, ValueError, EOFError, OverflowError, SyntaxError, TokenError) as error:
        raise HyperSegError(
            f"Cannot read {path} as an array of numbers ({error}). "
            "Save an HxW array of integers in it with numpy.save."
        ) from None
    if array.ndim == 3 and len(array) == 1:
        array = array[0]
    if array.ndim in (2, 3) and array.shape[2:] in ((), (1,), (3,)):
        check_size(array.shape[0], array.shape[1], str(path))
        return np.array(array, order="C")
    return array
