"""The results of georeferenced pictures, and of rasters too large for memory. Needs rasterio."""

import contextlib
import itertools
import logging
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.features
import shapely

from hyperseg_jax.inference.pipeline import Finish, Pipeline, Prediction
from hyperseg_jax.inference.regions import background_class
from hyperseg_jax.inference.tiles import Tiles, argmax_tiles
from hyperseg_jax.media import discovery as names
from hyperseg_jax.media.pictures import Raster, upright
from hyperseg_jax.results.outputs import Input, SaveOptions, json_with_list
from hyperseg_jax.results.painter import Painter, confidence_levels, cut_out
from hyperseg_jax.results.polygons import simplified
from hyperseg_jax.results.rasters import Draft, Georeference, RasterRows, drafts, open_raster
from hyperseg_jax.results.regions import ClassAreas
from hyperseg_jax.results.writer import (
    ImageSummary,
    check_traceable,
    save_results,
    without_gaps,
    write_probabilities,
)
from hyperseg_jax.terminal import ProgressBar

PREVIEW_SIDE = 4096
_UNDOING = {6: 8, 8: 6}  # Every other EXIF orientation undoes itself.
_log = logging.getLogger(__name__)
_LONGEST_EDGE = 256  # In pixels: a line that is straight on one map is bent on another.
_DECIMALS = 9  # Of a degree: a tenth of a millimetre.
_AT_ONCE = 1000


def save_georeferenced(
    item: Input,
    picture: Raster,
    finish: Finish,
    stages: Pipeline,
    painter: Painter,
    wanted: SaveOptions,
) -> ImageSummary:
    """`save_results`, with a GeoTIFF beside the mask and GeoJSON for the polygons."""
    size, valid = picture.values.shape[:2], picture.valid()
    with open_raster(item.source, stages.model.card.preprocessing.bands) as (rows, place):
        if (marked := rows.marked()) is not None:
            valid = upright(marked, picture.tag) & (True if valid is None else valid)
        areas = place.pixel_areas() if "table" in wanted else None
        if areas is not None and picture.tag != 1:
            areas = np.full(size[0], areas.mean())
        prediction, findings = save_results(
            item, size, finish, painter, wanted.without("polygons"), valid, areas
        )
        with drafts(item.stem, place) as new_draft:
            mask = _mask_draft(new_draft, painter)
            as_stored = upright(prediction.labels, _UNDOING.get(picture.tag, picture.tag))
            mask.add(painter.band_values[as_stored])
            _publish_maps(item, mask, place, painter, wanted)
    return findings


def segment_in_strips(
    item: Input, stages: Pipeline, painter: Painter, wanted: SaveOptions, *, georeferenced: bool
) -> ImageSummary:
    """Reads, predicts and writes one row of windows at a time. The overlay is a small preview."""
    bands, classes = stages.model.card.preprocessing.bands, len(painter.labels.names)
    with open_raster(item.source, bands) as (rows, place), drafts(item.stem, place) as new_draft:
        if "coco" in wanted or ("polygons" in wanted and not georeferenced):
            check_traceable(place.size, item.source)
        mask, confidence, cutout = _mask_draft(new_draft, painter), new_draft(), new_draft()
        measures = ClassAreas(classes, place.pixel_areas()) if "table" in wanted else None
        step, previews = -(-max(place.size) // PREVIEW_SIDE), []
        for top, strip in _strips(item, rows, stages, wanted):
            mask.add(painter.band_values[strip.labels])
            if strip.confidence is not None:
                confidence.add(confidence_levels(strip.confidence))
            if "cutout" in wanted:
                cutout.add(cut_out(strip.image, strip.labels, wanted.keep))
            if measures:
                measures.add(strip.labels)
            previews.append([x[-top % step :: step, ::step].copy() for x in strip[:2]])
        if "overlay" in wanted:
            image, labels = map(np.concatenate, zip(*previews, strict=True))
            painter.save_overlay(item.output(names.OVERLAY), image, labels)
        for draft, ending, is_wanted in (
            (mask, names.MASK, "mask" in wanted),
            (confidence, names.CONFIDENCE, stages.confidence),
            (cutout, names.CUTOUT, "cutout" in wanted),
        ):
            if is_wanted:
                draft.copy_as_png(item.output(ending))
        if georeferenced:
            _publish_maps(item, mask, place, painter, wanted)
    return ImageSummary(place.size, [], measures)


def _strips(
    item: Input, rows: RasterRows, stages: Pipeline, wanted: SaveOptions
) -> Iterator[tuple[int, Prediction]]:
    """Each strip's first row, and its prediction."""
    (height, width, _), classes = rows.shape, stages.model.spec.num_classes
    with contextlib.ExitStack() as stack:
        tiles = stages.model.probability_tiles(rows, stages.strategy)
        if "probabilities" in wanted:
            writer = write_probabilities(
                item.output(names.PROBABILITIES),
                (height, width, classes),
                lambda at: rows.read(at[0].start, at[0].stop)[1][:, at[1]],
            )
            tiles = stack.enter_context(writer)(tiles)
        counted = _with_progress(tiles, Path(item.source).name, height * width)
        for ys, group in itertools.groupby(counted, lambda tile: tile[0][0]):
            in_strip = (((slice(None), xs), tile) for (_, xs), tile in group)
            image, valid = rows.read(ys.start, ys.stop)
            decided = argmax_tiles(in_strip, image.shape[:2], classes, stages.confidence)
            yield ys.start, without_gaps(Prediction(image, *decided), valid)


def _with_progress(tiles: Tiles, name: str, pixels: int) -> Tiles:
    with ProgressBar(name, pixels, unit="pixels") as bar:
        for region, tile in tiles:
            bar.advance(tile.shape[0] * tile.shape[1])
            yield region, tile


def _mask_draft(new_draft: Callable[..., Draft], painter: Painter) -> Draft:
    return new_draft(int(painter.band_values[-1]), painter.band_palette)


def _publish_maps(
    item: Input, mask: Draft, place: Georeference, painter: Painter, wanted: SaveOptions
) -> None:
    mask.close()
    if "polygons" in wanted:
        classes = dict(zip(painter.band_values.tolist(), painter.labels.names, strict=False))
        if (background := background_class(painter.labels)) is not None:
            del classes[painter.band_values[background]]
        write_geojson(item.output(names.GEOJSON), mask.path, place, classes, wanted.tolerance)
    if "mask" in wanted:
        mask.move(item.output(names.GEOTIFF))


def write_geojson(
    path: Path, mask: Path, place: Georeference, classes: Mapping[int, str], tolerance: float
) -> None:
    """One feature for each region whose value in the file `mask` is among `classes`.

    Positions are longitudes and latitudes of WGS 84, as RFC 7946 has it. Polygons are cut at the
    date line.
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


def _placed(polygons: list[Any], place: Georeference) -> list[Any]:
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
