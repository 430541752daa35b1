"""Smoothing over time: a running mean of a video's logits that follows the picture's motion.

The last frame's logits are moved by a coarse optical flow, and mixed into the new ones. Their
weight falls to 0 where the moved picture is not the new one, where the two sets of probabilities
are far apart, and everywhere at a cut. So an unsure pixel is held, and a sure one changes at once.

`runtime/kernels/float32/smoothing.h` has the same arithmetic and constants.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt8

from hyperseg_jax.ops.dispatch import dispatch
from hyperseg_jax.ops.native import bindings

_Plane = Float[Array, "y x"]
_Flow = Float[Array, "rows columns 2"]  # For each block, the way to its place in the last frame.
_BLOCK = 16  # Logits along the side of a square that moves as one.
_LEVELS = 4  # Of the pyramid. Each finds a motion of up to one of its pixels.
_DAMPING = 1000.0  # Holds a block that has no texture to the motion of the level above.
_MOST_WEIGHT = 0.85
# The past counts fully up to the first value, and not at all from the second on.
_GREY_CHANGE = 5.0, 10.0
_CHANGED_SHARE = 0.4, 0.55
_TOTAL_VARIATION = 0.35, 0.85


class History(NamedTuple):
    """A frame's smoothed logits, its `grey_levels`, and the weight that the past had in them."""

    logits: Float[Array, "1 h w c"]
    grey: _Plane
    weights: _Plane


def grey_levels(pixels: UInt8[Array, "H W 3"], stride: int, size: tuple[int, int]) -> _Plane:
    """The mean of the bytes under each of the top left `size` logits."""

    def plain(pixels: Array) -> Array:
        used = pixels[: size[0] * stride, : size[1] * stride].astype(jnp.float32)
        return used.reshape(size[0], stride, size[1], 3 * stride).mean((1, 3))

    native = functools.partial(bindings.grey_levels, stride=stride, size=size)
    return dispatch(pixels, default=plain, native=native)


def smooth_logits(logits: Float[Array, "1 h w c"], grey: _Plane, last: History) -> History:
    """The next frame's history. Logits beyond `grey` belong to padding, and stay as they are."""
    smoothed, weights = dispatch(logits, grey, *last, default=_plain, native=bindings.smooth_logits)
    return History(smoothed, grey, weights)


def _plain(
    logits: Array, grey: Array, last_logits: Array, last_grey: Array, last_weights: Array
) -> tuple[Array, Array]:
    content = 0, slice(grey.shape[0]), slice(grey.shape[1])
    flow = _flow(grey, last_grey, _LEVELS)
    new, old = logits[content], _warp(last_logits[content], flow)
    # The first mean cancels noise, and the second reaches a little beyond a moving thing's edge.
    change = _box(jnp.abs(_box(jnp.pad(grey - _warp(last_grey, flow), 3, "edge"), 3)), 5)
    unchanged = _fade(change, *_GREY_CHANGE)
    distance = jnp.abs(jax.nn.softmax(new) - jax.nn.softmax(old)).sum(-1) / 2
    # 1/2, 2/3, 3/4 and so on make a plain mean of the frames since the pixel was last let go.
    weights = jnp.minimum(1 / (2 - _warp(last_weights, flow)), _MOST_WEIGHT) * unchanged
    weights *= _fade(1 - unchanged.mean(), *_CHANGED_SHARE) * _fade(distance, *_TOTAL_VARIATION)
    held = weights > 0  # A NaN is not, so it does not outlive its frame.
    mixed = jnp.where(held[..., None], new + weights[..., None] * (old - new), new)
    return logits.at[content].set(mixed), jnp.where(held, weights, 0)


def _flow(grey: _Plane, last: _Plane, levels: int) -> _Flow:
    """Pyramidal Lucas-Kanade, with one step a level, and blind to a change of brightness."""
    blocks = -(-grey.shape[0] // _BLOCK), -(-grey.shape[1] // _BLOCK)
    flow = jnp.zeros((*blocks, 2), jnp.float32)
    if levels > 1 and min(grey.shape) >= 2 * _BLOCK:
        flow = 2 * _repeat(_flow(_halve(grey), _halve(last), levels - 1), 2, blocks)
    edged = jnp.pad(grey, 1, "edge")
    dy, dx = (edged[2:, 1:-1] - edged[:-2, 1:-1]) / 2, (edged[1:-1, 2:] - edged[1:-1, :-2]) / 2
    error = grey - _warp(last, flow)
    error -= _repeat(_block_sums(error) / _block_sums(jnp.ones_like(error)), _BLOCK, grey.shape)
    yy, xx = _block_sums(dy * dy) + _DAMPING, _block_sums(dx * dx) + _DAMPING
    xy, ey, ex = _block_sums(dx * dy), _block_sums(error * dy), _block_sums(error * dx)
    step = jnp.stack([xx * ey - xy * ex, yy * ex - xy * ey], -1) / (yy * xx - xy * xy)[..., None]
    return flow + step.clip(-1, 1)


def _warp(x: Array, flow: _Flow) -> Array:
    """Bilinear, with clamped edges."""
    (height, width), shift = x.shape[:2], _repeat(flow, _BLOCK, x.shape)
    whole = jnp.floor(shift).astype(jnp.int32)
    rows = jnp.arange(height)[:, None] + whole[..., 0]
    columns = jnp.arange(width)[None] + whole[..., 1]
    down, right = ((shift % 1)[..., i].reshape(x.shape[:2] + (1,) * (x.ndim - 2)) for i in (0, 1))

    def along(rows: Array) -> Array:
        a, b = (x[rows.clip(0, height - 1), (columns + i).clip(0, width - 1)] for i in (0, 1))
        return (1 - right) * a + right * b

    return (1 - down) * along(rows) + down * along(rows + 1)


def _repeat(x: Array, times: int, size: tuple[int, ...]) -> Array:
    return x.take(jnp.arange(size[0]) // times, 0, mode="clip").take(
        jnp.arange(size[1]) // times, 1, mode="clip"
    )


def _halve(x: _Plane) -> _Plane:
    height, width = x.shape[0] // 2, x.shape[1] // 2
    return x[: 2 * height, : 2 * width].reshape(height, 2, width, 2).mean((1, 3))


def _block_sums(x: _Plane) -> Array:
    x = jnp.pad(x, [(0, -side % _BLOCK) for side in x.shape])
    return x.reshape(-1, _BLOCK, x.shape[1] // _BLOCK, _BLOCK).sum((1, 3))


def _box(x: _Plane, side: int) -> _Plane:
    return jax.lax.reduce_window(x, 0.0, jax.lax.add, (side, side), (1, 1), "VALID") / side**2


def _fade(x: Array, full: float, none: float) -> Array:
    return ((none - x) / (none - full)).clip(0, 1)
