"""Where a picture's pixels lie on the map, by its GeoTIFF tags or its world file."""

import os
from typing import Any, NamedTuple

import numpy as np

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.headers import tiff_tags
from hyperseg_jax.media.picture_files import file_bytes

_SCALE, _TIE_POINTS, _MATRIX, _KEYS = 33550, 33922, 34264, 34735
_MODEL, _RASTER_TYPE, _GEOGRAPHIC, _PROJECTED = 1024, 1025, 2048, 3072
_IS_GEOGRAPHIC, _PIXEL_IS_POINT, _USER_DEFINED = 2, 2, 32767
_FROM_CENTRES = np.array([[1, 0, -0.5], [0, 1, -0.5], [0, 0, 1]])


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
