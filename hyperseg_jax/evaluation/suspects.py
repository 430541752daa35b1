"""Ranks pictures by how likely their labels are wrong, from a model's logits.

A region counts by how far the model prefers another class to its label, and by the logarithm of
its area. What the same confusion reaches in other pictures is subtracted, since that is the
model's weakness. A mask is out of place if moving it agrees better with the prediction.
"""

import collections
import csv
import functools
import io
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from hyperseg_jax.evaluation.sampling import spread
from hyperseg_jax.inference.sizes import Size
from hyperseg_jax.results.regions import as_text

Box = tuple[int, int, int, int]  # Left, top, right and bottom, in pixels. The last two are outside.
_POINTS = 20_000  # Of a picture, that are looked at.
_MARGIN = 8.0  # A lead in logits counts up to this.
_KEPT = 16  # Of a picture's confusions, the strongest.
_USUAL = 0.2  # What this share of the pictures reaches is usual.
_FARTHEST = 0.08  # The longest shift, as a share of the longer side.
_OUTLINES_MET = 0.125  # A move counts fully if this much more of the outlines then meets.
_SHIFT_WEIGHT = 100.0  # Brings shifts to the scale of regions.
_LIKELY = 25.0  # The evidence for a suspicion of 0.5.


class Disagreement(NamedTuple):
    """A region that has one class in the labels and another in the prediction."""

    evidence: float
    box: Box


class Evidence(NamedTuple):
    """What one picture shows.

    Attributes:
        number: Its index in the split.
        name: Its name.
        size: Its labels' height and width.
        regions: The strongest region of each labelled and predicted class.
        shift: The move to the right and down, in pixels, that fits the mask best.
        shift_gain: The pixels that the move puts right, for each pixel of the mask's outlines.
    """

    number: int
    name: str
    size: Size
    regions: dict[tuple[int, int], Disagreement]
    shift: tuple[int, int] = (0, 0)
    shift_gain: float = 0.0


class Suspect(NamedTuple):
    """A picture's likeliest label error.

    `suspicion` is from 0 to 1, and is no probability. `kind` is "region", "swap", "shift", or ""
    if there is nothing to suspect. The first two have `classes`: the labelled and the likely one.
    """

    number: int
    name: str
    suspicion: float = 0.0
    kind: str = ""
    box: Box = (0, 0, 0, 0)
    classes: tuple[int, int] | None = None
    shift: tuple[int, int] | None = None

    @property
    def is_likely(self) -> bool:
        return self.suspicion >= 0.5

    def describe(self, names: Sequence[str]) -> str:
        if self.shift:
            moves = zip(self.shift, (("left", "right"), ("up", "down")), strict=True)
            way = " and ".join(f"{abs(x)} pixels {words[x > 0]}" for x, words in moves if x)
            return f"The mask fits better about {way}."
        if not self.classes:
            return ""
        labelled, likely = (f"“{names[index]}”" for index in self.classes)
        if self.kind == "swap":
            return f"{labelled} and {likely} may be swapped."
        return f"Labelled {labelled}, but likely {likely}."


