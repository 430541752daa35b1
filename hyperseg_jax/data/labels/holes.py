"""Finds the polygons that lie inside others, which formats without holes use to mean one."""

import collections
from collections.abc import Sequence

import numpy as np

from hyperseg_jax.data.labels.shapes import Shape, polygon_area

_AREA_SLACK = 0.35
"""How far a stated area may be from the ring's, as a share of the holes' area."""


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
