"""TIFF and GeoTIFF of any band count, sample type and layout, by way of tifffile.

A GeoTIFF's pixels and gaps are decoded as GDAL does.
"""

import contextlib
import contextvars
import io
import logging
import os
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import numpy as np

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.picture_files import (
    Encoded,
    PictureFile,
    check_size,
    file_bytes,
    not_read,
    unreadable,
)

MAX_BYTES = 4 * 2**30
"""Of all the bands of one picture, once decoded."""
_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _CMYK, _YCBCR, _LAB = 0, 1, 2, 3, 5, 6, 8
_JPEG, _LERC, _PLANAR = 7, 34887, 2
_PHOTOMETRIC, _ORIENTATION, _GDAL_NODATA = 262, 274, 42113
_reading = contextvars.ContextVar("reading", default=False)
Decoder = Callable[[Any, bytes], np.ndarray]
# We word the faults ourselves.
logging.getLogger("tifffile").addFilter(lambda _: not _reading.get())


class Tiff(NamedTuple):
    """What a TIFF stores.

    Attributes:
        values: HxWxB, not yet turned upright; None for the kinds that Pillow is to decode:
            palettes, CMYK and the like, and 1, 2 or 4 bits.
        colours: 1 or 3 if the file says that its first bands are grey or RGB, and otherwise 0.
        is_stack: Whether the bands are pages, which could as well be slices or frames.
        is_inverted: Whether 0 is white.
        nodata: GDAL's no-data value.
        valid: GDAL's internal mask.
        tag: The orientation, from 1 to 8.
    """

    values: np.ndarray | None
    colours: int = 0
    is_stack: bool = False
    is_inverted: bool = False
    nodata: float | None = None
    valid: np.ndarray | None = None
    tag: int = 1


class _Undecodable(Exception):
    """A codec failed on a whole file, which may be damaged or only unusual."""


def read_tiff(source: PictureFile) -> Tiff:
    """Decodes the picture at its full size. Overviews and thumbnails are passed over."""
    with open_tiff(source) as file:
        first = file.pages.first
        check_size(first.imagelength, first.imagewidth, str(source))
        _check_whole(first)
        if _is_for_pillow(first, str(source)):
            return Tiff(None, nodata=_nodata(first))
        whole = [page for page in file.pages if _size(page) == _size(first)]
        pages = [first, *(page for page in whole[1:] if not (page.is_mask or page.is_reduced))]
        _check(pages, str(source))
        values = _bands(first) if len(pages) == 1 else _stacked(pages, file.is_shaped)
        masks = (_bands(page)[..., 0] != 0 for page in whole[1:] if page.is_mask)
        tag = first.tags.valueof(_ORIENTATION)
        return Tiff(
            values,
            _colours(first) if len(pages) == 1 else 0,
            is_stack=len(pages) > 1,
            is_inverted=first.photometric == _WHITE_IS_ZERO and values.dtype.kind == "u",
            nodata=_nodata(first),
            valid=next(masks, None),
            tag=int(tag) if tag in range(1, 9) else 1,
        )


def tiff_size(source: PictureFile) -> tuple[int, int]:
    """The height and width of the first page, as stored."""
    with open_tiff(source) as file:
        return _size(file.pages.first)


@contextlib.contextmanager
def open_tiff(source: PictureFile) -> Iterator[Any]:
    """A `tifffile.TiffFile`, whose faults are worded for the user."""
    import tifffile

    token = _reading.set(True)
    try:
        stream = io.BytesIO(source.data) if isinstance(source, Encoded) else os.fspath(source)
        with tifffile.TiffFile(stream) as file:
            yield file
    except HyperSegError:
        raise
    except _Undecodable as error:
        raise HyperSegError(
            f"The pixels of {source} cannot be decoded ({error}). If other programs show it, "
            "convert it to a plain TIFF; otherwise copy it again."
        ) from None
    except Exception as error:  # tifffile has no common type for what a bad header raises.
        raise unreadable(str(source), error) from None
    finally:
        _reading.reset(token)


def _size(page: Any) -> tuple[int, int]:
    return page.imagelength, page.imagewidth


def _is_for_pillow(page: Any, name: str) -> bool:
    import tifffile

    is_jpeg_colour = page.photometric == _YCBCR and page.compression == _JPEG
    if page.photometric not in (_WHITE_IS_ZERO, _GREY, _RGB) and not is_jpeg_colour:
        is_not_8_bit = page.bitspersample != 8 and page.samplesperpixel > 1
        is_plain_cmyk = page.photometric == _CMYK and page.planarconfig != _PLANAR
        if page.photometric > _LAB or (is_not_8_bit and not is_plain_cmyk):
            kind = getattr(page.photometric, "name", page.photometric)
            raise not_read(name, f"is a TIFF of the colour model {kind}, which is not read")
        return page.photometric != _PALETTE or page.bitspersample <= 8
    if page.samplesperpixel == 1 and page.bitspersample in (1, 2, 4):
        return True
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        kind = getattr(page.compression, "name", page.compression)
        raise not_read(name, f"is a TIFF with the compression {kind}, which is not read")
    return False


def _check(pages: list[Any], name: str) -> None:
    first = pages[0]
    if first.dtype is None or first.dtype.kind not in "uif":
        raise not_read(name, "holds complex numbers, or other samples that are not read")
    if first.imagedepth > 1 or (len(pages) > 1 and any(p.samplesperpixel > 1 for p in pages)):
        raise HyperSegError(f"{name} is a stack of pages. Save each page as a file of its own.")
    if sum(page.nbytes for page in pages) > MAX_BYTES:
        raise HyperSegError(
            f"{name} is past the limit of {MAX_BYTES >> 30} GiB for a decoded picture. "
            "Cut it into tiles, or keep fewer bands."
        )


