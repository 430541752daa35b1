"""Where a picture's pixels lie on the map, by its tags or its world file, without rasterio."""

import contextlib
import dataclasses
import os
from typing import Any, NamedTuple

import numpy as np

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.masks import StoredMask
from hyperseg_jax.media.picture_files import file_bytes
from hyperseg_jax.media.pictures import picture_size
from hyperseg_jax.media.tiff import tiff_tags

_SCALE, _TIE_POINTS, _MATRIX, _KEYS = 33550, 33922, 34264, 34735
_MODEL, _RASTER_TYPE, _GEOGRAPHIC, _PROJECTED = 1024, 1025, 2048, 3072
_IS_GEOGRAPHIC, _PIXEL_IS_POINT, _USER_DEFINED = 2, 2, 32767
_FROM_CENTRES = np.array([[1, 0, -0.5], [0, 1, -0.5], [0, 0, 1]])
_RPC = 50844  # The rational polynomial coefficients of a satellite's camera.
_JPEG_2000_BOXES = (bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03"), b"gml.root-instance")
_TOLERANCE = 0.51
"""In pixels. Up to half of one, the nearest pixel is the one at the same index."""
_PIXEL_FOR_PIXEL = "If the two fit pixel for pixel all the same, use --mask-frame=stored."


class Grid(NamedTuple):
    """A picture's place.

    Attributes:
        matrix: 3x3, from (column, row, 1) to (x, y, 1). The top left corner is at (0, 0).
        epsg: The code of its coordinate system, or 0 if it names none.
    """

    matrix: np.ndarray
    epsg: int = 0

    def shares_system(self, other: "Grid") -> bool:
        """Whether nothing says that the two count in different coordinate systems."""
        return self.epsg == other.epsg or not (self.epsg and other.epsg)

    def to_pixels_of(self, other: "Grid") -> np.ndarray:
        """3x3, from this grid's columns and rows to the other's."""
        return np.linalg.solve(other.matrix, self.matrix)

    def describe(self) -> str:
        """For messages."""
        (across, _, x), (_, down, y) = self.matrix[:2]
        system = f" in EPSG:{self.epsg}" if self.epsg else ""
        return f"corner ({x:.10g}, {y:.10g}), pixel ({across:.6g}, {down:.6g}){system}"


def read_grid(path: str) -> Grid | None:
    """None if the file has no place, or only control points."""
    try:
        grid = _from_tags(tiff_tags(path, (_SCALE, _TIE_POINTS, _MATRIX, _KEYS)))
        grid = grid or next(map(_from_world_file, world_files(path)), None)
    except (HyperSegError, ValueError, TypeError, IndexError):  # GDAL passes over these too.
        return None
    if grid is None or not np.isfinite(grid.matrix).all() or not np.linalg.det(grid.matrix):
        return None
    is_stand_in = not grid.epsg and np.array_equal(np.abs(grid.matrix), np.eye(3))
    return None if is_stand_in else grid


def world_files(path: str) -> list[str]:
    """Such as a.pgw, a.pngw or a.wld for a.png."""
    stem, suffix = os.path.splitext(path)
    last, other = ("W", ".WLD") if suffix.isupper() else ("w", ".wld")
    endings = (f"{suffix[:2]}{suffix[-1:]}{last}", suffix + last, other)
    return [stem + ending for ending in endings if os.path.isfile(stem + ending)]


def _from_tags(tags: dict[int, Any]) -> Grid | None:
    if _SCALE in tags and len(tags.get(_TIE_POINTS, ())) == 6:
        (across, down), (column, row, _, x, y, _) = tags[_SCALE][:2], tags[_TIE_POINTS]
        down = abs(down)  # GDAL takes a negative scale for north-up too.
        rows = [[across, 0, x - column * across], [0, -down, y + row * down]]
    elif _MATRIX in tags:
        rows = np.reshape(tags[_MATRIX], (4, 4))[:2, [0, 1, 3]].tolist()
    else:
        return None
    entries = np.reshape(tags.get(_KEYS, ()), (-1, 4))[1:].tolist()
    keys = {key: value for key, elsewhere, _, value in entries if not elsewhere}
    matrix = np.array([*rows, [0, 0, 1]], np.float64)
    if keys.get(_RASTER_TYPE) == _PIXEL_IS_POINT:
        matrix = matrix @ _FROM_CENTRES
    epsg = keys.get(_GEOGRAPHIC if keys.get(_MODEL) == _IS_GEOGRAPHIC else _PROJECTED, 0)
    return Grid(matrix, 0 if epsg == _USER_DEFINED else epsg)


def _from_world_file(path: str) -> Grid:
    words = file_bytes(path, 1024).decode("utf-8-sig").replace(",", ".").split()
    columns = np.array(words[:6], np.float64).reshape(3, 2)
    return Grid(np.vstack([columns.T, [0, 0, 1]]) @ _FROM_CENTRES)


def is_georeferenced(source: str) -> bool:
    """By its GeoTIFF tags, its GeoJP2 or GML box, or a world file beside it."""
    stem, suffix = os.path.splitext(source)
    worlds = (f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w", ".wld")
    if any(os.path.isfile(stem + case(end)) for end in worlds for case in (str.lower, str.upper)):
        return True
    with contextlib.suppress(HyperSegError, OSError):
        sidecar = f"{source}.aux.xml"
        if os.path.isfile(sidecar) and b"<GeoT" in file_bytes(sidecar, 1 << 16):
            return True
        if suffix.lower() == ".jp2":
            return any(box in file_bytes(source, 1 << 16) for box in _JPEG_2000_BOXES)
        return bool(tiff_tags(source, (_SCALE, _TIE_POINTS, _MATRIX, _RPC)))
    return False


def check_grid(image: str, mask: str) -> None:
    """Raises if both files have a place, and it is not the same."""
    if not (grids := _grids(image, mask)):
        return
    height, width = picture_size(image)
    corners = np.array([(0, width, 0, width), (0, 0, height, height), (1, 1, 1, 1)])
    if np.abs(grids[0].to_pixels_of(grids[1]) @ corners - corners).max() > _TOLERANCE:
        fix = "To move the mask onto the image's grid, use --mask-frame=map."
        raise _differs(mask, grids, fix)


def on_image_grid(
    stored: StoredMask, size: tuple[int, int], image: str, mask: str
) -> StoredMask | None:
    """The nearest pixel of the mask for each of the image's, and void where it has none.

    None unless both files have a place.
    """
    if not (grids := _grids(image, mask)):
        return None
    down, across = (centres + 0.5 for centres in np.ogrid[: size[0], : size[1]])
    columns, rows = (
        np.floor(a * across + b * down + c if a and b else (a * across if a else b * down) + c)
        for a, b, c in grids[0].to_pixels_of(grids[1])[:2]
    )
    height, width = stored.codes.shape
    outside = (rows < 0) | (rows >= height) | (columns < 0) | (columns >= width)
    if outside.all():
        raise _differs(mask, grids, "They do not overlap: check that they belong together.")
    at = rows.clip(0, height - 1).astype(np.intp), columns.clip(0, width - 1).astype(np.intp)
    void = None if stored.void is None else stored.void[at]
    return dataclasses.replace(stored, codes=stored.codes[at], void=void).without(outside)


def _grids(image: str, mask: str) -> tuple[Grid, Grid] | None:
    """The image's and the mask's, if both have one."""
    if (theirs := read_grid(mask)) is None or (ours := read_grid(image)) is None:
        return None
    if not ours.shares_system(theirs):
        fix = "Reproject the mask, as with `rio warp MASK NEW --like IMAGE`."
        raise _differs(mask, (ours, theirs), fix)
    return ours, theirs


def _differs(mask: str, grids: tuple[Grid, Grid], fix: str) -> HyperSegError:
    return HyperSegError(
        f"{mask} has another georeference than its image: {grids[1].describe()}, against "
        f"{grids[0].describe()}. {fix} {_PIXEL_FOR_PIXEL}"
    )
