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
from hyperseg_jax.inference.prefetch import helper_threads, map_ahead
from hyperseg_jax.inference.segmenter import DEFAULT_WINDOW
from hyperseg_jax.inference.stages import Finish, Prepared, Stages
from hyperseg_jax.media.picture_files import MAX_PIXELS
from hyperseg_jax.media.pictures import Raster, picture_size, read_raster
from hyperseg_jax.results.geo.detecting import is_georeferenced
from hyperseg_jax.results.inputs import Input
from hyperseg_jax.results.painting import Painter
from hyperseg_jax.results.saving import Findings, save_results
from hyperseg_jax.results.totals import Collect
from hyperseg_jax.results.wanted import Wanted

_log = logging.getLogger(__name__)

HUGE_PIXELS = 20_000_000  # Such images are not overlapped, so that only one is in memory.


def segment_images(
    inputs: Sequence[Input],
    stages: Stages,
    painter: Painter,
    *,
    overlays: bool = True,
    wanted: Wanted = Wanted(),  # noqa: B008 (it is frozen)
    collect: Collect = lambda *_: None,
) -> Iterator[str | None]:
    """Writes each image's results, and yields None, or the reason why it failed."""
    work = _Work(stages, painter, wanted if overlays else wanted.without("overlay"))
    for huge, group in itertools.groupby(inputs, lambda item: _pixels(item) > HUGE_PIXELS):
        for item, outcome in map(work.alone, group) if huge else work.overlapped(group):
            if isinstance(outcome, Findings):
                collect(item, outcome)
            yield outcome if isinstance(outcome, str) else None


class _Work(NamedTuple):
    stages: Stages
    painter: Painter
    wanted: Wanted

    def overlapped(self, items: Iterator[Input]) -> Iterator[tuple[Input, Findings | str]]:
        """Threads read the next images and write the last ones, while the devices run batches."""
        ahead = functools.partial(map_ahead, threads=helper_threads(), ahead=2 * helper_threads())
        started = self._start(ahead(self._read, items))
        return ahead(lambda job: self._write(*job), started)

    def alone(self, item: Input) -> tuple[Input, Findings | str]:
        outcome = _guarded(item, self._in_strips)
        return (item, outcome) if outcome else self._write(*next(self._start([self._read(item)])))

    def _read(self, item: Input) -> tuple[tuple[Input, Raster | str], Prepared | None]:
        def read(_: Input) -> tuple[Raster, Prepared]:
            picture = read_raster(item.source, bands := self.stages.model.card.preprocessing.bands)
            return picture, self.stages.prepare(picture.rgb(bands))

        outcome = _guarded(item, read)
        return (
            ((item, outcome), None)
            if isinstance(outcome, str)
            else ((item, outcome[0]), outcome[1])
        )

    def _start(self, jobs: Any) -> Iterator[Any]:
        return self.stages.start(jobs, probabilities="probabilities" in self.wanted)

    def _write(
        self, job: tuple[Input, Raster | str], finish: Finish
    ) -> tuple[Input, Findings | str]:
        item, picture = job
        if isinstance(picture, str):
            return item, picture
        return item, _guarded(item, functools.partial(self._save, picture, finish))

    def _save(self, picture: Raster, finish: Finish, item: Input) -> Findings:
        if _is_mapped(item):
            from hyperseg_jax.results.geo.segmenting import save_georeferenced

            return save_georeferenced(item, picture, finish, *self)
        size = picture.values.shape[:2]
        return save_results(item, size, finish, self.painter, self.wanted, picture.valid())[1]

    def _in_strips(self, item: Input) -> Findings | None:
        """None for an image that is to be read whole."""
        stages = self.stages
        if _pixels(item) > MAX_PIXELS:  # A TIFF, since other formats give no size past the limit.
            window = stages.strategy.window or DEFAULT_WINDOW
            stages = stages._replace(strategy=dataclasses.replace(stages.strategy, window=window))
        elif "coco" in self.wanted or not (
            _is_mapped(item) and stages.model.window_for(picture_size(item.source), stages.strategy)
        ):
            return None
        with needs_extra("geo", f"{item.source}: a raster of over {MAX_PIXELS:,} pixels"):
            from hyperseg_jax.results.geo.segmenting import segment_in_strips
        mapped = is_georeferenced(item.source)
        return segment_in_strips(item, stages, self.painter, self.wanted, georeferenced=mapped)


def _guarded(item: Input, stage: Callable[[Input], Any]) -> Any:
    """The stage's result, or its failure as a message."""
    try:
        return stage(item)
    except HyperSegError as error:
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
