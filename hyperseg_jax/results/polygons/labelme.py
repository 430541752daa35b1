"""Writes outlines as labelme's JSON, to be corrected there and trained on."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import shapely

from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.results.json_files import json_with_list
from hyperseg_jax.results.polygons.outlines import Outline, corners
from hyperseg_jax.results.regions import background_class

_FORMAT_OF = "5.0.0"  # The oldest labelme that has every key written here.


def write_labelme(
    path: Path, image: str, size: Sequence[int], outlines: list[Outline], labels: LabelSet
) -> None:
    """A labelme polygon has no holes, but covers the earlier ones: so holes come after their hosts.

    What no shape covers is background. For a model that has none, it is marked as ignored.
    """
    background = background_class(labels)
    head: dict[str, Any] = {
        "version": _FORMAT_OF,
        "flags": {},
        "imagePath": _relative(image, path.parent),
        "imageData": None,
        "imageHeight": size[0],
        "imageWidth": size[1],
    }
    hosts = shapely.STRtree(
        [shapely.Polygon(o.polygon.exterior) for o in outlines if o.label != background]
    )
    with json_with_list(path, head, "shapes") as add:
        if background is None:
            add(_shape("__ignore__", [[0, 0], [size[1], size[0]]], "rectangle"))
        for label, polygon, _, _ in outlines:
            if label != background:
                add(_shape(labels.names[label], corners(polygon.exterior).tolist()))
            elif hosts.query(polygon.representative_point(), "within").size:
                add(_shape("_background_", corners(polygon.exterior).tolist()))


def _shape(label: str, points: list[Any], kind: str = "polygon") -> dict[str, Any]:
    return {"label": label, "points": points, "group_id": None, "shape_type": kind, "flags": {}}


def _relative(image: str, folder: Path) -> str:
    """The system follows links before `..`, so the way is found between the real folders."""
    target = Path(image).parent.resolve() / Path(image).name
    try:
        return Path(os.path.relpath(target, folder.resolve())).as_posix()
    except ValueError:  # On another of Windows's drives.
        return target.as_posix()
