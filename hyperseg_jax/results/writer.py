"""Writes the results of a picture that fits in memory, and the files that cover all inputs."""

import collections
import contextlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.sample import IGNORE
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import atomic_path
from hyperseg_jax.inference.pipeline import Finish, Prediction
from hyperseg_jax.inference.sizes import Size
from hyperseg_jax.inference.tiles import Region, Tiles
from hyperseg_jax.media.discovery import CONFIDENCE, CUTOUT, MASK, OVERLAY, POLYGONS, PROBABILITIES
from hyperseg_jax.results.outputs import FILES, Input, SaveOptions
from hyperseg_jax.results.painter import Painter

if TYPE_CHECKING:
    from hyperseg_jax.results.polygons import Outline
    from hyperseg_jax.results.regions import ClassAreas

MAX_TRACED_PIXELS = 50_000_000
# Takes an image and what was found in it; or a frame's picture, that, its video and its number.
Collect = Callable[..., None]


class ImageSummary(NamedTuple):
    """What one picture adds to the files that cover all inputs."""

    size: Size
    outlines: "list[Outline]"
    measures: "ClassAreas | None"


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
    wanted: SaveOptions,
    valid: np.ndarray | None = None,
    pixel_areas: np.ndarray | None = None,
) -> tuple[Prediction, ImageSummary]:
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
        image, labels, confidence = without_gaps(finish(through), valid)
    labels, confidence = wanted.regions.apply(labels, confidence, painter.labels)
    if wanted.regions.min_confidence and "confidence" not in wanted:
        confidence = None
    prediction = Prediction(image, labels, confidence)
    _save_pictures(item, prediction, painter, wanted)
    outlines, measures = _save_polygons(item, prediction.labels, painter, wanted), None
    if "table" in wanted:
        from hyperseg_jax.results.regions import ClassAreas

        (measures := ClassAreas(classes, pixel_areas)).add(prediction.labels)
    return prediction, ImageSummary(size, outlines, measures)


def without_gaps(prediction: Prediction, valid: np.ndarray | None) -> Prediction:
    """Pixels with no data get no class, and a confidence of 0."""
    if valid is None:
        return prediction
    image, labels, confidence = prediction
    labels = np.where(valid, labels.astype(np.int16), IGNORE)
    return Prediction(image, labels, None if confidence is None else confidence * valid)


def _save_pictures(
    item: Input, prediction: Prediction, painter: Painter, wanted: SaveOptions
) -> None:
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
    item: Input, labels: np.ndarray, painter: Painter, wanted: SaveOptions
) -> "list[Outline]":
    if not wanted.needs_outlines:
        return []
    from hyperseg_jax.results.polygons import trace, write_labelme

    outlines = trace(labels, wanted.tolerance)
    if "polygons" in wanted:
        write_labelme(item.output(POLYGONS), item.source, labels.shape, outlines, painter.labels)
    return outlines


@contextlib.contextmanager
def write_probabilities(
    path: Path, shape: tuple[int, int, int], valid: Callable[[Region], np.ndarray | None]
) -> Iterator[Callable[[Tiles], Tiles]]:
    """Yields a function that stores tiles as they pass through it. What is not `valid` is NaN."""
    _, width, classes = shape
    with atomic_path(path) as draft, draft.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        start = file.tell()

        def store(tiles: Tiles) -> Tiles:
            for (ys, xs), tile in tiles:
                known = valid((ys, xs))
                stored = tile if known is None else np.where(known[..., None], tile, np.nan)
                for y, row in enumerate(stored, ys.start):
                    file.seek(start + 4 * classes * (y * width + xs.start))
                    file.write(row.astype("<f4", copy=False).tobytes())
                yield (ys, xs), tile

        yield store


@contextlib.contextmanager
def collect_totals(
    output: Path, inputs: Sequence[Input], labels: LabelSet, wanted: SaveOptions
) -> Iterator[Collect]:
    """The files appear when the block ends, unless nothing was collected.

    They leave out failed images, and keep the frames that were done before a video failed. If one
    of them cannot be written, the error ends the block.
    """
    mirrored = collections.Counter(_mirrored(item, output) for item in inputs)
    writers: dict[str, Any] = {}

    def begin() -> None:
        if "coco" in wanted:
            from hyperseg_jax.results.polygons import write_coco

            writers["coco"] = stack.enter_context(write_coco(output / FILES["coco"], labels))
        if "table" in wanted:
            from hyperseg_jax.results.regions import write_table

            is_ascii = "".join([*labels.names, *(item.source for item in inputs)]).isascii()
            table = write_table(output / FILES["table"], labels.names, is_ascii=is_ascii)
            writers["table"] = stack.enter_context(table)

    def collect(
        item: Input, found: ImageSummary, video: str = "", frame: int | None = None
    ) -> None:
        if not writers:
            begin()
        if "coco" in writers:
            name = _mirrored(item, output)
            writers["coco"](item.source if mirrored[name] > 1 else name, found.size, found.outlines)
        if "table" in writers:
            writers["table"](video or item.source, frame, found.measures)

    with contextlib.ExitStack() as stack:
        yield collect


def _mirrored(item: Input, output: Path) -> str:
    """The file's path inside the folder that was given."""
    return (item.stem.parent.relative_to(output) / Path(item.source).name).as_posix()
