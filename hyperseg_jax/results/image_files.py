"""Segments image files. One that fails does not stop the rest."""

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.inference.prefetch import map_ahead
from hyperseg_jax.inference.stages import Prediction, Stages
from hyperseg_jax.media.pictures import open_picture, read_image
from hyperseg_jax.media.provenance import is_our_output
from hyperseg_jax.results.inputs import CONFIDENCE, MASK, OVERLAY, Input
from hyperseg_jax.results.painting import Painter

_HUGE_PIXELS = 20_000_000  # Such images are not overlapped, so that only one is in memory.


def refuse_overwriting(inputs: Sequence[Input], *, overwrite: bool = False) -> None:
    """Refuses outputs that are inputs, or that would replace other files that lie beside them.

    Elsewhere it refuses a mask that `predict` did not write, which may be a label, unless
    `overwrite`.
    """
    sources = {Path(item.source).resolve() for item in inputs}
    folders = {path.parent for path in sources}
    for item in inputs:
        for ending in item.endings:
            path = item.output(ending).resolve()
            foreign = item.kind == "image" and path.exists() and not is_our_output(path)
            if path in sources or (foreign and path.parent in folders):
                fix = "Choose another --output."
            elif foreign and ending == MASK and not overwrite and _is_picture(path):
                fix = "It is no earlier result. Choose another --output, or add --overwrite."
            else:
                continue
            raise HyperSegError(f"The result for {item.source} would overwrite {path}. {fix}")


def segment_images(
    inputs: Sequence[Input], stages: Stages, painter: Painter, *, overlays: bool = True
) -> Iterator[str | None]:
    """Writes each image's results, and yields None, or the reason why it failed."""

    def read(item: Input, _: None) -> Any:
        return stages.prepare(read_image(item.source))

    def write(item: Input, result: Prediction) -> None:
        painter.save_mask(item.output(MASK), result.labels)
        if result.confidence is not None:
            painter.save_confidence(item.output(CONFIDENCE), result.confidence)
        if overlays:
            painter.save_overlay(item.output(OVERLAY), result.image, result.labels)

    threads = max(1, min(8, (os.cpu_count() or 1) // 2))
    for huge, group in itertools.groupby(inputs, _is_huge):
        ahead = 0 if huge else threads + 1
        jobs: Iterator[tuple[Input, Any]] = ((item, None) for item in group)
        jobs = map_ahead(_guarded(read), jobs, threads=threads, ahead=ahead)
        jobs = map(_guarded(lambda _, prepared: stages.infer(prepared)), jobs)
        for _, outcome in map_ahead(_guarded(write), jobs, threads=threads, ahead=ahead):
            yield outcome


def _guarded(
    stage: Callable[[Input, Any], Any],
) -> Callable[[tuple[Input, Any]], tuple[Input, Any]]:
    """A stage whose failure becomes a message, which later stages pass on."""

    def run(job: tuple[Input, Any]) -> tuple[Input, Any]:
        item, value = job
        try:
            return item, value if isinstance(value, str) else stage(item, value)
        except HyperSegError as error:
            return item, str(error) if item.source in str(error) else f"{item.source}: {error}"

    return run


def _is_huge(item: Input) -> bool:
    try:
        with open_picture(item.source) as picture:
            return picture.width * picture.height > _HUGE_PIXELS
    except HyperSegError:
        return False


def _is_picture(path: Path) -> bool:
    try:
        with open_picture(path):
            return True
    except HyperSegError:
        return False
