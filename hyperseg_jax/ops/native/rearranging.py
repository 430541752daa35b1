"""The kernels that only move or blend values. They are linear, so gradients need no inputs."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array

from hyperseg_jax.ops.native.calls import call, filtered_size, floats

Linear = Callable[[Array], Array]


def _linear(forward: Linear, backward: Linear, x: Array) -> Array:
    function = jax.custom_vjp(lambda x: forward(x))
    function.defvjp(lambda x: (forward(x), None), lambda _, dy: (backward(dy),))
    return function(x)


def _kernel(build: str, name: str, shape: tuple[int, ...], **attributes: Any) -> Linear:
    return lambda x: call(build, name, floats(*shape), [x], **attributes)


def upsample_bilinear(build: str, x: Array) -> Array:
    """See `ops.resize.upsample_bilinear`."""
    n, height, width, c = x.shape
    forward = _kernel(build, "upsample", (n, 2 * height, 2 * width, c))
    return _linear(forward, _kernel(build, "upsample_gradient", x.shape), x)


def split_patches(build: str, x: Array, *, grid: tuple[int, ...], halo: int) -> Array:
    """See `ops.patchwise.split_patches`."""
    n, height, width, c = x.shape
    shape = n, *grid, height // grid[0] + 2 * halo, width // grid[1] + 2 * halo, c
    forward = _kernel(build, "split_patches", shape, halo=halo)
    return _linear(forward, _kernel(build, "join_patches", x.shape, halo=halo), x)


def join_patches(build: str, patches: Array) -> Array:
    """See `ops.patchwise.join_patches`."""
    n, rows, cols, height, width, c = patches.shape
    forward = _kernel(build, "join_patches", (n, rows * height, cols * width, c), halo=0)
    return _linear(forward, _kernel(build, "split_patches", patches.shape, halo=0), patches)


def transpose(build: str, x: Array) -> Array:
    """Swaps the last two axes."""
    *batch, rows, cols = x.shape
    flat = x.reshape(-1, rows, cols)
    forward = _kernel(build, "transpose_matrices", (len(flat), cols, rows))
    y = _linear(forward, _kernel(build, "transpose_matrices", flat.shape), flat)
    return y.reshape(*batch, cols, rows)


def unfold(build: str, x: Array, size: int, stride: int, padding: tuple[int, int]) -> Array:
    """Each window of a convolution as one vector, in the order of an HWIO kernel's rows."""
    channels = x.shape[-1]
    depth, like = size * size * channels, floats(*x.shape)

    def plain(x: Array) -> Array:
        picks = jax.numpy.eye(depth, dtype=x.dtype).reshape(size, size, channels, depth)
        layout = "NHWC", "HWIO", "NHWC"
        return jax.lax.conv_general_dilated(
            x, picks, (stride,) * 2, (padding,) * 2, None, None, layout
        )

    shape = len(x), *filtered_size(x.shape[1:3], size, stride, padding), depth
    forward = _kernel(build, "unfold", shape, size=size, stride=stride, before=padding[0])
    # It serves the stem, whose input needs no gradient in training.
    return _linear(forward, lambda dy: jax.linear_transpose(plain, like)(dy)[0], x)
