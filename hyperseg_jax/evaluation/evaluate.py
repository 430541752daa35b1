"""Runs a model over a split, on all local devices."""

import collections
import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

import jax
import numpy as np

from hyperseg_jax.data.sample import Sample
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.evaluation.confusion import Scores, count_confusion
from hyperseg_jax.inference.fitting import Fitted
from hyperseg_jax.inference.prefetch import map_ahead
from hyperseg_jax.inference.rendering import View, render_labels
from hyperseg_jax.inference.segmenter import Segmenter, Strategy
from hyperseg_jax.inference.stages import Stages

# Called with an image's index, its sample, its prediction and its own confusion matrix.
Observer = Callable[[int, Sample, np.ndarray, np.ndarray], None]


@dataclasses.dataclass
class _Job:
    index: int
    sample: Sample
    fitted: Fitted | None  # None if the image needs several passes.
    view: View | None = None


def evaluate(
    model: Segmenter,
    samples: Sequence[Sample],
    *,
    batch_size: int = 1,
    strategy: Strategy = Strategy(),  # noqa: B008 (it is frozen)
    shard: tuple[int, int] = (0, 1),
    observer: Observer | None = None,
) -> Scores:
    """Scores every sample once, at its label's own size, in one confusion matrix.

    `batch_size` is per device. A short batch is padded, and the padding is not scored.
    `shard=(index, count)` takes every `count`-th sample, for one of several processes.
    """
    if not 1 <= batch_size <= 1024:
        raise HyperSegError(f"The evaluation's batch size must be 1 to 1024, not {batch_size}.")
    classes, devices = model.spec.num_classes, jax.local_devices()

    def prepare(index: int) -> _Job:
        sample = samples[index]
        return _Job(index, sample, Stages(model, strategy).prepare(sample.image).fitted)

    indices = range(shard[0], len(samples), shard[1])
    threads = 1 if devices[0].platform == "cpu" else 4 * len(devices)
    jobs = map_ahead(prepare, indices, threads=threads, ahead=2 * max(threads, batch_size))
    matrix = np.zeros((classes, classes), np.int64)
    for job in _started(model, jobs, batch_size, devices):
        if job.view:
            prediction = render_labels(job.view, job.sample.label.shape)
        else:
            prediction = model.predict(job.sample.image, **vars(strategy))
        own = count_confusion(job.sample.label, prediction, classes)
        matrix += own
        if observer:
            observer(job.index, job.sample, prediction, own)
    return Scores(model.class_names, matrix, len(indices))


def _started(
    model: Segmenter, jobs: Iterator[_Job], batch_size: int, devices: Sequence[jax.Device]
) -> Iterator[_Job]:
    """The jobs in order, once a batch has been started on each of the other devices too."""
    waiting: collections.deque[list[_Job]] = collections.deque()
    batches = iter(lambda: list(itertools.islice(jobs, batch_size)), [])
    for batch, device in zip(batches, itertools.cycle(devices)):
        _start(model, batch, batch_size, device)
        waiting.append(batch)
        if len(waiting) > len(devices):
            yield from waiting.popleft()
    yield from itertools.chain(*waiting)


def _start(model: Segmenter, jobs: Iterable[_Job], batch_size: int, device: jax.Device) -> None:
    by_shape = collections.defaultdict(list)
    for job in jobs:
        if job.fitted:
            by_shape[job.fitted.pixels.shape].append((job, job.fitted))
    for shape, group in by_shape.items():
        batch = np.zeros((batch_size, *shape), np.uint8)
        batch[: len(group)] = [fitted.pixels for _, fitted in group]
        scores = model.network("scores", batch, device)
        for i, (job, fitted) in enumerate(group):
            own = scores if batch_size == 1 else jax.lax.dynamic_slice_in_dim(scores, i, 1)
            job.view = View(own, model.spec.output_stride, fitted.content)
