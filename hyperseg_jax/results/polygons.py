"""Regions as simplified polygons with holes, written for labelme and as COCO."""

import contextlib
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import contourpy
import numpy as np
import shapely
from scipy import ndimage
from scipy.spatial import KDTree

from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.inference.regions import background_class, find_regions
from hyperseg_jax.results.outputs import json_with_list

# An outline runs a twentieth of a pixel inside its region's edge. Tools that fill the pixels whose
# centres it holds (pycocotools) and tools that round its corners down (labelme) then agree.
_LEVEL = 0.55
# A region is simplified by no more than this share of its mean width.
_WIDTH_SHARE = 0.03
_FORMAT_OF = "5.0.0"  # The oldest labelme that has every key written here.


class Outline(NamedTuple):
    """A region. Its shapely `polygon` has x and y in pixels from the image's top left corner."""

    label: int
    polygon: Any
    pixels: int
    box: tuple[slice, slice]


def trace(labels: np.ndarray, tolerance: float) -> list[Outline]:
    """Each region's outline, after those of all the regions that surround it."""
    regions, classes = find_regions(labels)
    outlines = []
    for number, box in enumerate(ndimage.find_objects(regions), 1):
        inside = regions[box] == number
        outline = Outline(int(classes[number]), _exact(inside, box), int(inside.sum()), box)
        outlines.append(outline)
    outlines.sort(key=lambda outline: -shapely.Polygon(outline.polygon.exterior).area)
    return [o._replace(polygon=simplified(o.polygon, tolerance)) for o in outlines]


def simplified(polygon: Any, tolerance: float) -> Any:
    """Within `tolerance` of the polygon, and nearer if it is thin, so that it keeps its area."""
    mean_width = 2 * polygon.area / polygon.length
    distance = min(tolerance, _WIDTH_SHARE * mean_width) + 1e-6
    # As lines, since GEOS may move a ring's start further than it was allowed to.
    lines = shapely.MultiLineString(list(map(shapely.get_coordinates, shapely.get_rings(polygon))))
    shell, *holes = map(
        shapely.get_coordinates, shapely.get_parts(shapely.simplify(lines, distance))
    )
    simple = shapely.Polygon(shell, holes)
    return simple if simple.is_valid else polygon


def corners(ring: Any) -> np.ndarray:
    """A ring's Nx2 points, without the first one's repeat."""
    return shapely.get_coordinates(ring)[:-1].round(2)


def _exact(inside: np.ndarray, box: tuple[slice, slice]) -> Any:
    contours = contourpy.contour_generator(z=np.pad(inside, 1), fill_type="OuterOffset")
    found: Any = contours.filled(_LEVEL, 2)
    (points,), (starts,) = found
    origin = np.array([[box[1].start - 0.5, box[0].start - 0.5]])
    shell, *holes = np.split(points + origin, starts[1:-1])
    return shapely.Polygon(shell, holes)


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
