"""Pooling, pyramid pooling, and the other operations between layers that have no weights."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hyperseg_jax.ops.tracing import operation


@operation("concatenate")
def concatenate(*parts: Array) -> Array:
    """Joins channels."""
    return jnp.concatenate(parts, -1)


@operation("add_relu")
def add_relu(x: Array, y: Array) -> Array:
    return jax.nn.relu(x + y)


@operation("max_pool")
def max_pool(x: Array) -> Array:
    """3×3, at stride 2, with one pixel of padding."""
    padding = (0, 0), (1, 1), (1, 1), (0, 0)
    return jax.lax.reduce_window(x, -jnp.inf, jax.lax.max, (1, 3, 3, 1), (1, 2, 2, 1), padding)


def cell_means(x: Array, grid: int) -> Array:
    """The mean of each of `grid` × `grid` equal cells."""
    n, rows, cols, channels = x.shape
    return x.reshape(n, grid, rows // grid, grid, cols // grid, channels).mean((2, 4))


@operation("average_cells")
def average_cells(x: Array, grid: int) -> Array:
    """Replaces every pixel with the mean of its cell."""
    return cell_means(x, grid).repeat(x.shape[1] // grid, 1).repeat(x.shape[2] // grid, 2)


@operation("pool_to_bins")
def pool_to_bins(x: Array, bins: int) -> Array:
    """Adaptive average pooling to `bins` × `bins`."""
    return _mix(x, *(pooling_matrix(side, bins) for side in x.shape[1:3]))


@operation("resize_like")
def resize_like(x: Array, like: Array) -> Array:
    """Bilinear resizing to the height and width of `like`."""
    return _mix(x, *map(bilinear_matrix, x.shape[1:3], like.shape[1:3]))


def _mix(x: Array, rows: np.ndarray, cols: np.ndarray) -> Array:
    return jnp.einsum("nhwc,yh,xw->nyxc", x, rows.astype(x.dtype), cols.astype(x.dtype))


@operation("mapper_input")
def mapper_input(signal: Array, start: int, width: int, groups: int, bias: bool) -> Array:
    """A mapper's slice of the signal. A bias is one more input of each group, which is 1."""
    part = signal[..., start : start + width]
    if not bias:
        return part
    grouped = part.reshape(*part.shape[:3], groups, width // groups)
    ones = jnp.ones((*grouped.shape[:4], 1), signal.dtype)
    return jnp.concatenate([grouped, ones], -1).reshape(*part.shape[:3], -1)


def pooling_matrix(size: int, bins: int) -> np.ndarray:
    """(bins, size): PyTorch's adaptive average pooling, whose windows may overlap."""
    pixels, edges = np.arange(size), np.arange(bins + 1)[:, None] * size / bins
    inside = (pixels >= np.floor(edges[:-1])) & (pixels < np.ceil(edges[1:]))
    return inside / inside.sum(1, keepdims=True)


def bilinear_matrix(bins: int, size: int) -> np.ndarray:
    """(size, bins): bilinear resizing with half-pixel centres."""
    centres = np.clip((np.arange(size)[:, None] + 0.5) * bins / size - 0.5, 0, bins - 1)
    return np.maximum(0, 1 - np.abs(centres - np.arange(bins)))
