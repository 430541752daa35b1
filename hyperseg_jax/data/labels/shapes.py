"""The one shape type of all annotation formats, its holes, and its rasterisation."""

import collections
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from hyperseg_jax.media.picture_files import MAX_PIXELS

MAX_VERTICES = 1_000_000
"""In one polygon."""
MAX_COORDINATE = 1_000_000
_ELLIPSE_SIDES = 96
_AREA_SLACK = 0.35
"""How far a stated area may be from the ring's, as a share of the holes' area."""
_GRID = 5
"""pycocotools traces an outline on a grid that is this much finer than the pixels."""
_CROSSINGS_AT_ONCE = 1_000_000
_Patch = tuple[int, int, np.ndarray]
"""The left and top of a boolean array, and the array."""


class Shape(NamedTuple):
    """An area or a mark of one class. Building one raises a ValueError that says what is wrong.

    Attributes:
        label: The class's name.
        kind: "polygons" fills the pixels whose centres are inside any part, as pycocotools does.
            "outlined" is a polygon and "circle" the ellipse in a box, both with the pixels of their
            outlines, as labelme and YOLO fill them. "rows" and "columns" are run lengths in that
            direction, and begin with a run outside the shape. The marks, "points" and an open
            "line", cover just the pixels that they lie on.
        parts: Nx2 arrays of x and y, or one array of run lengths.
        frame: For run lengths, the left, top, width and height of what they cover.
        is_box: Whether it was drawn as a rectangle, which may only bound its object.
        overhangs: Whether it may pass the picture's edge, as ellipses and turned boxes do.
        group: The same for the shapes of one object, if the file says which those are.
        stated_area: Its pixels, if the file gives them.
        holes: If some parts are holes, whether each is. A part lies on those before it.
    """

    label: str
    kind: Literal["polygons", "outlined", "circle", "rows", "columns", "points", "line"]
    parts: tuple[np.ndarray, ...]
    frame: tuple[int, int, int, int] = (0, 0, 0, 0)
    is_box: bool = False
    overhangs: bool = False
    group: str = ""
    stated_area: float = 0.0
    holes: tuple[bool, ...] = ()

    @property
    def is_mark(self) -> bool:
        """Whether it has no area, and so counts only among sparse labels."""
        return self.kind in ("points", "line")

    def area(self) -> float:
        """Near enough to tell the smaller of two."""
        if self.is_mark:
            return 0.0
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


def mark_shape(label: str, kind: Literal["points", "line"], corners: np.ndarray) -> Shape:
    """Clicks, or a line through them."""
    if not len(corners):
        raise ValueError("it has no point")
    return Shape(label, kind if len(corners) > 1 else "points", (corners,))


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
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    text = repr(value)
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


def with_holes(shapes: Sequence[Shape], how: str) -> tuple[list[Shape], list[str]]:
    """The shapes under `data.holes`, and remarks. A hole joins the first shape around it."""
    if how == "fill":
        return list(shapes), []
    groups = collections.defaultdict(list)
    for index, shape in enumerate(shapes):
        if shape.kind in ("polygons", "outlined") and not shape.is_box:
            groups[shape.label, shape.group].append(index)
    result: dict[int, Shape] = dict(enumerate(shapes))
    remarks = []
    for (_, group), members in groups.items():
        owners = [index for index in members for _ in shapes[index].parts]
        parts = [part for index in members for part in shapes[index].parts]
        depths, tops = _nesting(parts)
        if not depths.any():
            continue
        if how != "cut" and not _is_ring(parts, depths, shapes[members[0]].stated_area):
            remarks.append("filled hole" if group else "nested")
            continue
        remarks += ["cut hole"] * (how != "cut")
        for index in members:
            if own := [at for at in np.argsort(depths) if owners[tops[at]] == index]:
                holes = tuple(bool(depths[at] % 2) for at in own)
                result[index] = shapes[index]._replace(
                    parts=tuple(parts[at] for at in own), holes=holes
                )
            else:
                del result[index]
    return list(result.values()), remarks


