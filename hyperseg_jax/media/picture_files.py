"""Opens picture files by their content, and says what is wrong with those that do not open."""

import contextlib
import functools
import io
import os
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from PIL import ExifTags, Image

from hyperseg_jax.errors import HyperSegError, needs_extra
from hyperseg_jax.files import PathLike

MAX_PIXELS = 150_000_000
"""A larger picture is refused from its header, before it is decoded."""

IMAGE_SUFFIXES = frozenset(
    {".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".tif", ".tiff", ".bmp", ".gif", ".webp"}
    | {".ppm", ".pgm", ".pbm", ".jp2", ".avif", ".heic", ".heif"}
)
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM", "JPEG2000", "AVIF", "HEIF")
_DECODING_ERRORS = (OSError, ValueError, SyntaxError, EOFError, TypeError, struct.error)
_TIFF = rb"II[*+]\0|MM\0[*+]"
_HEIF = rb"....ftyp(?:he[iv][cxms]|m[is]f1(?!.{0,24}avi[fs]))"
_READ = rb"$|\x89PNG|\xff\xd8|II|MM|BM|GIF8|RIFF.{0,4}(?:$|WEBP)|P[1-6]\s|....jP  |....ftypavi"
_NOT_READ = {
    "DICOM": rb".{128}DICM",
    "NIfTI": rb".{344}n[+i]1",
    "OpenEXR": rb"v/1\x01",
    "Photoshop": rb"8BPS",
    "JPEG XL": rb"\xff\x0a|....JXL ",
    "PDF": rb"%PDF",
    "SVG": rb".*<svg",
    "NumPy": rb"\x93NUMPY",
    "HDF5": rb"\x89HDF",
    "FITS": rb"SIMPLE  =",
    "Git LFS pointer": rb"version https://git-lfs",
}

# Pillow would warn about pictures that are within our limit.
if Image.MAX_IMAGE_PIXELS is not None:
    Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, MAX_PIXELS)


class Encoded(NamedTuple):
    """The bytes of a picture file, with a name for messages."""

    data: bytes
    name: str

    def __str__(self) -> str:
        return self.name


PictureFile = PathLike | Encoded


def is_image_file(path: PathLike) -> bool:
    """Whether the name is a picture's. Hidden files, such as macOS's `._*`, are not."""
    name = os.path.basename(path)
    return not name.startswith(".") and os.path.splitext(name)[1].lower() in IMAGE_SUFFIXES


def file_bytes(source: PictureFile, count: int = -1) -> bytes:
    """The file's first `count` bytes, or all."""
    if isinstance(source, Encoded):
        return source.data if count < 0 else source.data[:count]
    try:
        with open(source, "rb") as file:
            return file.read(count)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise HyperSegError(f"Cannot read {source}: {cause}. Check the path.") from None


def is_tiff(source: PictureFile) -> bool:
    """Whether the file begins as a TIFF or BigTIFF does."""
    return bool(re.match(_TIFF, file_bytes(source, 4)))


@contextlib.contextmanager
def open_picture(source: PictureFile | Image.Image) -> Iterator[Image.Image]:
    """Opens a picture with Pillow. A failure to decode it inside the block names the file."""
    name = name_of(source)
    try:
        with _open(source) as picture:
            check_size(picture.height, picture.width, name)
            _refuse_stack(picture, name)
            yield picture
    except HyperSegError:
        raise
    except Image.DecompressionBombError:
        raise _too_large(name, "too large") from None
    except (*_DECODING_ERRORS, RuntimeError) as error:
        if isinstance(error, OSError) and error.strerror:
            raise HyperSegError(f"Cannot read {name}: {error.strerror}. Check the path.") from None
        raise unreadable(name, error) from None


def unreadable(name: str, error: Exception) -> HyperSegError:
    """Words a decoder's failure. What the decoder merely does not support is no damage."""
    if re.search("unsupported|not supported|not implemented", str(error), re.IGNORECASE):
        return not_read(name, f"uses a feature that is not read ({error})")
    return HyperSegError(f"{name} is truncated or damaged ({error}). Copy it again.")


def not_read(name: str, why: str) -> HyperSegError:
    """The error for a file that may well be valid."""
    return HyperSegError(f"{name} {why}. Convert it to PNG, JPEG or a plain TIFF.")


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


def name_of(source: PictureFile | Image.Image) -> str:
    """What messages call it."""
    if isinstance(source, Image.Image):
        return str(getattr(source, "filename", "") or "The image")
    return str(source)


def _open(source: PictureFile | Image.Image) -> contextlib.AbstractContextManager[Image.Image]:
    if isinstance(source, Image.Image):
        return contextlib.nullcontext(source)
    head = file_bytes(source, 512)
    if re.match(_HEIF, head, re.DOTALL):
        with needs_extra("heic", f"Reading the HEIC picture {source}"):
            _add_heif()
    file = io.BytesIO(source.data) if isinstance(source, Encoded) else Path(source)
    Image.init()
    try:
        return Image.open(file, formats=[name for name in _FORMATS if name in Image.OPEN])
    except Image.UnidentifiedImageError:
        raise _unidentified(str(source), head) from None


@functools.cache
def _add_heif() -> None:
    import pillow_heif

    pillow_heif.register_heif_opener()


def _unidentified(name: str, head: bytes) -> HyperSegError:
    for kind, start in _NOT_READ.items():
        if re.match(start, head, re.DOTALL):
            if kind.startswith("Git"):
                return HyperSegError(f"{name} is only a {kind}. Fetch it with `git lfs pull`.")
            return not_read(name, f"is in the format {kind}, which is not read")
    if re.match(_TIFF, head):  # Had its header been damaged, tifffile would have said so.
        return not_read(name, "is a kind of TIFF that is not read")
    if re.match(_READ + b"|" + _HEIF, head, re.DOTALL):
        return HyperSegError(f"{name} is truncated or damaged. Copy it again.")
    return not_read(name, "is not a picture in a known format")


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
