"""The confusion matrix, IoU, and a paired bootstrap that tells a lead from noise."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from hyperseg_jax.errors import counted, summarise

_DRAWS = 1000
# Neighbouring frames are alike, so the bootstrap alone would trust far too small a lead.
LEAST_LEAD = 0.01


def count_confusion(truth: np.ndarray, prediction: np.ndarray, classes: int) -> np.ndarray:
    """Pixels by true class (rows) and predicted class, as int64. Other true labels are ignored."""
    scored = (truth >= 0) & (truth < classes)
    cells = truth[scored].astype(np.int64) * classes + prediction[scored]
    return np.bincount(cells, minlength=classes**2).astype(np.int64).reshape(classes, classes)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Scores:
    """How well a model labels a set of pictures. Every score is from 0 to 1.

    Attributes:
        names: The classes.
        matrix: The confusion matrix: pixels by true class (rows) and predicted class.
        images: How many pictures were scored.
        loss: The validation loss, if training asked for it.
    """

    names: tuple[str, ...]
    matrix: np.ndarray
    images: int
    loss: float | None = None

    def __repr__(self) -> str:
        numbers = {"miou": self.miou, "pixel_accuracy": self.pixel_accuracy, "loss": self.loss}
        means = [f"{key}={value:.4f}" for key, value in numbers.items() if value is not None]
        each = [f"{name!r}: {iou and round(iou, 4)}" for name, iou in self.iou.items()]
        return f"Scores({', '.join(means)}, images={self.images}, iou={{{summarise(each, 8)}}})"

    @property
    def pixels(self) -> int:
        """The pixels that were scored."""
        return int(self.matrix.sum())

    @property
    def iou(self) -> dict[str, float | None]:
        """By class name. None for a class that is in neither the truth nor the prediction."""
        both = self.matrix.diagonal()
        return shares(self.names, both, self.matrix.sum(0) + self.matrix.sum(1) - both)

    @property
    def precision(self) -> dict[str, float | None]:
        """The share of each class's predicted pixels that are right. None if there are none."""
        return shares(self.names, self.matrix.diagonal(), self.matrix.sum(0))

    @property
    def recall(self) -> dict[str, float | None]:
        """The share of each class's labelled pixels that are found. None if there are none."""
        return shares(self.names, self.matrix.diagonal(), self.matrix.sum(1))

    @property
    def miou(self) -> float:
        """The mean over the classes that have an IoU."""
        known = [value for value in self.iou.values() if value is not None]
        return sum(known) / max(1, len(known))

    @property
    def pixel_accuracy(self) -> float:
        return int(self.matrix.trace()) / max(1, self.pixels)

    def to_json(self) -> dict[str, Any]:
        keys = "miou", "iou", "pixel_accuracy", "images", "pixels"
        return {key: getattr(self, key) for key in keys}

    def to_text(self) -> str:
        """A table of per-class IoU in per cent, with the means below it."""
        rows = [("".join(c if c.isprintable() else "?" for c in k), v) for k, v in self.iou.items()]
        rows += [("mean IoU", self.miou), ("pixel accuracy", self.pixel_accuracy)]
        width = max(len(name) for name, _ in rows)
        lines = [f"{name:<{width}}  {percent(value):>6}" for name, value in rows]
        lines.insert(-2, "-" * (width + 8))
        footer = f"{counted(self.images, 'image')}, {self.pixels:,} pixels scored"
        return "\n".join([f"{'class':<{width}}  {'IoU %':>6}", *lines, footer])


def shares(names: Sequence[str], parts: np.ndarray, wholes: np.ndarray) -> dict[str, float | None]:
    """Each name's part over its whole, or None if that is 0."""
    counts = zip(names, parts.tolist(), wholes.tolist(), strict=True)
    return {name: part / whole if whole else None for name, part, whole in counts}


def percent(value: float | None) -> str:
    """A score for people to read."""
    return "n/a" if value is None else f"{100 * value:.2f}"


class Bootstrap:
    """The mIoU under many random weightings of the pictures: a Bayesian bootstrap.

    A picture's weights follow from its index, so the draws of two models on one split are paired.

    Attributes:
        sums: Each class's weighted intersection and union in each draw. Those of shards add up.
    """

    def __init__(self, classes: int) -> None:
        self.sums = np.zeros((2, _DRAWS, classes), np.float32)

    def add(self, index: int, confusion: np.ndarray) -> None:
        """Counts one picture."""
        both = confusion.diagonal()
        self.add_counts(index, np.stack([both, confusion.sum(0) + confusion.sum(1) - both]))

    def add_counts(self, index: int, counts: np.ndarray) -> None:
        """The same, from each class's intersection (the first row) and union."""
        weights = np.random.default_rng(index).exponential(size=_DRAWS)
        present = np.flatnonzero(counts[1])
        self.sums[..., present] += weights[None, :, None] * counts[:, None, present]

    def draws(self) -> list[float]:
        """The mIoU of each draw, over the classes that have an IoU."""
        both, either = self.sums[..., self.sums[1, 0] > 0].astype(np.float64)
        return ((both / either).sum(1) / max(1, both.shape[1])).round(5).tolist()


def interval(draws: Sequence[float] | np.ndarray) -> tuple[float, float]:
    """The middle 95% of a bootstrap's draws."""
    low, high = np.quantile(draws, (0.025, 0.975))
    return float(low), float(high)


def leads_clearly(lead: float, draws: Sequence[float], others: Sequence[float]) -> bool:
    """Whether a `lead` in mIoU is at least `LEAST_LEAD`, and its 95% interval is above 0.

    If either model has no draws, the margin alone decides.
    """
    if lead < LEAST_LEAD:
        return False
    return not (draws and others) or interval(np.subtract(draws, others))[0] > 0
