"""The pooling and resizing of a pyramid pooling module, as matrices that act on one axis."""

import numpy as np


def pooling_matrix(size: int, bins: int) -> np.ndarray:
    """(bins, size): PyTorch's adaptive average pooling, whose windows may overlap."""
    pixels, edges = np.arange(size), np.arange(bins + 1)[:, None] * size / bins
    inside = (pixels >= np.floor(edges[:-1])) & (pixels < np.ceil(edges[1:]))
    return inside / inside.sum(1, keepdims=True)


def bilinear_matrix(bins: int, size: int) -> np.ndarray:
    """(size, bins): bilinear resizing with half-pixel centres."""
    centres = np.clip((np.arange(size)[:, None] + 0.5) * bins / size - 0.5, 0, bins - 1)
    return np.maximum(0, 1 - np.abs(centres - np.arange(bins)))
