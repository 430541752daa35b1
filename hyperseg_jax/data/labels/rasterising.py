"""Paints shapes into a mask of class indices."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from PIL import Image, ImageDraw

from hyperseg_jax.data.labels.shapes import Shape

_GRID = 5
"""pycocotools traces an outline on a grid that is this much finer than the pixels."""
_CROSSINGS_AT_ONCE = 1_000_000
_Patch = tuple[int, int, np.ndarray]
"""The left and top of a boolean array, and the array."""


def rasterise(
    shapes: Iterable[Shape], codes: Mapping[str, int], size: tuple[int, int]
) -> np.ndarray:
    """An HxW mask of each label's code, and 0 elsewhere. A later shape covers an earlier one."""
    is_wide = max(codes.values(), default=0) > 255
    canvas = Image.new("I" if is_wide else "L", size[::-1])
    draw = ImageDraw.Draw(canvas)
    for shape in shapes:
        code = codes[shape.label]
        if any(shape.holes):
            canvas.paste(code, (0, 0), Image.fromarray(_ring(shape, size)))
        elif shape.kind == "outlined":
            draw.polygon(shape.parts[0].ravel().tolist(), fill=code, outline=code)
        elif shape.kind == "circle":
            draw.ellipse(shape.parts[0].ravel().tolist(), fill=code, outline=code)
        else:
            for left, top, inside in _patches(shape, size):
                if inside.size:
                    canvas.paste(code, (left, top), Image.fromarray(np.ascontiguousarray(inside)))
    return np.asarray(canvas).astype(np.uint16 if is_wide else np.uint8, copy=False)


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
