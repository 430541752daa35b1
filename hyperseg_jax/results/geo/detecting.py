"""Tells whether a picture has a place on the earth, without needing rasterio for the answer."""

import contextlib
import os
from pathlib import Path

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.picture_files import file_bytes, is_tiff

# A pixel's size, tie points, a matrix, and the coefficients of a satellite's camera.
_TIFF_TAGS = (33550, 33922, 34264, 50844)
_JPEG_2000_BOXES = (bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03"), b"gml.root-instance")


def is_georeferenced(source: str) -> bool:
    """By its GeoTIFF tags, its GeoJP2 or GML box, or a world file beside it."""
    stem, suffix = os.path.splitext(source)
    worlds = (f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w", ".wld")
    if any(os.path.isfile(stem + case(end)) for end in worlds for case in (str.lower, str.upper)):
        return True
    with contextlib.suppress(HyperSegError, OSError):
        if Path(sidecar := f"{source}.aux.xml").is_file() and b"<GeoT" in file_bytes(
            sidecar, 1 << 16
        ):
            return True
        if suffix.lower() == ".jp2":
            return any(box in file_bytes(source, 1 << 16) for box in _JPEG_2000_BOXES)
        return suffix.lower() in (".tif", ".tiff") and is_tiff(source) and _has_tags(source)
    return False


def _has_tags(source: str) -> bool:
    import tifffile

    try:
        with open(source, "rb") as stream, tifffile.TiffFile(stream) as file:
            return any(code in file.pages.first.tags for code in _TIFF_TAGS)
    except Exception:  # Reading the pixels will word the fault.
        return False
