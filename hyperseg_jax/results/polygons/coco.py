"""Writes the outlines of many images as one COCO file."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.results.json_files import json_with_list
from hyperseg_jax.results.polygons.outlines import Outline, corners
from hyperseg_jax.results.regions import background_class


@contextlib.contextmanager
def write_coco(
    path: Path, labels: LabelSet
) -> Iterator[Callable[[str, Sequence[int], list[Outline]], None]]:
    """Yields a function that adds an image, by its name, size and outlines.

    Each region is an annotation. The categories count from 1, and leave out the background.
    """
    things = [index for index in range(len(labels.names)) if index != background_class(labels)]
    categories = {index: number for number, index in enumerate(things, 1)}
    head = {
        "info": {"description": "Predicted by a model"},
        "licenses": [],
        "categories": [
            {"id": number, "name": labels.names[index], "supercategory": ""}
            for index, number in categories.items()
        ],
    }
    images: list[dict[str, Any]] = []
    numbers = itertools.count(1)

    def add_image(name: str, size: Sequence[int], outlines: list[Outline]) -> None:
        images.append(
            {"id": len(images) + 1, "file_name": name, "height": size[0], "width": size[1]}
        )
        for outline in outlines:
            if category := categories.get(outline.label):
                ids = {"id": next(numbers), "image_id": len(images), "category_id": category}
                add(ids | _annotation(outline))

    with json_with_list(path, head, "annotations", {"images": images}) as add:
        yield add_image


def _annotation(outline: Outline) -> dict[str, Any]:
    rows, columns = outline.box
    return {
        "segmentation": [_one_ring(outline.polygon).ravel().tolist()],
        "area": outline.pixels,
        "bbox": [columns.start, rows.start, columns.stop - columns.start, rows.stop - rows.start],
        "iscrowd": 0,
    }


def _one_ring(polygon: Any) -> np.ndarray:
    """COCO's polygons have no holes, so each is joined to the outside by a cut of no width."""
    shell = corners(polygon.exterior)
    if not polygon.interiors:
        return shell
    nearest, paths = KDTree(shell), [[point[None]] for point in shell]
    for hole in map(corners, polygon.interiors):
        distances, places = nearest.query(hole)
        first = distances.argmin()
        path = paths[places[first]]
        path += [hole[first:], hole[: first + 1], path[0]]
    return np.concatenate(list(itertools.chain(*paths)))
