"""Blended sliding windows, for images far larger than the network's input."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from hyperseg_jax.inference.fitting import Size
from hyperseg_jax.inference.rendering import Region, Tiles

OVERLAP = 0.25


class Rows(Protocol):
    """An HxWx3 image that is asked for a few rows at a time: an array, or a file's."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: slice, /) -> np.ndarray: ...


def slide(
    image: Rows, window: Size, classes: int, probabilities: Callable[[np.ndarray], Tiles]
) -> Iterator[tuple[Region, np.ndarray]]:
    """In reading order, the image's class probabilities, from those of its overlapping windows.

    A window counts less towards its edges. Of the image's whole width, only the rows in which two
    rows of windows overlap are held.
    """
    height, width = min(window[0], image.shape[0]), min(window[1], image.shape[1])
    rows, columns = layout(image.shape[0], height), layout(image.shape[1], width)
    shared = height - min(own.stop - own.start for own, _ in rows)
    above = np.zeros((shared, image.shape[1], classes), np.float32)
    for ys, down in rows:
        strip, done = image[ys.start : ys.start + height], ys.stop - ys.start
        beside = np.zeros((height, 0, classes), np.float32)
        for xs, across in columns:
            sums, known = np.zeros((height, width, classes), np.float32), beside.shape[1]
            sums[:, :known] = beside
            sums[:shared, known:] = above[:, xs.start + known : xs.start + width]
            for (y, x), tile in probabilities(strip[:, xs.start : xs.start + width]):
                sums[y, x] += tile * np.outer(down[y], across[x])[..., None]
            final, beside = np.split(sums, [xs.stop - xs.start], axis=1)
            above[: height - done, xs], above[height - done :, xs] = final[done:], 0
            yield (ys, xs), final[:done]


def layout(length: int, side: int) -> list[tuple[slice, np.ndarray]]:
    """For each window along one axis: its part up to the next one's start, and its weights.

    The weights add up to 1 everywhere.
    """
    count = 1 + math.ceil((length - side) / max(1, int(side * (1 - OVERLAP))))
    starts = np.linspace(0, length - side, count).round().astype(int).tolist()
    tent = np.minimum(np.arange(1, side + 1), np.arange(side, 0, -1)).astype(np.float32)
    total = np.zeros(length, np.float32)
    for start in starts:
        total[start : start + side] += tent
    parts = itertools.pairwise([*starts, length])
    return [(slice(start, stop), tent / total[start : start + side]) for start, stop in parts]
