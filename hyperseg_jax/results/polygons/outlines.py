"""The outline of each region of a label map, as a simplified polygon with holes."""

from typing import Any, NamedTuple

import contourpy
import numpy as np
import shapely
from scipy import ndimage

from hyperseg_jax.results.regions import find_regions

# An outline runs a twentieth of a pixel inside its region's edge. Tools that fill the pixels whose
# centres it holds (pycocotools) and tools that round its corners down (labelme) then agree.
_LEVEL = 0.55
# A region is simplified by no more than this share of its mean width.
_WIDTH_SHARE = 0.03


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
