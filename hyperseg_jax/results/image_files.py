"""Segments image files. One that fails does not stop the rest."""

import dataclasses
import functools
import importlib.util
import itertools
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from hyperseg_jax.errors import HyperSegError, needs_extra
from hyperseg_jax.inference.pipeline import Finish, Pipeline, Prepared, helper_threads, map_ahead
from hyperseg_jax.inference.sizes import DEFAULT_WINDOW
from hyperseg_jax.media.georeference import is_georeferenced
from hyperseg_jax.media.picture_files import MAX_PIXELS
from hyperseg_jax.media.pictures import Raster, picture_size, read_raster
from hyperseg_jax.results.outputs import Input, SaveOptions
from hyperseg_jax.results.painter import Painter
from hyperseg_jax.results.writer import Collect, ImageSummary, save_results

_log = logging.getLogger(__name__)

HUGE_PIXELS = 20_000_000  # Such images are not overlapped, so that only one is in memory.
_Outcome = tuple[Input, ImageSummary | str]


def segment_images(
    inputs: Sequence[Input],
    stages: Pipeline,
    painter: Painter,
    *,
    overlays: bool = True,
    wanted: SaveOptions = SaveOptions(),  # noqa: B008 (it is frozen)
    collect: Collect = lambda *_: None,
) -> Iterator[str | None]:
    """Writes each image's results, and yields None, or why it failed. That stops no other."""
    wanted = wanted if overlays else wanted.without("overlay")
    for (huge, mapped), group in itertools.groupby(inputs, _kind):
        # A larger raster shows more ground, and not larger things.
        model = stages.model.at_fixed_scale() if mapped else stages.model
        work = _Work(stages._replace(model=model), painter, wanted)
        for item, outcome in map(work.alone, group) if huge else work.overlapped(group):
            if isinstance(outcome, ImageSummary):
                collect(item, outcome)
            yield outcome if isinstance(outcome, str) else None


def _kind(item: Input) -> tuple[bool, bool]:
    """Whether it is huge, and whether it is georeferenced."""
    return _pixels(item) > HUGE_PIXELS, is_georeferenced(item.source)


class _Read(NamedTuple):
    item: Input
    picture: Raster | str  # Or why it could not be read.


class _Work(NamedTuple):
    stages: Pipeline
    painter: Painter
    wanted: SaveOptions

    def overlapped(self, items: Iterator[Input]) -> Iterator[_Outcome]:
        """Threads read the next images and write the last ones, while the devices run batches."""
        threads = helper_threads()
        started = self.stages.run(items, self._read, probabilities="probabilities" in self.wanted)
        return map_ahead(self._write, started, threads=threads, ahead=2 * threads)

    def alone(self, item: Input) -> _Outcome:
        if outcome := _guarded(item, self._in_strips):
            return item, outcome
        jobs = [self._read(item)]
        (started,) = self.stages.start(jobs, probabilities="probabilities" in self.wanted)
        return self._write(started)

    def _read(self, item: Input) -> tuple[_Read, Prepared | None]:
        try:
            picture = read_raster(item.source, bands := self.stages.model.card.preprocessing.bands)
            return _Read(item, picture), self.stages.prepare(picture.rgb(bands))
        except HyperSegError as error:
            return _Read(item, _reason(item, error)), None

    def _write(self, job: tuple[_Read, Finish]) -> _Outcome:
        (item, picture), finish = job
        if isinstance(picture, str):
            return item, picture
        return item, _guarded(item, functools.partial(self._save, picture, finish))

    def _save(self, picture: Raster, finish: Finish, item: Input) -> ImageSummary:
        if _is_mapped(item):
            from hyperseg_jax.results.geo import save_georeferenced

            return save_georeferenced(item, picture, finish, *self)
        size = picture.values.shape[:2]
        return save_results(item, size, finish, self.painter, self.wanted, picture.valid())[1]

    def _in_strips(self, item: Input) -> ImageSummary | None:
        """None for an image that is to be read whole."""
        stages = self.stages
        if _pixels(item) > MAX_PIXELS:  # A TIFF, since other formats give no size past the limit.
            if self.wanted.regions:
                raise HyperSegError(
                    f"--min-area and --min-confidence take at most {MAX_PIXELS:,} pixels, since a "
                    "larger raster is never in memory whole. Leave them out, or cut it into tiles."
                )
            window = stages.strategy.window or DEFAULT_WINDOW
            stages = stages._replace(strategy=dataclasses.replace(stages.strategy, window=window))
        elif (
            "coco" in self.wanted
            or self.wanted.regions
            or not (
                _is_mapped(item)
                and stages.model.window_for(picture_size(item.source), stages.strategy)
            )
        ):
            return None
        with needs_extra("geo", f"{item.source}: a raster of over {MAX_PIXELS:,} pixels"):
            from hyperseg_jax.results.geo import segment_in_strips
        mapped = is_georeferenced(item.source)
        return segment_in_strips(item, stages, self.painter, self.wanted, georeferenced=mapped)


def _guarded(item: Input, stage: Callable[[Input], Any]) -> Any:
    """The stage's result, or its failure as a message."""
    try:
        return stage(item)
    except HyperSegError as error:
        return _reason(item, error)


def _reason(item: Input, error: HyperSegError) -> str:
    return str(error) if item.source in str(error) else f"{item.source}: {error}"


def _pixels(item: Input) -> int:
    try:
        return math.prod(picture_size(item.source))
    except HyperSegError:
        return 0


def _is_mapped(item: Input) -> bool:
    return is_georeferenced(item.source) and _has_rasterio()


@functools.cache
def _has_rasterio() -> bool:
    if not (found := bool(importlib.util.find_spec("rasterio"))):
        _log.warning(
            "Some inputs are georeferenced, but their results are not. For GeoTIFF masks and "
            "GeoJSON, run: pip install 'hyperseg-jax[geo]'"
        )
    return found
