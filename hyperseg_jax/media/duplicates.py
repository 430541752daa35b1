"""Tells copies of a picture by its thumbnail, and masks and blank frames from photographs."""

import numpy as np
from PIL import Image

SIDE, _COARSE = 48, 6
_NOISE = 2  # Grey levels that compression alone may move a thumbnail's pixel by.


def thumbnail(image: np.ndarray) -> np.ndarray:
    """`SIDE`×`SIDE` grey levels."""
    return np.asarray(
        Image.fromarray(image).convert("L").resize((SIDE, SIDE), Image.Resampling.BILINEAR)
    )


def is_drawing(image: np.ndarray) -> bool:
    """Whether it has a few colours in flat areas, as a mask or a blank frame has."""
    few_colours = Image.fromarray(image).getcolors(256) is not None
    return few_colours and bool((image[:, 1:] == image[:, :-1]).mean() > 0.9)


class NearDuplicates:
    """A set of grey thumbnails, with an approximate `in`.

    Two match if their largest absolute difference (the L∞ distance) is within `tolerance` of the
    range of grey levels. Unlike a mean, that tells a fixed camera's frames apart as soon as
    something moves in them.
    """

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._thumbnails: list[np.ndarray] = []
        self._coarse = np.empty((16, _COARSE**2), np.float32)

    def add(self, small: np.ndarray) -> None:
        if len(self._thumbnails) == len(self._coarse):
            self._coarse = np.concatenate([self._coarse, self._coarse])
        self._coarse[len(self._thumbnails)] = _cell_means(small)
        self._thumbnails.append(small)

    def __contains__(self, small: np.ndarray) -> bool:
        limit = _NOISE + self._tolerance * float(np.ptp(small))
        # Means differ by no more than their pixels do, so this passes over no match.
        gaps = np.abs(self._coarse[: len(self._thumbnails)] - _cell_means(small)).max(axis=1)
        close = (self._thumbnails[i] for i in np.flatnonzero(gaps <= limit))
        return any(np.abs(other.astype(np.int16) - small).max() <= limit for other in close)


def _cell_means(small: np.ndarray) -> np.ndarray:
    return small.reshape(_COARSE, -1, _COARSE, SIDE // _COARSE).mean((1, 3)).ravel()
