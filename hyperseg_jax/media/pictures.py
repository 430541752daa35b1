"""The one image decoder, shared by training, evaluation and prediction."""

import contextlib
import io
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import ExifTags, Image

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import PathLike

MAX_PIXELS = 150_000_000
"""A larger picture is refused from its header, before it is decoded."""

IMAGE_SUFFIXES = frozenset(
    {".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".tif", ".tiff", ".bmp", ".gif", ".webp"}
    | {".ppm", ".pgm", ".pbm", ".jp2", ".avif"}
)
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM", "JPEG2000", "AVIF")
_DECODING_ERRORS = (OSError, ValueError, SyntaxError, EOFError, TypeError, struct.error)

# Pillow would warn about pictures that are within our limit.
if Image.MAX_IMAGE_PIXELS is not None:
    Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, MAX_PIXELS)


class Encoded(NamedTuple):
    """The bytes of a picture file, with a name for messages."""

    data: bytes
    name: str

    def __str__(self) -> str:
        return self.name


ImageSource = PathLike | Encoded | Image.Image | np.ndarray


def is_image_file(path: PathLike) -> bool:
    """Whether the name is a picture's. Hidden files, such as macOS's `._*`, are not."""
    name = os.path.basename(path)
    return not name.startswith(".") and os.path.splitext(name)[1].lower() in IMAGE_SUFFIXES


def read_image(source: ImageSource) -> np.ndarray:
    """A file, PIL image or array as HxWx3 uint8, turned upright by its EXIF tag."""
    if isinstance(source, np.ndarray):
        return _checked_array(source)
    if not isinstance(source, str | os.PathLike | Encoded | Image.Image):
        raise HyperSegError(
            f"Cannot read an image from a {type(source).__name__}. "
            "Pass a path, a PIL image or an HxWx3 uint8 NumPy array."
        )
    with open_picture(source) as picture:
        return upright(_rgb(picture, _name(source)), orientation(picture))


@contextlib.contextmanager
def open_picture(source: PathLike | Encoded | Image.Image) -> Iterator[Image.Image]:
    """Opens a picture by its content. A failure to decode it inside the block names the file."""
    name = _name(source)
    try:
        with _open(source) as picture:
            check_size(picture.height, picture.width, name)
            _refuse_stack(picture, name)
            yield picture
    except HyperSegError:
        raise
    except Image.DecompressionBombError:
        raise _too_large(name, "too large") from None
    except Image.UnidentifiedImageError:
        raise HyperSegError(
            f"{name} is damaged, or not a picture in a known format. "
            "Save it again as an 8- or 16-bit PNG, JPEG or TIFF."
        ) from None
    except _DECODING_ERRORS as error:
        if isinstance(error, OSError) and error.strerror:
            raise HyperSegError(f"Cannot read {name}: {error.strerror}. Check the path.") from None
        raise HyperSegError(f"{name} is truncated or damaged ({error}). Copy it again.") from None


def check_size(height: int, width: int, name: str) -> None:
    """Refuses an empty picture, and one past `MAX_PIXELS`."""
    if height * width > MAX_PIXELS:
        raise _too_large(name, f"{width}×{height}")
    if height * width == 0:
        raise HyperSegError(f"{name} has no pixels. Give a picture of at least 1×1.")


def orientation(picture: Image.Image) -> int:
    """The EXIF orientation that is still to be applied, from 1 (none) to 8."""
    picture.load()  # Pillow turns a TIFF while loading it, and then drops the tag.
    try:
        tag = picture.getexif().get(ExifTags.Base.Orientation)
    except _DECODING_ERRORS:  # Viewers, too, show a picture with unreadable metadata as stored.
        return 1
    return tag if isinstance(tag, int) and 1 <= tag <= 8 else 1


def upright(pixels: np.ndarray, tag: int) -> np.ndarray:
    """Stored pixels as a viewer shows them under an EXIF orientation."""
    if tag >= 5:
        pixels = pixels.swapaxes(0, 1)
    rows = -1 if tag in (3, 4, 7, 8) else 1
    columns = -1 if tag in (2, 3, 6, 7) else 1
    return np.ascontiguousarray(pixels[::rows, ::columns])


def _open(
    source: PathLike | Encoded | Image.Image,
) -> contextlib.AbstractContextManager[Image.Image]:
    if isinstance(source, Image.Image):
        return contextlib.nullcontext(source)
    file = io.BytesIO(source.data) if isinstance(source, Encoded) else Path(source)
    Image.init()
    return Image.open(file, formats=[name for name in _FORMATS if name in Image.OPEN])


def _name(source: PathLike | Encoded | Image.Image) -> str:
    if isinstance(source, Image.Image):
        return str(getattr(source, "filename", "") or "The image")
    return str(source)


def _too_large(name: str, size: str) -> HyperSegError:
    return HyperSegError(
        f"{name} is {size}: the limit is {MAX_PIXELS:,} pixels. Cut it into tiles or scale it down."
    )


def _refuse_stack(picture: Image.Image, name: str) -> None:
    """Further pages of the same size are slices; smaller ones are only previews."""
    if picture.format != "TIFF" or not getattr(picture, "is_animated", False) or picture.tell():
        return
    size = picture.size
    picture.seek(1)
    is_stack = picture.size == size
    picture.seek(0)
    if is_stack:
        raise HyperSegError(f"{name} is a stack of pages. Save each page as a file of its own.")


def _rgb(picture: Image.Image, name: str) -> np.ndarray:
    if picture.mode == "F" or picture.mode.startswith("I"):
        return np.repeat(_eight_bit(np.asarray(picture), name)[..., None], 3, axis=2)
    if picture.mode == "P":
        picture = picture.convert("RGBA")  # Straight to RGB, Pillow warns about transparency.
    return np.asarray(picture if picture.mode == "RGB" else picture.convert("RGB"))


def _eight_bit(grey: np.ndarray, name: str) -> np.ndarray:
    """Scales from the first usual range that holds the picture: 0-1 (floats), 8, 12 or 16 bits."""
    low, high = grey.min(), grey.max()
    if not (low >= 0 and high <= 65535):
        raise HyperSegError(
            f"{name} holds values from {low} to {high}, whose brightness is unknown. "
            "Scale it to an 8- or 16-bit picture."
        )
    ranges = (1, 255, 4095, 65535) if grey.dtype.kind == "f" else (255, 4095, 65535)
    white = next(top for top in ranges if high <= top)
    return np.rint(grey.astype(np.float32) * np.float32(255 / white)).astype(np.uint8)


def _checked_array(array: np.ndarray) -> np.ndarray:
    if array.dtype != np.uint8:
        raise HyperSegError(
            f"An image array must be uint8, from 0 to 255, but this one is {array.dtype}. "
            "Scale it to that range and call .astype('uint8')."
        )
    if array.ndim != 3 or array.shape[2] != 3:
        raise HyperSegError(
            f"An image array must have the shape HxWx3 (RGB, channels last), not {array.shape}. "
            "Rearrange it, or pass a PIL image."
        )
    check_size(array.shape[0], array.shape[1], "The image array")
    return array
