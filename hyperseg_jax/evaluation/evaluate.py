"""Runs a model over a split, on all local devices."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from hyperseg_jax.data.opened import Samples
from hyperseg_jax.data.sample import Sample
from hyperseg_jax.evaluation.confusion import Scores, count_confusion
from hyperseg_jax.inference.batching import Request, check_batch_size
from hyperseg_jax.inference.prefetch import map_ahead
from hyperseg_jax.inference.segmenter import Segmenter, Strategy
from hyperseg_jax.inference.stages import Stages

# Called with an image's index, its sample, its prediction and its own confusion matrix.
Observer = Callable[[int, Sample, np.ndarray, np.ndarray], None]


def evaluate(
    model: Segmenter,
    samples: Sequence[Sample],
    *,
    batch_size: int | None = None,
    strategy: Strategy = Strategy(),  # noqa: B008 (it is frozen)
    shard: tuple[int, int] = (0, 1),
    observer: Observer | None = None,
) -> Scores:
    """Scores every sample once, at its label's own size, in one confusion matrix.

    `batch_size` is as in `Segmenter.predict_many`. The padding of a short batch is not scored.
    `shard=(index, count)` takes every `count`-th sample, for one of several processes.
    """
    check_batch_size(batch_size)
    if isinstance(samples, Samples):
        samples = samples.with_bands(model.card.preprocessing.bands)
    classes, devices = model.spec.num_classes, jax.local_devices()

    def prepare(index: int) -> tuple[tuple[int, Sample], Request | None]:
        sample = samples[index]
        fitted = Stages(model, strategy).prepare(sample.image).fitted
        return (index, sample), Request(fitted, sample.label.shape) if fitted else None

    indices = range(shard[0], len(samples), shard[1])
    threads = 1 if devices[0].platform == "cpu" else 4 * len(devices)
    jobs = map_ahead(prepare, indices, threads=threads, ahead=2 * max(threads, batch_size or 1))
    matrix = np.zeros((classes, classes), np.int64)
    for (index, sample), wait in model.start_ahead(jobs, batch_size):
        prediction = wait() if callable(wait) else model.predict(sample.image, **vars(strategy))
        own = count_confusion(sample.label, prediction, classes)
        matrix += own
        if observer:
            observer(index, sample, prediction, own)
    return Scores(model.class_names, matrix, len(indices))
