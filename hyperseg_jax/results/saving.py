"""Writes the results of one picture that fits in memory."""

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hyperseg_jax.data.sample import IGNORE
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.inference.fitting import Size
from hyperseg_jax.inference.rendering import Tiles
from hyperseg_jax.inference.stages import Finish, Prediction
from hyperseg_jax.media.provenance import CONFIDENCE, CUTOUT, MASK, OVERLAY, POLYGONS, PROBABILITIES
from hyperseg_jax.results.inputs import Input
from hyperseg_jax.results.painting import Painter
from hyperseg_jax.results.probabilities import write_probabilities
from hyperseg_jax.results.wanted import Wanted

if TYPE_CHECKING:  # SciPy and shapely are imported only for the results that need them.
    from hyperseg_jax.results.polygons.outlines import Outline
    from hyperseg_jax.results.table import Measures

MAX_TRACED_PIXELS = 50_000_000


class Findings(NamedTuple):
    """What one picture adds to the files that cover all inputs."""

    size: Size
    outlines: "list[Outline]"
    measures: "Measures | None"


def check_traceable(size: Size, name: str) -> None:
    """Refuses labelme and COCO polygons for a picture that would take gigabytes to trace."""
    if size[0] * size[1] > MAX_TRACED_PIXELS:
        raise HyperSegError(
            f"{name} is {size[1]}×{size[0]}, and labelme and COCO polygons are traced in at most "
            f"{MAX_TRACED_PIXELS:,} pixels. Cut it into tiles, or leave them out of --save."
        )


def save_results(
    item: Input,
    size: Size,
    finish: Finish,
    painter: Painter,
    wanted: Wanted,
    valid: np.ndarray | None = None,
    pixel_areas: np.ndarray | None = None,
) -> tuple[Prediction, Findings]:
    """Waits for the prediction and saves it. Where it is not `valid`, its labels are `IGNORE`."""
    if wanted.needs_outlines:
        check_traceable(size, item.source)
    classes = len(painter.labels.names)
    with contextlib.ExitStack() as stack:
        through: Callable[[Tiles], Tiles] = iter
        if "probabilities" in wanted:
            path, shape = item.output(PROBABILITIES), (*size, classes)
            through = stack.enter_context(
                write_probabilities(path, shape, lambda at: None if valid is None else valid[at])
            )
        prediction = without_gaps(finish(through), valid)
    _save_pictures(item, prediction, painter, wanted)
    outlines, measures = _save_polygons(item, prediction.labels, painter, wanted), None
    if "table" in wanted:
        from hyperseg_jax.results.table import Measures

        (measures := Measures(classes, pixel_areas)).add(prediction.labels)
    return prediction, Findings(size, outlines, measures)


def without_gaps(prediction: Prediction, valid: np.ndarray | None) -> Prediction:
    """Pixels with no data get no class, and a confidence of 0."""
    if valid is None:
        return prediction
    image, labels, confidence = prediction
    labels = np.where(valid, labels.astype(np.int16), IGNORE)
    return Prediction(image, labels, None if confidence is None else confidence * valid)


def _save_pictures(item: Input, prediction: Prediction, painter: Painter, wanted: Wanted) -> None:
    image, labels, confidence = prediction
    if "mask" in wanted:
        painter.save_mask(item.output(MASK), labels)
    if confidence is not None:
        painter.save_confidence(item.output(CONFIDENCE), confidence)
    if "cutout" in wanted:
        painter.save_cutout(item.output(CUTOUT), image, labels, wanted.keep)
    if "overlay" in wanted:
        painter.save_overlay(item.output(OVERLAY), image, labels)


def _save_polygons(
    item: Input, labels: np.ndarray, painter: Painter, wanted: Wanted
) -> "list[Outline]":
    if not wanted.needs_outlines:
        return []
    from hyperseg_jax.results.polygons.labelme import write_labelme
    from hyperseg_jax.results.polygons.outlines import trace

    outlines = trace(labels, wanted.tolerance)
    if "polygons" in wanted:
        write_labelme(item.output(POLYGONS), item.source, labels.shape, outlines, painter.labels)
    return outlines
