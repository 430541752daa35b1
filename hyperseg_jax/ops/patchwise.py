"""Dynamic patch-wise convolution: every cell of a grid over the image has its own weights."""

import functools
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.ops.conv import grouped_matmul, pointwise_conv, shifted_depthwise, xla_conv
from hyperseg_jax.ops.dispatch import dispatch
from hyperseg_jax.ops.native import bindings

Patches = Float[Array, "n rows cols ph pw c"]
PatchWeights = Float[Array, "n rows cols k k i o"]


def patchwise_conv(x: Float[Array, "n h w c"], weights: PatchWeights) -> Float[Array, "n h w o"]:
    """Convolves each patch of `x` with its own HWIO kernel, in `c / i` groups.

    A patch reads its neighbours' pixels where the kernel overhangs it. The image is reflected at
    its border.
    """
    _check(x.shape, weights.shape)
    patches = split_patches(x, weights.shape[1:3], halo=weights.shape[3] // 2)
    return join_patches(conv_patches(patches, weights))


def conv_patches(patches: Patches, weights: PatchWeights) -> Array:
    """Convolves patches that are already cut. They lose their halo."""
    size, _, inputs, outputs = weights.shape[3:]
    channels = patches.shape[-1]
    if size == 1 and inputs == channels:
        return pointwise_conv(patches, weights[:, :, :, 0, 0])
    if inputs == 1 and outputs == channels:
        native = functools.partial(bindings.depthwise_conv, stride=1, padding=(0, 0))
        return dispatch(
            patches,
            weights,
            default=_over_grid(shifted_depthwise),
            native=native if bindings.has_depthwise(size, 1, (0, 0)) else None,
        )
    return dispatch(patches, weights, default=_over_grid(xla_conv), cpu=_as_gemm)


def _as_gemm(patches: Patches, weights: PatchWeights) -> Array:
    """By im2col. XLA would make a group of each patch, and a CPU is very slow with those."""
    size, _, inputs, outputs = weights.shape[3:]
    height, width = (side - size + 1 for side in patches.shape[3:5])
    taps = [patches[..., i : i + height, j : j + width, :] for i, j in np.ndindex(size, size)]
    by_group = jnp.stack([tap.reshape(*tap.shape[:-1], -1, inputs) for tap in taps], -2)
    windows = by_group.reshape(*by_group.shape[:5], -1)
    matrices = weights.reshape(*weights.shape[:3], -1, outputs)
    plain = jax.vmap(jax.vmap(jax.vmap(grouped_matmul)))
    return dispatch(windows, matrices, default=plain, native=bindings.pointwise_conv)


def _over_grid(conv: Callable[..., Array]) -> Callable[[Array, Array], Array]:
    def one_patch(patch: Array, kernel: Array) -> Array:
        return conv(patch[None], kernel, 1, (0, 0))[0]

    return jax.vmap(jax.vmap(jax.vmap(one_patch)))  # Images, grid rows, grid columns.


def split_patches(x: Float[Array, "n h w c"], grid: tuple[int, ...], halo: int = 0) -> Patches:
    """Cuts `x` into a grid of patches, each with `halo` more pixels on every side."""

    def plain(x: Array) -> Array:
        return _split_axis(_split_axis(x, 2, grid[1], halo), 1, grid[0], halo).swapaxes(2, 3)

    native = functools.partial(bindings.split_patches, grid=grid, halo=halo)
    gather = functools.partial(_gather_patches, grid=grid, halo=halo) if halo else None
    return dispatch(x, default=plain, native=native if halo <= 1 else None, gpu=gather)


def _gather_patches(x: Float[Array, "n h w c"], grid: tuple[int, ...], halo: int) -> Patches:
    """`split_patches` by one gather, and its gradient by another instead of by atomic additions."""
    n, height, width, channels = x.shape
    rows, cols = _patch_pixels(height, grid[0], halo), _patch_pixels(width, grid[1], halo)
    tall, wide = rows.shape[1], cols.shape[1]

    def take(source: Array, *offsets: np.ndarray) -> Array:
        """The pixels at the sum of `offsets`, in every image."""
        table, rank = jnp.asarray(source).reshape(-1, channels), offsets[0].ndim
        starts = jnp.expand_dims(jnp.arange(n) * math.prod(source.shape[1:-1]), range(1, rank + 1))
        index = sum((offset[None] for offset in offsets), starts)
        return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def forward(x: Array) -> Array:
        return take(x, rows[:, None, :, None] * width, cols[None, :, None, :])

    def backward(dy: Array) -> Array:
        total = jnp.zeros((), dy.dtype)
        for (i, has_row), (j, has_col) in itertools.product(_copies(rows), _copies(cols)):
            down = (i // tall * len(cols) * tall + i % tall) * wide
            part = take(dy, down[:, None], (j // wide * tall * wide + j % wide)[None])
            has_copy = jnp.logical_and(has_row[None, :, None, None], has_col[None, None, :, None])
            total += jnp.where(has_copy, part, 0)
        return total

    return bindings.linear(forward, backward, x)


def _patch_pixels(length: int, count: int, halo: int) -> np.ndarray:
    """Along one axis, the pixels that each of `count` patches holds."""
    reflected, side = np.pad(np.arange(length), halo, "reflect"), length // count
    return np.lib.stride_tricks.sliding_window_view(reflected, side + 2 * halo)[::side]


def _copies(pixels: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Where in the flattened `pixels` each has its first copy, its second, and so on, and if so."""
    counts, places = np.bincount(pixels.ravel()), np.argsort(pixels, None, kind="stable")
    firsts = counts.cumsum() - counts
    return [(places[firsts + np.minimum(k, counts - 1)], k < counts) for k in range(counts.max())]


def join_patches(patches: Patches) -> Float[Array, "n h w c"]:
    """Undoes `split_patches` without halo."""
    n, rows, cols, height, width, c = patches.shape
    shape = n, rows * height, cols * width, c
    return dispatch(
        patches, default=lambda x: x.swapaxes(2, 3).reshape(shape), native=bindings.join_patches
    )


def _split_axis(x: Array, axis: int, count: int, halo: int) -> Array:
    length = x.shape[axis]
    side = length // count

    def cut(y: Array) -> Array:
        return y.reshape(*x.shape[:axis], count, side, *x.shape[axis + 1 :])

    if not halo:
        return cut(x)
    widths = [(halo, halo) if i == axis else (0, 0) for i in range(x.ndim)]
    padded = jnp.pad(x, widths, mode="reflect")
    early = cut(jax.lax.slice_in_dim(padded, 0, length, axis=axis))
    late = cut(jax.lax.slice_in_dim(padded, 2 * halo, None, axis=axis))
    before = jax.lax.slice_in_dim(early, 0, halo, axis=axis + 1)
    after = jax.lax.slice_in_dim(late, side - halo, None, axis=axis + 1)
    return jnp.concatenate([before, cut(x), after], axis + 1)


def _check(x: tuple[int, ...], weights: tuple[int, ...]) -> None:
    def refuse(rule: str) -> HyperSegError:
        return HyperSegError(f"patchwise_conv needs {rule}; got x {x} and weights {weights}.")

    if len(x) != 4 or len(weights) != 7 or x[0] != weights[0]:
        raise refuse("x as (n, h, w, c) and weights as (n, rows, cols, k, k, c / groups, out)")
    _, rows, cols, size, other_size, inputs, outputs = weights
    if x[1] % rows or x[2] % cols:
        raise refuse("a grid that divides the image's height and width")
    if size != other_size or size % 2 == 0:
        raise refuse("a square kernel of odd size")
    if size // 2 > min(x[1] // rows, x[2] // cols, x[1] - 1, x[2] - 1):
        raise refuse("a kernel that reaches no further than the next patch or the image's far side")
    if x[3] % inputs or outputs % (x[3] // inputs):
        raise refuse("input and output channels that the groups divide")