def _check_whole(page: Any) -> None:
    ends = np.add(page.dataoffsets, page.databytecounts)
    if not len(ends) or ends.max() > page.parent.filehandle.size:
        raise EOFError("the file ends before its pixels do")


def _bands(page: Any) -> np.ndarray:
    _check_whole(page)
    try:
        values = read_pixels(page, _nodata(page))
    except (RuntimeError, ValueError) as error:
        raise _Undecodable(error) from None
    return values[0] if len(values) == 1 else np.moveaxis(values[..., 0], 0, 2)


def _stacked(pages: list[Any], is_array: bool) -> np.ndarray:
    """Unless told otherwise, tifffile writes an HxWxB array as H pages of WxB."""
    values = np.stack([_bands(page)[..., 0] for page in pages])
    return values if is_array and values.shape[2] < len(pages) else np.moveaxis(values, 0, 2)


def _colours(page: Any) -> int:
    if page.photometric in (_RGB, _YCBCR) and page.samplesperpixel <= 4:
        return 3
    has_alpha = bool(page.extrasamples) and page.extrasamples[-1] != 0
    return page.samplesperpixel - 1 if has_alpha and page.samplesperpixel in (2, 4) else 0


def _nodata(page: Any) -> float | None:
    try:
        return float(str(page.tags.valueof(_GDAL_NODATA)).replace(",", "."))
    except ValueError:
        return None


def read_pixels(page: Any, nodata: float | None) -> np.ndarray:
    """A page of tifffile's as planes×H×W×samples. The parts that it leaves out hold `nodata`."""
    planes, _, height, width, samples = page.shaped
    page.nodata = _fill(page.dtype, nodata)
    if not (decode := _own_decoder(page)):
        return page.asarray(squeeze=False, maxworkers=1).reshape(planes, height, width, samples)
    values = np.full((planes, height, width, samples), page.nodata, page.dtype)
    if len(page.dataoffsets) < np.prod(page.chunked):
        raise ValueError("some strips or tiles are not listed")
    segments = page.parent.filehandle.read_segments(page.dataoffsets, page.databytecounts)
    for data, index in segments:
        if data is not None:
            _, (plane, _, top, left, _), (_, rows, columns, _) = page.decode(None, index)
            place, part = values[plane, top : top + rows, left : left + columns], decode(page, data)
            part = part[: place.shape[0], : place.shape[1]]
            if (part.shape, part.dtype) != (place.shape, place.dtype):
                raise ValueError(f"a part holds {part.shape} {part.dtype}, not {place.shape}")
            place[:] = part
    return values


def _fill(dtype: np.dtype, nodata: float | None) -> Any:
    """tifffile takes 0 for the lowest float, and for an integer that is written as -9999.0."""
    if nodata is None:
        return 0
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return dtype.type(nodata)
    fits = dtype.kind in "iu" and np.iinfo(dtype).min <= nodata <= np.iinfo(dtype).max
    return int(nodata) if fits else 0


def _own_decoder(page: Any) -> Decoder | None:
    if page.compression == _LERC:
        return _lerc
    if page.compression != _JPEG or page.samplesperpixel == 1:
        return None
    if page.planarconfig == _PLANAR:
        return _jpeg_components if page.photometric == _RGB else None
    is_grey = page.photometric in (_WHITE_IS_ZERO, _GREY)
    # A JFIF stream is YCbCr by its own word. GDAL writes none.
    return _jpeg_components if is_grey and page.samplesperpixel == 3 and not page.is_jfif else None


def _jpeg_components(page: Any, data: bytes) -> np.ndarray:
    """The bands as they are stored. Left to guess, libjpeg takes any three for YCbCr."""
    import imagecodecs

    space = "GRAYSCALE" if page.planarconfig == _PLANAR else "RGB"
    options = {"tables": page.jpegtables, "colorspace": space, "outcolorspace": space}
    return np.atleast_3d(imagecodecs.jpeg8_decode(data, **options))


def _lerc(page: Any, data: bytes) -> np.ndarray:
    """LERC keeps a mask beside the values. It stands for NaN, or for an alpha of 0 or 255."""
    import imagecodecs

    values, valid = imagecodecs.lerc_decode(data, masks=True)
    if valid is not None and valid.ndim == 3:  # Bands whose gaps differ are stored one by one.
        values, valid = np.moveaxis(values, 0, 2), np.moveaxis(valid, 0, 2)
    values = np.atleast_3d(values)
    if values.dtype.kind == "f" and valid is not None:
        values[~valid] = np.nan
    if values.dtype == np.uint8 and values.shape[2] == page.shaped[-1] - 1:
        is_opaque = np.ones(values.shape[:2], bool) if valid is None else valid
        values = np.dstack([values, is_opaque * np.uint8(255)])
    return values


def tiff_tags(path: str, codes: Collection[int]) -> dict[int, Any]:
    """Those of the first page's tags that are there. A file of another kind has none."""
    if not path.lower().endswith((".tif", ".tiff")):
        return {}
    try:
        with open_tiff(path) as file:
            tags = file.pages.first.tags
            return {code: tags[code].value for code in codes if code in tags}
    except HyperSegError:  # Reading the pixels will word the fault.
        return {}


def is_white_zero(path: str) -> bool:
    """Whether viewers show the stored 0 as white, as in some TIFFs and in every PBM."""
    if not path.lower().endswith(".pbm"):
        return bool(tiff_tags(path, [_PHOTOMETRIC]).get(_PHOTOMETRIC) == _WHITE_IS_ZERO)
    try:
        return file_bytes(path, 2) in (b"P1", b"P4")
    except HyperSegError:
        return False
