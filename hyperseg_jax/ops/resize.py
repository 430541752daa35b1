"""Upsampling by two, and the step from logits to labels at any size."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Integer

from hyperseg_jax.ops.dispatch import dispatch
from hyperseg_jax.ops.native import bindings
from hyperseg_jax.ops.tracing import operation


@operation("upsample_nearest")
def upsample_nearest(x: Float[Array, "n h w c"]) -> Float[Array, "n 2*h 2*w c"]:
    """Repeats every pixel along both axes."""
    return x.repeat(2, axis=1).repeat(2, axis=2)


def upsample_bilinear(x: Float[Array, "n h w c"]) -> Float[Array, "n 2*h 2*w c"]:
    """Bilinear ×2 with half-pixel centres and clamped edges, as two weighted shifts an axis."""
    return dispatch(
        x, default=lambda x: _double(_double(x, 2), 1), native=bindings.upsample_bilinear
    )


def _double(x: Array, axis: int) -> Array:
    part = functools.partial(jax.lax.slice_in_dim, x, axis=axis)
    before = jnp.concatenate([part(0, 1), part(0, -1)], axis)
    after = jnp.concatenate([part(1, None), part(-1, None)], axis)
    pairs = jnp.stack([0.75 * x + 0.25 * before, 0.75 * x + 0.25 * after], axis + 1)
    return pairs.reshape(*x.shape[:axis], -1, *x.shape[axis + 1 :])


class Taps(NamedTuple):
    """A resize along one axis: output `i` is `weights[i] · input[first[i] : first[i] + 3]`.

    Positions outside the input stand for its edge.
    """

    first: Integer[ArrayLike, " out"]
    weights: Float[ArrayLike, "out 3"]


def bilinear_taps(size: int, factor: int, content: int, target: int) -> Taps:
    """Upsamples `size` pixels by `factor` (1 or 2), and resizes the first `content` to `target`.

    Both steps are bilinear, with half-pixel centres. Together they read at most three pixels.
    """
    low, fraction = _neighbours((np.arange(target) + 0.5) * content / target - 0.5, content)
    first, _ = _neighbours((low + 0.5) / factor - 0.5, size)
    weights, outputs = np.zeros((target, 3)), np.arange(target)
    for index, share in ((low, 1 - fraction), (np.minimum(low + 1, content - 1), fraction)):
        source, part = _neighbours((index + 0.5) / factor - 0.5, size)
        weights[outputs, source - first] += share * (1 - part)
        weights[outputs, source - first + 1] += share * part
    return Taps(first.astype(np.int32), weights.astype(np.float32))


def _neighbours(position: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The pixel at or before each position, and the distance from it."""
    clamped = np.clip(position, 0, size - 1)
    low = np.floor(clamped).astype(np.int64)
    return low, clamped - low


def label_dtype(classes: int) -> type[np.integer]:
    """The type of a label map: bytes where they are enough."""
    return np.uint8 if classes <= 256 else np.int32


def resize(x: Float[Array, "n h w c"], rows: Taps, cols: Taps) -> Float[Array, "n y x c"]:
    """Applies the taps of each axis."""
    return _resample(_resample(x, rows, 1), cols, 2)


def resize_argmax(logits: Float[Array, "n h w c"], rows: Taps, cols: Taps) -> Array:
    """The largest class at each pixel of the resized logits."""

    def plain(logits: Array, rows: Taps, cols: Taps) -> Array:
        return _argmax(resize(logits, rows, cols))

    native = functools.partial(bindings.resize_argmax, dtype=label_dtype(logits.shape[-1]))
    return dispatch(logits, *jax.tree.map(jnp.asarray, (rows, cols)), default=plain, native=native)


def upsample_argmax(logits: Float[Array, "n h w c"], factor: int) -> Array:
    """`resize_argmax` for a bilinear upsampling by 1 or 2."""

    def plain(logits: Array) -> Array:
        return _argmax(upsample_bilinear(logits) if factor == 2 else logits)

    def native(build: str, logits: Array) -> Array:
        rows, cols = (bilinear_taps(n, factor, n * factor, n * factor) for n in logits.shape[1:3])
        return bindings.resize_argmax(
            build, logits, rows, cols, dtype=label_dtype(logits.shape[-1])
        )

    return dispatch(logits, default=plain, native=native)


def _argmax(logits: Array) -> Array:
    return logits.argmax(-1).astype(label_dtype(logits.shape[-1]))


def _resample(x: Array, taps: Taps, axis: int) -> Array:
    first, weights = jnp.asarray(taps.first), jnp.asarray(taps.weights, x.dtype)
    others = [i for i in range(x.ndim) if i != axis]
    total = jnp.zeros((), x.dtype)
    for i in range(3):
        weight = jnp.expand_dims(weights[:, i], others)
        # A NaN reaches only the outputs that it has a share in.
        total += jnp.where(weight == 0, 0, weight * x.take(first + i, axis, mode="clip"))
    return total
