"""Writes the regions of a georeferenced mask as GeoJSON."""

import itertools
import logging
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.features
import shapely

from hyperseg_jax.results.geo.reading import Place
from hyperseg_jax.results.json_files import json_with_list
from hyperseg_jax.results.polygons.outlines import simplified

_log = logging.getLogger(__name__)

_LONGEST_EDGE = 256  # In pixels: a line that is straight on one map is bent on another.
_DECIMALS = 9  # Of a degree: a tenth of a millimetre.
_AT_ONCE = 1000


def write_geojson(
    path: Path, mask: Path, place: Place, classes: Mapping[int, str], tolerance: float
) -> None:
    """One feature for each region whose value in the file `mask` is among `classes`.

    Positions are longitudes and latitudes of WGS 84, as RFC 7946 has it.
    """
    if not place.is_on_earth:
        _log.warning("%s is in its image's own coordinates, since those name no known CRS.", path)
    with json_with_list(path, {"type": "FeatureCollection"}, "features") as add:
        regions = _regions(mask, classes)
        while batch := list(itertools.islice(regions, _AT_ONCE)):
            placed = _placed([simplified(polygon, tolerance) for polygon, _ in batch], place)
            for (exact, value), shape in zip(batch, placed, strict=True):
                facts = {"class": classes[value], "value": value, "pixels": round(exact.area)}
                add({"type": "Feature", "properties": facts, "geometry": shape.__geo_interface__})


def _regions(mask: Path, classes: Mapping[int, str]) -> Iterator[tuple[Any, int]]:
    """Polygons along the pixels' edges, in pixels. GDAL reads the mask row by row."""
    with rasterio.open(mask.absolute(), georef_sources="NONE") as file:
        for shape, value in rasterio.features.shapes(rasterio.band(file, 1)):
            if value in classes:
                yield shapely.geometry.shape(shape), int(value)


def _placed(polygons: list[Any], place: Place) -> list[Any]:
    crs = "EPSG:4326" if place.is_on_earth else None
    bendable = shapely.segmentize(polygons, _LONGEST_EDGE)
    located = shapely.transform(bendable, lambda xy: place.locate(xy, crs).round(_DECIMALS))
    if crs and np.abs(shapely.total_bounds(located)[::2]).max() > 179:
        located = [_cut_at_the_date_line(polygon) for polygon in located]
    return list(shapely.orient_polygons(located))


def _cut_at_the_date_line(polygon: Any) -> Any:
    ring = shapely.get_coordinates(polygon.exterior)[:, 0]
    if ring.max() <= 180 and np.abs(np.diff(ring)).max() < 180:
        return polygon
    whole = shapely.transform(polygon, lambda xy: np.column_stack([xy[:, 0] % 360, xy[:, 1]]))
    east, west = (shapely.clip_by_rect(whole, x, -90, x + 180, 90) for x in (0, 180))
    parts = shapely.get_parts([east, shapely.transform(west, lambda xy: xy - (360, 0))])
    return shapely.MultiPolygon([part for part in parts if part.area])
