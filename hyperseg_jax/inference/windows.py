"""Blended sliding windows, for images far larger than the network's input."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from hyperseg_jax.inference.fitting import Size
from hyperseg_jax.inference.rendering import Region

OVERLAP = 0.25
Tiles = Iterable[tuple[Region, np.ndarray]]


def slide(
    image: np.ndarray, window: Size, classes: int, probabilities: Callable[[np.ndarray], Tiles]
) -> Iterator[tuple[Region, np.ndarray]]:
    """Part by part, the image's class probabilities, from those of its overlapping windows.

    A window counts less towards its edges. Only one row of windows is held at a time.
    """
    height, width = min(window[0], image.shape[0]), min(window[1], image.shape[1])
    tops, row_weights = _layout(image.shape[0], height)
    lefts, column_weights = _layout(image.shape[1], width)
    band = np.zeros((height, image.shape[1], classes), np.float32)  # Row y is at y % height.
    for top, following, down in zip(tops, [*tops[1:], len(image)], row_weights, strict=True):
        for left, across in zip(lefts, column_weights, strict=True):
            for (ys, xs), tile in probabilities(image[top : top + height, left : left + width]):
                weighted = tile * np.outer(down[ys], across[xs])[..., None]
                for y, row in enumerate(weighted, top + ys.start):
                    band[y % height, left + xs.start : left + xs.stop] += row
        for y in range(top, following):
            yield (slice(y, y + 1), slice(None)), band[y % height][None].copy()
            band[y % height] = 0


def _layout(length: int, side: int) -> tuple[list[int], list[np.ndarray]]:
    """Along one axis: where the windows start, and their weights, which add up to 1 everywhere."""
    count = 1 + math.ceil((length - side) / max(1, int(side * (1 - OVERLAP))))
    starts = np.linspace(0, length - side, count).round().astype(int).tolist()
    tent = np.minimum(np.arange(1, side + 1), np.arange(side, 0, -1)).astype(np.float32)
    total = np.zeros(length, np.float32)
    for start in starts:
        total[start : start + side] += tent
    return starts, [tent / total[start : start + side] for start in starts]
