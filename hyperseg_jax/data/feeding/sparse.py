"""Crops of sparse labels: where they lie, and the labels that resampling would step over.

A nearest-neighbour resize or rotation asks each new pixel where it comes from, so most clicks are
never asked for. Here each labelled pixel is also sent forward to where it goes.
"""

from collections.abc import Sequence

import numpy as np

from hyperseg_jax.data.feeding.kernel import CropPlan
from hyperseg_jax.data.sample import IGNORE
from hyperseg_jax.media.drawing import Colour, overlay

_CELLS = 16
_MARKS_ACROSS = 120


def labelled_spot(label: np.ndarray, rng: np.random.Generator) -> tuple[float, float] | None:
    """A labelled pixel, as shares of the height and width. None if there is none.

    First a cell of a coarse grid is drawn, so that a polygon does not crowd out a lone click.
    """
    rows, columns = (np.unique(np.arange(_CELLS + 1) * side // _CELLS) for side in label.shape)
    bands = np.stack([band.max(axis=0) for band in np.split(label, rows[1:-1])])
    cells = np.argwhere(np.maximum.reduceat(bands, columns[:-1], axis=1) >= 0)
    if not len(cells):
        return None
    i, j = rng.choice(cells)
    y, x = rng.choice(np.argwhere(label[rows[i] : rows[i + 1], columns[j] : columns[j + 1]] >= 0))
    return (rows[i] + y + 0.5) / label.shape[0], (columns[j] + x + 0.5) / label.shape[1]


def resize_sparse(label: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """A nearest-neighbour resize that drops no label, unless two fall on one pixel."""
    rows, columns = (
        (2 * np.arange(new) + 1) * old // (2 * new)
        for old, new in zip(label.shape, size, strict=True)
    )
    nearest = label[np.ix_(rows, columns)]
    return np.where(nearest >= 0, nearest, _gathered(label, size, (0, 0, *size)))


def marks_overlay(image: np.ndarray, label: np.ndarray, palette: Sequence[Colour]) -> np.ndarray:
    """An `overlay` in which a click or a line shows: it gets an opaque margin with a white rim."""
    from scipy import ndimage

    width = 2 * max(2, max(label.shape) // _MARKS_ACROSS) + 1
    is_area = ndimage.uniform_filter((label >= 0).astype(np.float32), width) > 0.5
    marks = np.where(ndimage.maximum_filter(is_area, width), IGNORE, label)
    grown = np.where(marks >= 0, marks, ndimage.maximum_filter(marks, width))
    shown = overlay(overlay(image, label, palette), grown, palette, opacity=1).copy()
    shown[ndimage.maximum_filter(grown >= 0, width // 4 * 2 + 1) & (grown < 0)] = 255
    return shown


def restore_labels(crop_label: np.ndarray, label: np.ndarray, plan: CropPlan) -> None:
    """Gives the unlabelled pixels of a rendered crop any label that falls on them."""
    down, across, height, width = plan.placed
    shown = crop_label[down : down + height, across : across + width]
    shown = shown[:, ::-1] if plan.flips else shown
    if shown.min() >= 0:
        return
    found = _gathered(label, plan.scaled, plan.region)
    if plan.matrix:
        found = _rotated(found, plan.matrix, (height, width))
    np.copyto(shown, found, where=shown < 0)


def _gathered(
    label: np.ndarray, size: tuple[int, int], region: tuple[int, int, int, int]
) -> np.ndarray:
    """`region` of the label at `size`. A pixel has the highest class of those that it covers."""
    rows = _first_covered(region[0], region[2], label.shape[0], size[0])
    columns = _first_covered(region[1], region[3], label.shape[1], size[1])
    part = label[rows[0] : rows[-1], columns[0] : columns[-1]]
    return _pooled(_pooled(part, rows - rows[0], axis=0), columns - columns[0], axis=1)


def _first_covered(start: int, count: int, old: int, new: int) -> np.ndarray:
    """For `count` new pixels, the first old one that each covers; and then where the last ends."""
    places = np.arange(start, start + count + 1)
    if new < old:  # Those whose centres it holds.
        return (2 * places * old + new - 1) // (2 * new)
    nearest = (2 * places[:-1] + 1) * old // (2 * new)
    return np.append(nearest, nearest[-1] + 1)


def _pooled(label: np.ndarray, bounds: np.ndarray, axis: int) -> np.ndarray:
    """As `np.maximum.reduceat`, which is many times slower on such short stretches."""
    firsts = bounds[:-1]
    lasts = np.maximum(firsts, bounds[1:] - 1)
    pooled = label.take(firsts, axis)
    for offset in range(1, (lasts - firsts).max() + 1):
        np.maximum(pooled, label.take(np.minimum(firsts + offset, lasts), axis), out=pooled)
    return pooled


def _rotated(label: np.ndarray, matrix: tuple[float, ...], size: tuple[int, int]) -> np.ndarray:
    """Each labelled pixel at its place in a window of `size`, which `matrix` maps to `label`."""
    rows, columns = np.nonzero(label >= 0)
    u, v = columns + 0.5 - matrix[2], rows + 0.5 - matrix[5]
    x = np.floor(matrix[0] * u + matrix[3] * v).astype(int)
    y = np.floor(matrix[1] * u + matrix[4] * v).astype(int)
    inside = (x >= 0) & (x < size[1]) & (y >= 0) & (y < size[0])
    turned = np.full(size, IGNORE, label.dtype)
    np.maximum.at(turned, (y[inside], x[inside]), label[rows[inside], columns[inside]])
    return turned
