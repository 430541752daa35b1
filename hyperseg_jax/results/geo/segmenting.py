"""The results of georeferenced pictures, and of rasters too large for memory. Needs rasterio."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from tqdm import tqdm

from hyperseg_jax.inference.rendering import Tiles, decide
from hyperseg_jax.inference.stages import Finish, Prediction, Stages
from hyperseg_jax.media import provenance as names
from hyperseg_jax.media.pictures import Raster, upright
from hyperseg_jax.results.geo.geojson import write_geojson
from hyperseg_jax.results.geo.reading import Place, RasterRows, open_raster
from hyperseg_jax.results.geo.writing import Draft, drafts
from hyperseg_jax.results.inputs import Input
from hyperseg_jax.results.painting import Painter, confidence_levels, cut_out
from hyperseg_jax.results.probabilities import write_probabilities
from hyperseg_jax.results.regions import background_class
from hyperseg_jax.results.saving import Findings, check_traceable, save_results, without_gaps
from hyperseg_jax.results.table import Measures
from hyperseg_jax.results.wanted import Wanted

PREVIEW_SIDE = 4096
_UNDOING = {6: 8, 8: 6}  # Every other EXIF orientation undoes itself.


def save_georeferenced(
    item: Input, picture: Raster, finish: Finish, stages: Stages, painter: Painter, wanted: Wanted
) -> Findings:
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
    item: Input, stages: Stages, painter: Painter, wanted: Wanted, *, georeferenced: bool
) -> Findings:
    """Reads, predicts and writes one row of windows at a time. The overlay is a small preview."""
    bands, classes = stages.model.card.preprocessing.bands, len(painter.labels.names)
    with open_raster(item.source, bands) as (rows, place), drafts(item.stem, place) as new_draft:
        if "coco" in wanted or ("polygons" in wanted and not georeferenced):
            check_traceable(place.size, item.source)
        mask, confidence, cutout = _mask_draft(new_draft, painter), new_draft(), new_draft()
        measures = Measures(classes, place.pixel_areas()) if "table" in wanted else None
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
    return Findings(place.size, [], measures)


def _strips(
    item: Input, rows: RasterRows, stages: Stages, wanted: Wanted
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
            decided = decide(in_strip, image.shape[:2], classes, stages.confidence)
            yield ys.start, without_gaps(Prediction(image, *decided), valid)


def _with_progress(tiles: Tiles, name: str, pixels: int) -> Tiles:
    with tqdm(
        desc=name, total=pixels, unit="px", unit_scale=True, disable=None, leave=False
    ) as bar:
        for region, tile in tiles:
            bar.update(tile.shape[0] * tile.shape[1])
            yield region, tile


def _mask_draft(new_draft: Callable[..., Draft], painter: Painter) -> Draft:
    return new_draft(int(painter.band_values[-1]), painter.band_palette)


def _publish_maps(item: Input, mask: Draft, place: Place, painter: Painter, wanted: Wanted) -> None:
    mask.close()
    if "polygons" in wanted:
        classes = dict(zip(painter.band_values.tolist(), painter.labels.names, strict=False))
        if (background := background_class(painter.labels)) is not None:
            del classes[painter.band_values[background]]
        write_geojson(item.output(names.GEOJSON), mask.path, place, classes, wanted.tolerance)
    if "mask" in wanted:
        mask.move(item.output(names.GEOTIFF))
