"""The scores of single pictures, and boundary IoU (Cheng et al., CVPR 2021)."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hyperseg_jax.evaluation.metrics import Bootstrap, Scores, shares

BAND = 0.02  # A boundary's width, as a share of the picture's diagonal.


class PictureScores(NamedTuple):
    """One picture's confusion matrix, as the cells that are not 0.

    Attributes:
        number: Its index in the split.
        name: Its name.
        size: Its labels' height and width.
        cells: Three rows: the true class, the predicted class and the pixels.
    """

    number: int
    name: str
    size: tuple[int, int]
    cells: np.ndarray

    @property
    def pixels(self) -> int:
        return int(self.cells[2].sum())

    @property
    def pixel_accuracy(self) -> float | None:
        true, predicted, pixels = self.cells
        return int(pixels[true == predicted].sum()) / self.pixels if self.pixels else None

    @property
    def miou(self) -> float | None:
        """Over the classes in its labels or its prediction. None if nothing is labelled."""
        both, either = self.overlaps()
        return float(np.mean(both[either > 0] / either[either > 0])) if self.pixels else None

    def overlaps(self, classes: int = 0) -> np.ndarray:
        """Two rows: each class's intersection and union."""
        true, predicted, pixels = self.cells
        length = max(classes, int(self.cells[:2].max(initial=0)) + 1)
        return _overlaps(true, predicted, pixels, pixels, length)

    def to_json(self, names: Sequence[str]) -> dict[str, Any]:
        iou = shares(names, *self.overlaps(len(names)))
        numbers = {key: getattr(self, key) for key in ("name", "miou", "pixel_accuracy", "pixels")}
        return numbers | {"iou": {name: x for name, x in iou.items() if x is not None}}


def score_picture(
    number: int, name: str, truth: np.ndarray, prediction: np.ndarray, classes: int
) -> tuple[PictureScores, np.ndarray]:
    """Its scores, and the intersection and union of each class's boundaries.

    Pixels are counted in runs, which are far fewer. Ignored pixels are cut out of both maps.
    """
    kind = np.min_scalar_type(-classes)
    ignored = -((truth < 0) | (truth >= classes)).astype(kind)
    maps = [x.astype(kind) | ignored for x in (truth, prediction)]  # -1 has every bit set.
    width = max(1, round(BAND * math.hypot(*truth.shape)))
    (true, predicted, *bands), lengths = _runs(*maps, *(boundary(x, width) for x in maps))
    kept = true >= 0
    true, predicted, lengths = true[kept].astype(np.int64), predicted[kept], lengths[kept]
    codes = np.flatnonzero(pixels := np.bincount(true * classes + predicted, lengths))
    cells = np.stack([*np.divmod(codes, classes), pixels[codes].astype(np.int64)])
    edges = _overlaps(true, predicted, lengths * bands[0][kept], lengths * bands[1][kept], classes)
    return PictureScores(number, name, (truth.shape[0], truth.shape[1]), cells), edges


def boundary(labels: np.ndarray, width: int) -> np.ndarray:
    """The pixels within `width` rows and columns of another class, or of the picture's edge."""
    band, side = np.ones(labels.shape, bool), 2 * width
    if min(labels.shape) > side:
        corner = labels[:-1, :-1]
        mixed = (corner != labels[1:, :-1]) | (corner != labels[:-1, 1:])
        mixed |= corner != labels[1:, 1:]
        band[width:-width, width:-width] = _any_within(_any_within(mixed, side).T, side).T
    return band


def _any_within(flags: np.ndarray, length: int) -> np.ndarray:
    """Over every `length` consecutive rows, by doubling."""
    covered = 1
    while covered < length:
        step = min(covered, length - covered)
        flags, covered = flags[step:] | flags[:-step], covered + step
    return flags


def _runs(*maps: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The maps' values in each stretch of pixels over which none changes, and its length."""
    flat = [x.ravel() for x in maps]
    changes = functools.reduce(np.logical_or, (x[1:] != x[:-1] for x in flat))
    starts = np.concatenate([[0], np.flatnonzero(changes) + 1])
    return [x[starts] for x in flat], np.diff(starts, append=len(flat[0]))


def _overlaps(
    true: np.ndarray, predicted: np.ndarray, in_truth: np.ndarray, found: np.ndarray, classes: int
) -> np.ndarray:
    both = np.bincount(true, np.minimum(in_truth, found) * (true == predicted), classes)
    either = np.bincount(true, in_truth, classes) + np.bincount(predicted, found, classes) - both
    return np.stack([both, either]).astype(np.int64)


@dataclasses.dataclass
class SplitScores:
    """Adds up one model's pictures."""

    names: tuple[str, ...]
    pictures: list[PictureScores] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        classes = len(self.names)
        self.bootstrap, self.images = Bootstrap(classes), 0
        self.matrix = np.zeros((classes, classes), np.int64)
        self._edges = np.zeros((2, classes), np.int64)

    def add(self, picture: PictureScores, edges: np.ndarray) -> None:
        """Takes what `score_picture` gives."""
        self.pictures.append(picture)
        self.images += 1
        self.bootstrap.add_counts(picture.number, picture.overlaps(len(self.names)))
        self.matrix[*picture.cells[:2]] += picture.cells[2]
        self._edges += edges

    @property
    def scores(self) -> Scores:
        return Scores(self.names, self.matrix, self.images)

    @property
    def boundary_iou(self) -> dict[str, float | None]:
        return shares(self.names, *self._edges)

    @property
    def examples(self) -> np.ndarray:
        """How many pictures are labelled with each class."""
        counts = np.zeros(len(self.names), np.int64)
        for picture in self.pictures:
            counts[picture.cells[0]] += 1  # A repeated index counts once.
        return counts
