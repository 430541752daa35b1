"""Decodes the strips and tiles that tifffile reads otherwise than libtiff, and so GDAL, does."""

from collections.abc import Callable
from typing import Any

import numpy as np

_JPEG, _LERC = 7, 34887
_WHITE_IS_ZERO, _GREY, _RGB = 0, 1, 2
_PLANAR = 2

Decoder = Callable[[Any, bytes], np.ndarray]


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
