"""Depth-wise convolution. XLA's is slow on CPUs, where a sum of shifted slices replaces it."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hyperseg_jax.ops.activations import per_channel
from hyperseg_jax.ops.conv import Padding, xla_conv
from hyperseg_jax.ops.forms import select
from hyperseg_jax.ops.native import trainable


def depthwise_conv(
    x: Float[Array, "n h w c"], kernel: Float[Array, "k k 1 c"], stride: int, padding: Padding
) -> Float[Array, "n y x c"]:
    """Convolves each channel with its own filter."""
    native = functools.partial(trainable.depthwise_conv, stride=stride, padding=padding)
    return select(
        x,
        kernel,
        default=lambda x, k: xla_conv(x, k, stride, padding),
        cpu=lambda x, k: shifted_depthwise(x, k, stride, padding),
        native=native if trainable.has_depthwise(len(kernel), stride, padding) else None,
    )


@functools.partial(jax.custom_vjp, nondiff_argnums=(2, 3))
def shifted_depthwise(
    x: Float[Array, "n h w c"], kernel: Float[Array, "k k 1 c"], stride: int, padding: Padding
) -> Float[Array, "n y x c"]:
    """`depthwise_conv` as one multiply-add per tap, which XLA fuses into a single loop."""
    taps = kernel.reshape(-1, kernel.shape[-1])
    windows = _windows(x, kernel.shape[0], stride, padding)
    products = (window * per_channel(taps[i], x) for i, window in enumerate(windows))
    return functools.reduce(jnp.add, products)


def _windows(x: Array, size: int, stride: int, padding: Padding) -> Iterator[Array]:
    """For each tap in turn, the input pixels that it meets."""
    padded = jnp.pad(x, ((0, 0), padding, padding, (0, 0)))
    n, h, w, c = padded.shape
    for i, j in np.ndindex(size, size):
        end = (n, h - size + i + 1, w - size + j + 1, c)
        yield jax.lax.slice(padded, (0, i, j, 0), end, (1, stride, stride, 1))


def _forward(
    x: Array, kernel: Array, stride: int, padding: Padding
) -> tuple[Array, tuple[Array, Array]]:
    return shifted_depthwise(x, kernel, stride, padding), (x, kernel)


def _backward(
    stride: int, padding: Padding, saved: tuple[Array, Array], dy: Array
) -> tuple[Array, Array]:
    # Automatic differentiation would pad and add one full-size tensor per tap.
    x, kernel = saved
    size = kernel.shape[0]
    before = size - 1 - padding[0]
    spread = [
        (before, x.shape[axis] + padding[0] - (dy.shape[axis] - 1) * stride - 1, stride - 1)
        for axis in (1, 2)
    ]
    dilated = jax.lax.pad(dy, jnp.zeros((), dy.dtype), [(0, 0, 0), *spread, (0, 0, 0)])
    dx = shifted_depthwise(dilated, kernel[::-1, ::-1], 1, (0, 0))
    sums = [(window * dy).sum((0, 1, 2)) for window in _windows(x, size, stride, padding)]
    return dx, jnp.stack(sums).reshape(kernel.shape)


shifted_depthwise.defvjp(_forward, _backward)
