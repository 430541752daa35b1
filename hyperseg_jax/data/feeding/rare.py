"""Finds pixels of rare classes, to place crops on."""

from collections.abc import Callable, Sequence

import numpy as np

Spot = tuple[float, float]
"""A place in a picture, as shares of its height and width."""

_TRIES = 8
_PREFERENCE = 0.5  # A class with a hundredth of the pixels is drawn ten times as often.


def _draw_class(class_pixels: Sequence[int], rng: np.random.Generator) -> int:
    """One of the classes that have pixels."""
    pixels = np.asarray(class_pixels, float)
    odds = np.where(pixels > 0, np.maximum(pixels, 1) ** -_PREFERENCE, 0)
    return int(rng.choice(len(odds), p=odds / odds.sum()))


def find_spot(
    label_of: Callable[[int], np.ndarray],
    first: int,
    count: int,
    class_pixels: Sequence[int],
    rng: np.random.Generator,
) -> tuple[int, Spot | None]:
    """A picture's index and a pixel of a drawn class in it. Failing that, `first` and None.

    After picture `first`, a few others of the `count` are tried.
    """
    wanted = _draw_class(class_pixels, rng)
    for index in (first, *rng.integers(count, size=_TRIES - 1).tolist()):
        matches = label_of(index) == wanted
        if len(rows := np.flatnonzero(matches.any(axis=1))):
            counts = np.count_nonzero(matches[rows], axis=1)
            y = rng.choice(rows, p=counts / counts.sum())
            x = rng.choice(np.flatnonzero(matches[y]))
            return index, ((y + 0.5) / matches.shape[0], (x + 0.5) / matches.shape[1])
    return first, None


def start_around(share: float, side: int, crop: int, rng: np.random.Generator) -> int:
    """Along one axis, where a crop starts that holds the place at `share` of `side`."""
    return int(np.clip(share * side - rng.uniform(0.15, 0.85) * crop, 0, max(0, side - crop)))
