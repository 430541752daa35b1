"""Segments a video file or a camera. Decoding, the device and encoding work at the same time."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from hyperseg_jax.inference.pipeline import (
    Finish,
    InOrder,
    Pipeline,
    Prepared,
    helper_threads,
    map_ahead,
)
from hyperseg_jax.media.discovery import FRAMES, VIDEO
from hyperseg_jax.media.pictures import read_raster
from hyperseg_jax.media.video import Clip, Frame, open_camera, open_video
from hyperseg_jax.media.video_encoder import write_video
from hyperseg_jax.results.outputs import Input, SaveOptions
from hyperseg_jax.results.painter import Painter, save_jpeg
from hyperseg_jax.results.writer import Collect, ImageSummary, save_results


def segment_video(
    item: Input,
    stages: Pipeline,
    painter: Painter,
    *,
    overlays: bool = True,
    masks: bool = False,
    max_frames: int | None = None,
    on_frame: Callable[[int | None], None] = lambda total: None,
    wanted: SaveOptions = SaveOptions(frozenset()),  # noqa: B008 (it is frozen)
    collect: Collect = lambda *_: None,
    in_order: InOrder | None = None,
    smooth: bool = False,
) -> None:
    """Writes the overlay video, upright and with the source's timestamps, and files for each frame.

    Those are masks if `masks`, and whatever else is `wanted`. Ctrl-C ends a camera's recording,
    which is kept. `on_frame` gets the frame count, if known. `in_order` sees the frames' scores in
    order, before the argmax, each tagged with its number and its `Frame`. `smooth` smooths them
    over this video's time.
    """
    soft = "probabilities" in wanted
    stages = stages.smoothing(needs_scores=soft or bool(in_order)) if smooth else stages
    kinds = wanted.without("mask", "overlay").kinds | ({"mask"} if masks else set())
    steps = _Steps(item, stages, painter, dataclasses.replace(wanted, kinds=kinds), overlays)
    with contextlib.ExitStack() as stack:
        clip = stack.enter_context(_open(item))
        encode = stack.enter_context(write_video(item.output(VIDEO)))

        def ahead(step: Callable[[Any], Any], jobs: Iterator[Any], threads: int = 1) -> Any:
            results = map_ahead(step, jobs, threads=threads, ahead=2 * threads)
            return stack.enter_context(contextlib.closing(results))

        def record(saved: _Saved) -> _Saved:
            if saved.overlay:
                encode(saved.overlay)
            return saved

        frames = enumerate(itertools.islice(clip.frames(), max_frames))
        decoded = iter(ahead(lambda _: next(frames, None), itertools.repeat(None)).__next__, None)
        started = stages.run(decoded, steps.prepare, probabilities=soft, in_order=in_order)
        stack.callback(started.close)
        with contextlib.suppress(*[KeyboardInterrupt] * (item.kind == "camera")):
            for number, saved in enumerate(
                ahead(record, ahead(steps.save, started, helper_threads()))
            ):
                collect(saved.still, saved.findings, item.source, number)
                on_frame(clip.count)


class _Saved(NamedTuple):
    still: Input
    findings: ImageSummary
    overlay: Frame | None


class _Steps(NamedTuple):
    """What any thread may do for a numbered frame, before the network and after it."""

    item: Input
    stages: Pipeline
    painter: Painter
    wanted: SaveOptions
    overlays: bool

    def prepare(self, job: tuple[int, Frame]) -> tuple[tuple[int, Frame], Prepared]:
        bands = self.stages.model.card.preprocessing.bands
        return job, self.stages.prepare(read_raster(job[1].pixels, bands).rgb(bands))

    def save(self, job: tuple[tuple[int, Frame], Finish]) -> _Saved:
        (number, frame), finish = job
        stem, pixels = self.item.output(FRAMES) / f"{number:06d}", frame.pixels
        still = Input(f"{stem}.jpg", "image", stem)
        if self.wanted.needs_outlines:  # Polygons are of no use without their picture.
            save_jpeg(still.output(".jpg"), pixels, mark="")
        prediction, found = save_results(still, pixels.shape[:2], finish, self.painter, self.wanted)
        if not self.overlays:
            return _Saved(still, found, None)
        tinted = self.painter.overlay(pixels, prediction.labels)
        return _Saved(still, found, frame._replace(pixels=tinted))


def _open(item: Input) -> contextlib.AbstractContextManager[Clip]:
    if item.kind == "camera":
        return open_camera(int(item.source.removeprefix("camera:")))
    return open_video(item.source)