def _nesting(parts: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """For each polygon: how many lie around it, and the index of the outermost, or its own."""
    depths, tops = np.zeros(len(parts), int), np.arange(len(parts))
    if len(parts) < 2:
        return depths, tops
    lows, highs = (np.array([pick(part, axis=0) for part in parts]) for pick in (np.min, np.max))
    areas = np.array([polygon_area(part) for part in parts])
    for outer in np.argsort(-areas).tolist():
        is_within = ((lows >= lows[outer]) & (highs <= highs[outer])).all(axis=1)
        for inner in np.flatnonzero(is_within & (areas < areas[outer]) & (areas > 0)).tolist():
            if _covers(parts[outer], parts[inner]):
                depths[inner], tops[inner] = depths[outer] + 1, tops[outer]
    return depths, tops


def _covers(outer: np.ndarray, inner: np.ndarray) -> bool:
    import shapely

    middles = (inner + np.roll(inner, 1, axis=0)) / 2
    points = np.concatenate([inner, middles])
    return bool(shapely.intersects_xy(shapely.Polygon(outer), *points.T).all())


def _is_ring(parts: Sequence[np.ndarray], depths: np.ndarray, stated: float) -> bool:
    """Whether the stated area is that which is left when the holes are cut."""
    areas = np.array([polygon_area(part) for part in parts])
    ring, filled = areas @ (-1) ** depths, areas[depths == 0].sum()
    return bool(stated and abs(stated - ring) < _AREA_SLACK * (filled - ring))


def rasterise(
    shapes: Iterable[Shape], codes: Mapping[str, int], size: tuple[int, int], uncovered: int = 0
) -> np.ndarray:
    """An HxW mask of each label's code, or else `uncovered`. A later shape covers an earlier."""
    is_wide = max(codes.values(), default=0) > 255
    canvas = Image.new("I" if is_wide else "L", size[::-1], uncovered)
    draw = ImageDraw.Draw(canvas)
    for shape in shapes:
        code = codes[shape.label]
        if any(shape.holes):
            canvas.paste(code, (0, 0), Image.fromarray(_ring(shape, size)))
        elif shape.kind == "outlined":
            draw.polygon(shape.parts[0].ravel().tolist(), fill=code, outline=code)
        elif shape.is_mark:
            pen = draw.line if shape.kind == "line" else draw.point
            pen(_marked_pixels(shape, size).ravel().tolist(), fill=code)
        elif shape.kind == "circle":
            draw.ellipse(shape.parts[0].ravel().tolist(), fill=code, outline=code)
        else:
            for left, top, inside in _patches(shape, size):
                if inside.size:
                    canvas.paste(code, (left, top), Image.fromarray(np.ascontiguousarray(inside)))
    return np.asarray(canvas).astype(np.uint16 if is_wide else np.uint8, copy=False)


def misses_picture(shape: Shape, size: tuple[int, int]) -> bool:
    """Whether it is a mark with a click outside the picture, or a line that stays on one side."""
    if not shape.is_mark:
        return False
    pixels = _marked_pixels(shape, size)
    beyond = np.concatenate([pixels < 0, pixels >= size[::-1]], axis=1)
    return bool(beyond.any() if shape.kind == "points" else beyond.all(axis=0).any())


def _marked_pixels(shape: Shape, size: tuple[int, int]) -> np.ndarray:
    """Tools put a click on the right or lower edge at the picture's width or height."""
    corners = shape.parts[0]
    return np.floor(corners - (corners == size[::-1])).astype(int)


def _ring(shape: Shape, size: tuple[int, int]) -> np.ndarray:
    layers = (
        Shape("hole" if is_hole else "area", shape.kind, (part,))
        for part, is_hole in zip(shape.parts, shape.holes, strict=True)
    )
    return rasterise(layers, {"hole": 0, "area": 1}, size).astype(bool)


def _patches(shape: Shape, size: tuple[int, int]) -> Iterator[_Patch]:
    if shape.kind == "polygons":
        yield from (_inside(part, size) for part in shape.parts)
        return
    left, top, width, height = shape.frame
    if shape.kind == "rows":
        first, lines = _lines(shape.parts[0], width)
        yield left, top + first, lines
    else:
        first, lines = _lines(shape.parts[0], height)
        yield left + first, top, lines.T


def _lines(runs: np.ndarray, length: int) -> tuple[int, np.ndarray]:
    """The first line that the runs mark, and the lines from there to the last that they mark."""
    runs = runs.copy()
    first, runs[0] = divmod(runs[0], length)
    if len(runs) % 2:
        runs[-1] %= length
    return int(first), np.repeat(np.arange(len(runs)) % 2 == 1, runs).reshape(-1, length)


def _inside(polygon: np.ndarray, size: tuple[int, int]) -> _Patch:
    """Going down each column of pixel centres, every edge that is crossed flips in and out."""
    starts = np.trunc(polygon * _GRID + 0.5)
    ends = np.concatenate([starts[1:], starts[:1]])
    lows, highs = (_pixel_from(pick(starts, ends), size[::-1]) for pick in (np.minimum, np.maximum))
    (left, top), (right, bottom) = lows.min(axis=0), highs.max(axis=0)
    flips = np.zeros((bottom - top + 1, right - left), np.uint8)
    counts = highs[:, 0] - lows[:, 0]
    step = max(1, _CROSSINGS_AT_ONCE // max(1, right - left))
    for first in range(0, len(counts), step):
        some = counts[first : first + step]
        edges = first + np.repeat(np.arange(len(some)), some)
        columns = lows[edges, 0] + np.arange(len(edges)) - np.repeat(some.cumsum() - some, some)
        rows = _pixel_from(_crossings(starts[edges], ends[edges], columns), size[0])
        np.add.at(flips, (np.clip(rows, top, bottom) - top, columns - left), np.uint8(1))
    return int(left), int(top), (flips[:-1].cumsum(axis=0, dtype=np.uint8) & 1).view(bool)


def _pixel_from(fine: np.ndarray, limit: int | tuple[int, ...]) -> np.ndarray:
    """The first pixel whose centre is past each position on the fine grid."""
    return np.clip((fine + _GRID // 2) // _GRID, 0, limit).astype(np.int64)


def _crossings(starts: np.ndarray, ends: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The higher of the two grid points between which each edge passes its column's centre."""
    slopes = (ends[:, 1] - starts[:, 1]) / (ends[:, 0] - starts[:, 0])
    heights = starts[:, 1] + slopes * ((columns + 0.5) * _GRID - starts[:, 0])
    steep = np.where(slopes > 0, np.ceil(heights) - 1, np.floor(heights))
    return np.where(np.abs(slopes) > 1, steep, np.floor(heights - np.abs(slopes) / 2 + 0.5))
