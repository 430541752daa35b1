"""Scores the model of a run on its validation split, across all processes."""

from collections.abc import Callable, Sequence

import numpy as np

from hyperseg_jax.data.sample import Sample
from hyperseg_jax.evaluation.evaluate import evaluate
from hyperseg_jax.evaluation.metrics import Bootstrap, Scores
from hyperseg_jax.inference.segmenter import Segmenter
from hyperseg_jax.media.drawing import overlay
from hyperseg_jax.training import devices

_SHOWN = 6


class _Stopped(Exception):
    pass


def validate(
    model: Segmenter,
    samples: Sequence[Sample],
    batch_size: int,
    should_stop: Callable[[], bool],
    bootstrap: Bootstrap | None = None,
) -> tuple[Scores, list[list[np.ndarray]]] | None:
    """The scores, and a few rows of image, truth and prediction. None if any process stopped.

    `bootstrap` is given every picture of every process.
    """
    shard = devices.process_shard()
    own = range(shard[0], len(samples), shard[1])
    shown, rows = own[:: max(1, len(own) // _SHOWN)][:_SHOWN], []

    def observe(index: int, sample: Sample, prediction: np.ndarray, confusion: np.ndarray) -> None:
        if should_stop():
            raise _Stopped
        if bootstrap:
            bootstrap.add(index, confusion)
        if index in shown:
            tinted = [overlay(sample.image, x, model.palette) for x in (sample.label, prediction)]
            step = max(1, max(prediction.shape) // 1024)
            rows.append([picture[::step, ::step].copy() for picture in (sample.image, *tinted)])

    try:
        scores = evaluate(model, samples, batch_size=batch_size, shard=shard, observer=observe)
    except _Stopped:
        scores = None
    if devices.gather(np.array(scores is None)).any() or scores is None:
        return None
    if bootstrap:
        bootstrap.sums = devices.gather(bootstrap.sums).sum(0)
    return Scores(scores.names, devices.gather(scores.matrix).sum(0), len(samples)), rows
