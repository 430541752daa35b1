"""Scores the model of a run on its validation split, across all processes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from hyperseg_jax.data.feeding.sparse import marks_overlay, resize_sparse
from hyperseg_jax.data.sample import IGNORE, Sample, is_sparse
from hyperseg_jax.evaluation.evaluate import score
from hyperseg_jax.evaluation.metrics import Bootstrap, Scores
from hyperseg_jax.evaluation.sampling import spread, tapped_tiles
from hyperseg_jax.inference.pipeline import Pipeline, check_batch_size
from hyperseg_jax.inference.segmenter import Segmenter
from hyperseg_jax.inference.sizes import Size
from hyperseg_jax.inference.tiles import ScoreMap, Tiles, sample_logits
from hyperseg_jax.media.drawing import overlay
from hyperseg_jax.training import devices

_SHOWN = 6
_LOSS_PICTURES = 32
_Loss = Callable[[Array, Array], Array]


class _Stopped(Exception):
    pass


def validate(
    model: Segmenter,
    samples: Sequence[Sample],
    batch_size: int,
    should_stop: Callable[[], bool],
    bootstrap: Bootstrap | None = None,
    *,
    loss: _Loss | None = None,
    crop: Size | None = None,
) -> tuple[Scores, list[list[np.ndarray]]] | None:
    """The scores, and a few rows of image, truth and prediction. None if any process stopped.

    `bootstrap` is given every picture of every process.

    With `loss`, a pure function of 1xHxWxC logits and 1xHxW labels, the scores have the validation
    loss: its mean over at most 32 evenly spread pictures, the same for any number of processes.
    The logits of the pass that is scored, and the labels, are sampled on an even grid of `crop`
    points over the whole picture. So the network runs no more often, and the loss sees one shape:
    it is compiled once, if each call passes the same function. A picture in windows gives
    log-probabilities for logits, and one with no label on the grid is left out. Sparse labels
    move to the nearest point of the grid.
    """
    check_batch_size(batch_size)
    sparse, crop = is_sparse(samples), crop or model.card.preprocessing.size
    losses = _SampledLoss(loss, crop, len(samples), sparse) if loss else None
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
            if sparse:
                tinted[0] = marks_overlay(sample.image, sample.label, model.palette)
            step = max(1, max(prediction.shape) // 1024)
            rows.append([picture[::step, ::step].copy() for picture in (sample.image, *tinted)])

    try:
        scores = score(Pipeline(model, batch_size=batch_size), samples, shard, observe, losses)
    except _Stopped:
        scores = None
    if devices.gather(np.array(scores is None)).any() or scores is None:
        return None
    if bootstrap:
        bootstrap.sums = devices.gather(bootstrap.sums).sum(0)
    matrix = devices.gather(scores.matrix).sum(0)
    return Scores(scores.names, matrix, len(samples), losses.mean() if losses else None), rows


class _SampledLoss:
    """A stage of the pipeline that changes nothing, and takes the loss of some of the pictures."""

    def __init__(self, loss: _Loss, crop: Size, pictures: int, sparse: bool = False) -> None:
        self._loss, self._crop, self._sparse = loss, crop, sparse
        self._chosen = spread(min(pictures, _LOSS_PICTURES), pictures).tolist()
        self._values: dict[int, Array] = {}

    def __call__(self, tag: tuple[int, Sample], scores: ScoreMap | Tiles) -> ScoreMap | Tiles:
        index, (_, label, _) = tag
        if index not in self._chosen:
            return scores
        rows, cols = map(spread, self._crop, label.shape)
        on_grid = resize_sparse(label, self._crop) if self._sparse else label[np.ix_(rows, cols)]
        labels = on_grid.astype(np.int32)
        if not isinstance(scores, ScoreMap):
            return tapped_tiles(scores, rows, cols, lambda x: self._add(index, labels, x[None]))
        self._add(index, labels, sample_logits(scores, label.shape, rows, cols))
        return scores

    def mean(self) -> float | None:
        """Over all processes, each of which must call it."""
        own = [(self._values.get(i, 0), i in self._values) for i in self._chosen]
        total, count = devices.gather(np.array(own, np.float64).reshape(-1, 2)).sum(0).sum(0)
        return float(total / count) if count else None

    def _add(self, index: int, labels: np.ndarray, logits: Any) -> None:
        labels[(labels < 0) | (labels >= logits.shape[-1])] = IGNORE
        if (labels != IGNORE).any():  # On one device, since each would compile the loss anew.
            arrays = jax.device_put((logits, labels[None]), jax.local_devices()[0])
            self._values[index] = _jitted(self._loss, *arrays)


@functools.partial(jax.jit, static_argnums=0)
def _jitted(loss: _Loss, logits: Array, labels: Array) -> Array:
    return loss(logits, labels)
