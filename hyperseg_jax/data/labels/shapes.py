"""The one shape type between the annotation readers and the rasteriser."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from hyperseg_jax.media.picture_files import MAX_PIXELS

MAX_VERTICES = 1_000_000
"""In one polygon."""
MAX_COORDINATE = 1_000_000
_ELLIPSE_SIDES = 96


class Shape(NamedTuple):
    """An area of one class. Building one raises a ValueError that says what is wrong with it.

    Attributes:
        label: The class's name.
        kind: "polygons" fills the pixels whose centres are inside any part, as pycocotools does.
            "outlined" is a polygon and "circle" the ellipse in a box, both with the pixels of their
            outlines, as labelme and YOLO fill them. "rows" and "columns" are run lengths in that
            direction, and begin with a run outside the shape.
        parts: Nx2 arrays of x and y, or one array of run lengths.
        frame: For run lengths, the left, top, width and height of what they cover.
        is_box: Whether it was drawn as a rectangle, which may only bound its object.
        overhangs: Whether it may pass the picture's edge, as ellipses and turned boxes do.
        group: The same for the shapes of one object, if the file says which those are.
        stated_area: Its pixels, if the file gives them.
        holes: If some parts are holes, whether each is. A part lies on those before it.
    """

    label: str
    kind: Literal["polygons", "outlined", "circle", "rows", "columns"]
    parts: tuple[np.ndarray, ...]
    frame: tuple[int, int, int, int] = (0, 0, 0, 0)
    is_box: bool = False
    overhangs: bool = False
    group: str = ""
    stated_area: float = 0.0
    holes: tuple[bool, ...] = ()

    def area(self) -> float:
        """Near enough to tell the smaller of two."""
        if self.kind in ("rows", "columns"):
            return float(self.parts[0][1::2].sum())
        if self.kind == "circle":
            return float(np.prod(np.diff(self.parts[0], axis=0))) * math.pi / 4
        signs = [-1 if is_hole else 1 for is_hole in self.holes] or [1] * len(self.parts)
        return sum(sign * polygon_area(part) for sign, part in zip(signs, self.parts, strict=True))

    def scaled(self, factors: Sequence[float]) -> "Shape":
        """With x and y multiplied. Not for run lengths."""
        return self._replace(parts=tuple(part * np.array(factors) for part in self.parts))


def polygon_area(corners: np.ndarray) -> float:
    """Of Nx2 corners."""
    x, y = (corners - corners[0]).T
    return abs(float(x[:-1] @ y[1:] - y[:-1] @ x[1:])) / 2


def numbers(values: Any) -> np.ndarray:
    """A list of coordinates as an array, each of them checked."""
    if not isinstance(values, list | tuple):
        raise ValueError(f"{brief(values)} is no list of coordinates")
    if len(values) > 2 * MAX_VERTICES:
        raise ValueError(f"a shape is past the limit of {MAX_VERTICES:,} vertices")
    try:
        if set(map(type, values)) <= {int, float, str}:
            array = np.array(values, np.float64)
            if np.abs(array).max(initial=0) <= MAX_COORDINATE:
                return array
    except (ValueError, OverflowError):
        pass
    raise ValueError(next(filter(None, map(_fault, values))))


def points(values: Any) -> np.ndarray:
    """Nx2, from [x, y, x, y, ...] or [[x, y], [x, y], ...]."""
    if isinstance(values, list) and values and isinstance(values[0], list):
        if not all(isinstance(point, list) and len(point) == 2 for point in values):
            raise ValueError("a point is not a pair of x and y")
        values = list(itertools.chain.from_iterable(values))
    flat = numbers(values)
    if len(flat) % 2:
        raise ValueError(f"there are {len(flat)} coordinates, so an x lacks its y")
    flat.resize((len(flat) // 2, 2), refcheck=False)  # A view would double the small arrays' cost.
    return flat


def box_corners(
    left: float, top: float, right: float, bottom: float, turn: float = 0
) -> np.ndarray:
    """The corners of a box that is turned clockwise about its centre, by radians."""
    corners = np.array([(left, top), (right, top), (right, bottom), (left, bottom)], np.float64)
    centre = corners.mean(axis=0)
    return _turned(corners - centre, turn) + centre if turn else corners


def ellipse_points(x: float, y: float, across: float, down: float, turn: float = 0) -> np.ndarray:
    """A polygon for the ellipse with this centre and these radii, turned clockwise by radians."""
    angles = np.linspace(0, 2 * math.pi, _ELLIPSE_SIDES, endpoint=False)
    ring = np.stack([across * np.cos(angles), down * np.sin(angles)], axis=1)
    return _turned(ring, turn) + np.array([x, y])


def run_shape(
    label: str, kind: Literal["rows", "columns"], counts: Any, frame: Sequence[Any]
) -> Shape:
    """A shape from run lengths, which must cover their frame exactly."""
    left, top, width, height = (int(side) for side in numbers(frame))
    if min(width, height) < 1 or width * height > MAX_PIXELS:
        raise ValueError(f"a mask of {width}×{height} is empty or past {MAX_PIXELS:,} pixels")
    runs = np.asarray(counts)
    if runs.ndim != 1 or runs.dtype.kind not in "iu" or runs.min() < 0 or runs.max() > MAX_PIXELS:
        raise ValueError("the run lengths are not whole numbers from 0 to the mask's size")
    if runs.sum() != width * height:
        raise ValueError(f"the run lengths cover {runs.sum():,} pixels of a {width}×{height} mask")
    return Shape(label, kind, (runs.astype(np.int32),), (left, top, width, height))


def brief(value: Any) -> str:
    """A value from a file, short enough for a message."""
    text = (
        "a list"
        if isinstance(value, list)
        else "an object"
        if isinstance(value, dict)
        else repr(value)
    )
    return text if len(text) <= 60 else text[:57] + "..."


def _fault(value: Any) -> str:
    try:
        number = float(value) if type(value) in (int, float, str) else math.nan
    except ValueError:
        number = math.nan
    except OverflowError:
        number = math.inf
    if math.isnan(number):
        return f"the coordinate {brief(value)} is no number"
    if abs(number) > MAX_COORDINATE:
        return f"the coordinate {brief(value)} is past the limit of ±{MAX_COORDINATE:,}"
    return ""


def _turned(offsets: np.ndarray, turn: float) -> np.ndarray:
    cos, sin = math.cos(turn), math.sin(turn)
    return offsets @ np.array([(cos, sin), (-sin, cos)])