def grid(size: Size) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the columns at which `examine` needs the logits."""
    step = math.ceil(math.sqrt(size[0] * size[1] / _POINTS))
    return spread(-(-size[0] // step), size[0]), spread(-(-size[1] // step), size[1])


def examine(number: int, name: str, truth: np.ndarray, logits: np.ndarray) -> Evidence:
    """`logits` are those on the `grid`. Log-probabilities do as well."""
    size, classes = (truth.shape[0], truth.shape[1]), logits.shape[-1]
    rows, cols = grid(size)
    labels = truth.take(rows, 0).take(cols, 1).astype(np.int32)
    labels[labels >= classes] = -1
    predicted = logits.argmax(-1).astype(np.int32)
    regions = _disagreements(labels, predicted, logits, size)
    (down, across), gain = _best_shift(labels, predicted)
    shift = round(across * size[1] / len(cols)), round(down * size[0] / len(rows))
    return Evidence(number, name, size, regions, shift, gain)


def _interior(values: np.ndarray) -> np.ndarray:
    """Where a 2×2 block is of one value. Regions no longer touch, and slivers vanish."""
    corner = values[:-1, :-1]
    return (corner == values[1:, :-1]) & (corner == values[:-1, 1:]) & (corner == values[1:, 1:])


def _disagreements(
    labels: np.ndarray, predicted: np.ndarray, logits: np.ndarray, size: Size
) -> dict[tuple[int, int], Disagreement]:
    if min(labels.shape) < 2:
        return {}
    inside, known, agrees = _interior(predicted), labels >= 0, labels == predicted
    wrong = inside & _interior(labels) & (known & ~agrees)[:-1, :-1]
    numbered, count = ndimage.label(wrong)
    if not count:
        return {}
    ys, xs = np.nonzero(wrong)
    owners, ours, theirs = numbered[ys, xs] - 1, predicted[ys, xs], labels[ys, xs]
    margins = np.nan_to_num(logits[ys, xs, ours] - logits[ys, xs, theirs]).clip(0, _MARGIN)
    areas, firsts = np.bincount(owners), np.unique(owners, return_index=True)[1]
    # A predicted object that is partly labelled so has more likely spilled over than been missed.
    objects = ndimage.label(inside)[0]
    backed, whole = (np.bincount(objects.ravel(), x[:-1, :-1].ravel()) for x in (agrees, known))
    own = objects[ys[firsts], xs[firsts]]
    evidence = (
        np.bincount(owners, margins) / areas * np.log(areas) * (1 - backed[own] / whole[own] / 2)
    )
    places = ndimage.find_objects(numbered)
    found: dict[tuple[int, int], Disagreement] = {}
    for index in np.argsort(-evidence, kind="stable")[: np.count_nonzero(evidence)].tolist():
        pair = int(theirs[firsts[index]]), int(ours[firsts[index]])
        if pair not in found and len(found) < _KEPT:
            found[pair] = Disagreement(
                float(evidence[index]), _box(places[index], labels.shape, size)
            )
    return found


def _box(place: tuple[slice, slice], shape: Sequence[int], size: Size) -> Box:
    (top, bottom), (left, right) = (
        (part.start * side // points, -(-(part.stop + 1) * side // points))
        for part, points, side in zip(place, shape, size, strict=True)
    )
    return left, top, right, bottom


def _best_shift(labels: np.ndarray, predicted: np.ndarray) -> tuple[tuple[int, int], float]:
    """Climbs from no move to the one, down and across, with the fewest errors in the middle."""
    reach = min(round(_FARTHEST * max(labels.shape)), min(labels.shape) // 4)
    if not reach:
        return (0, 0), 0.0
    height, width = (side - 2 * reach for side in labels.shape)
    middle = labels[reach:-reach, reach:-reach]

    def under(move: tuple[int, int]) -> np.ndarray:
        top, left = reach + move[0], reach + move[1]
        return predicted[top : top + height, left : left + width]

    @functools.cache
    def hits(move: tuple[int, int]) -> int:
        return int(np.count_nonzero(middle == under(move)))

    best = 0, 0
    for step in sorted({max(1, reach // 4), 1}, reverse=True):
        while True:
            downs, acrosses = ((x, x - step, x + step) for x in best)
            around = itertools.product(downs, acrosses)
            move = max((m for m in around if max(map(abs, m)) <= reach), key=hits)
            if move == best:
                break
            best = move
    return best, 0.0 if best == (0, 0) else _shift_gain(middle, under((0, 0)), under(best))


def _shift_gain(labels: np.ndarray, before: np.ndarray, after: np.ndarray) -> float:
    """A model that draws one class too large gains from a move too, and that must not count.

    So the best class counts no more than all others, and the outlines must come to meet.
    """
    known, outline = labels >= 0, ~_interior(labels)
    by_class = np.bincount(labels[known], ((labels == after) * 1 - (labels == before))[known])
    pixels = min(by_class.sum(), 2 * (by_class.sum() - by_class.max()))
    met = (_interior(before) * 1 - _interior(after))[outline].sum() / max(outline.sum(), 1)
    length = max(int(np.count_nonzero(outline & known[:-1, :-1])), sum(labels.shape))
    return float(max(pixels, 0) / length * np.clip(met / _OUTLINES_MET, 0, 1))


def rank_suspects(pictures: Sequence[Evidence]) -> list[Suspect]:
    """Every picture, the likeliest to have a wrong label first."""
    reached = collections.defaultdict(list)
    for picture in pictures:
        for pair, region in picture.regions.items():
            reached[pair].append(region.evidence)
    place = math.ceil(_USUAL * len(pictures))
    usual = {pair: sorted(x)[-place - 1] if len(x) > place else 0.0 for pair, x in reached.items()}
    return sorted((_suspect(picture, usual) for picture in pictures), key=lambda x: -x.suspicion)


def _suspect(picture: Evidence, usual: dict[tuple[int, int], float]) -> Suspect:
    excess = {pair: max(0, x.evidence - usual[pair]) for pair, x in picture.regions.items()}
    both = {pair: x + min(x, excess.get(pair[::-1], 0)) for pair, x in excess.items()}
    pair = max(both, key=both.__getitem__, default=None)
    region, shift = both[pair] if pair else 0, _SHIFT_WEIGHT * picture.shift_gain
    evidence = max(region, shift)
    found = Suspect(picture.number, picture.name, evidence / (evidence + _LIKELY))
    if shift > region:
        return found._replace(kind="shift", box=(0, 0, *picture.size[::-1]), shift=picture.shift)
    if not (pair and region):
        return found
    kind = "swap" if excess.get(pair[::-1], 0) > _LIKELY / 2 else "region"
    return found._replace(kind=kind, box=picture.regions[pair].box, classes=pair)


def suspects_csv(suspects: Sequence[Suspect], names: Sequence[str]) -> str:
    """A row for each picture. Cells that do not apply to its `kind` are empty."""
    writer = csv.writer(table := io.StringIO(), lineterminator="\n")
    places = "left", "top", "right", "bottom", "move_right", "move_down"
    writer.writerow(["picture", "suspicion", "kind", "labelled_as", "likely_class", *places])
    for x in suspects:
        classes = [as_text(names[index]) for index in x.classes] if x.classes else [""] * 2
        numbers = [*(x.box if x.kind else [""] * 4), *(x.shift or [""] * 2)]
        writer.writerow([as_text(x.name), f"{x.suspicion:.4f}", x.kind, *classes, *numbers])
    return table.getvalue()
