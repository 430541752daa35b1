"""Convolutions: point-wise, ordinary and depth-wise.

XLA's depth-wise convolution is slow on CPUs, where a sum of shifted slices replaces it.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.ops.activations import Activation, add_bias, per_channel, widened
from hyperseg_jax.ops.dispatch import dispatch
from hyperseg_jax.ops.native import bindings
from hyperseg_jax.ops.tracing import operation

# Zeros before and after, the same on both spatial axes.
Padding = tuple[int, int]
_LARGEST_NATIVE_WINDOW = 256  # Values under the kernel: enough for a stem. XLA does the rest.
_WARP = 32


def pointwise_conv(x: Float[Array, "..."], kernel: Float[Array, "*grid i o"]) -> Array:
    """Multiplies the last axis of `x` by `kernel`.

    If `kernel` has leading axes, `x` starts with the same ones, and each cell has its own matrix.
    """
    if x.shape[-1] != kernel.shape[-2]:
        raise HyperSegError(
            f"The input has {x.shape[-1]} channels, but the kernel takes {kernel.shape[-2]}. "
            "For groups, use grouped_pointwise_conv."
        )
    return dispatch(x, kernel, default=_mapped_matmul, native=bindings.pointwise_conv)


def _mapped_matmul(x: Array, kernel: Array) -> Array:
    if kernel.ndim > 2:
        return jax.vmap(_mapped_matmul)(x, kernel)
    return (x.reshape(-1, x.shape[-1]) @ kernel).reshape(*x.shape[:-1], -1)


def conv(
    x: Float[Array, "n h w c"],
    kernel: Float[Array, "k k i o"],
    stride: int = 1,
    padding: Padding = (0, 0),
) -> Float[Array, "n y x o"]:
    """A convolution without bias, with `c / i` groups."""
    x, kernel, stride = _as_pointwise(x, kernel, stride, padding)
    plain = functools.partial(xla_conv, stride=stride, padding=padding)
    if _is_pointwise(kernel, stride, padding):
        # A matrix product between cuDNN's NCHW convolutions would need a transpose on each side.
        return dispatch(x, kernel, default=matmul_conv, gpu=plain)

    def native(build: str, x: Array, kernel: Array) -> Array:
        windows = bindings.unfold(build, x, len(kernel), stride, padding)
        return bindings.pointwise_conv(build, windows, kernel.reshape(-1, kernel.shape[-1]))

    return dispatch(x, kernel, default=plain, native=native if _is_native(x, kernel) else None)


def matmul_conv(x: Float[Array, "n h w c"], kernel: Float[Array, "1 1 i o"]) -> Array:
    """A 1×1 `conv` that is a matrix product on every platform."""
    matmul = pointwise_conv if _groups(x, kernel) == 1 else grouped_pointwise_conv
    return matmul(x, kernel[0, 0])


def _is_pointwise(kernel: Array, stride: int, padding: Padding) -> bool:
    return (len(kernel), stride, padding) == (1, 1, (0, 0))


def _groups(x: Array, kernel: Array) -> int:
    channels, (inputs, outputs) = x.shape[-1], kernel.shape[-2:]
    if channels % inputs or outputs % (channels // inputs):
        raise HyperSegError(
            f"A kernel of shape {kernel.shape} does not fit {channels} channels. Its inputs must "
            "divide them into groups, and the groups must divide its outputs."
        )
    return channels // inputs


def _is_native(x: Array, kernel: Array) -> bool:
    """The kernels lay a window's pixels side by side, which would mix the groups."""
    is_small = len(kernel) == 1 or math.prod(kernel.shape[:3]) <= _LARGEST_NATIVE_WINDOW
    return is_small and _groups(x, kernel) == 1


def _as_pointwise(
    x: Array, kernel: Array, stride: int, padding: Padding
) -> tuple[Array, Array, int]:
    """Restates a convolution whose windows tile the input as a 1×1 one. Others stay as they are."""
    n, h, w, c = x.shape
    tiles = len(kernel) == stride > 1 and padding == (0, 0) and h % stride == w % stride == 0
    if _groups(x, kernel) > 1 or not tiles:
        return x, kernel, stride
    cells = x.reshape(n, h // stride, stride, w // stride, stride * c).swapaxes(2, 3)
    flat = cells.reshape(n, h // stride, w // stride, -1)
    return flat, kernel.reshape(1, 1, -1, kernel.shape[-1]), 1


def xla_conv(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    """XLA's own convolution, with as many groups as the shape of the HWIO `kernel` implies."""
    plain = functools.partial(
        jax.lax.conv_general_dilated,
        window_strides=(stride, stride),
        padding=(padding, padding),
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
        feature_group_count=x.shape[-1] // kernel.shape[2],
    )
    if x.dtype != jnp.float16:
        return plain(x, kernel)
    # cuDNN sums in float32. A CPU has to be told to.
    return jax.lax.platform_dependent(
        x, kernel, default=plain, cpu=lambda x, k: plain(widened(x), widened(k)).astype(x.dtype)
    )


@operation("conv")
def folded_conv(
    x: Float[Array, "n h w c"],
    kernel: Float[Array, "k k i o"],
    bias: Float[Array, " o"],
    *,
    stride: int,
    padding: Padding,
    activation: Activation,
) -> Float[Array, "n y x o"]:
    """Convolution, bias and activation, for inference."""
    x, kernel, stride = _as_pointwise(x, kernel, stride, padding)

    def plain(x: Array, kernel: Array, bias: Array) -> Array:
        if _is_pointwise(kernel, stride, padding):
            return add_bias(bias, activation)(matmul_conv(x, kernel))
        return add_bias(bias, activation)(conv(x, kernel, stride, padding))

    native = functools.partial(bindings.conv, stride=stride, padding=padding, activation=activation)
    return dispatch(
        x, kernel, bias, default=plain, native=native if _is_native(x, kernel) else None
    )


def grouped_pointwise_conv(x: Float[Array, "... c"], kernel: Float[Array, "i o"]) -> Array:
    """A 1×1 convolution with `c / i` groups."""
    return dispatch(x, kernel, default=grouped_matmul, native=bindings.pointwise_conv)


def grouped_matmul(x: Float[Array, "... c"], kernel: Float[Array, "i o"]) -> Array:
    """The plain definition of `grouped_pointwise_conv`."""
    inputs, outputs = kernel.shape
    groups = x.shape[-1] // inputs
    parts = x.reshape(-1, groups, inputs)
    y = jnp.einsum("pgi,igo->pgo", parts, kernel.reshape(inputs, groups, -1))
    return y.reshape(*x.shape[:-1], outputs)


def depthwise_conv(
    x: Float[Array, "n h w c"], kernel: Float[Array, "k k 1 c"], stride: int, padding: Padding
) -> Float[Array, "n y x c"]:
    """Convolves each channel with its own filter."""
    native = functools.partial(bindings.depthwise_conv, stride=stride, padding=padding)
    return dispatch(
        x,
        kernel,
        default=lambda x, k: xla_conv(x, k, stride, padding),
        cpu=lambda x, k: shifted_depthwise(x, k, stride, padding),
        native=native if bindings.has_depthwise(len(kernel), stride, padding) else None,
        gpu=None if stride == 1 else lambda x, k: _strided_depthwise(x, k, stride, padding),
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _strided_depthwise(x: Array, kernel: Array, stride: int, padding: Padding) -> Array:
    return xla_conv(x, kernel, stride, padding)


@_strided_depthwise.defjvp
def _strided_jvp(stride: int, padding: Padding, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """For cuDNN, XLA would pad `x` twice, and store the output's gradient with zeros in between."""
    (x, kernel), (dx, dkernel) = primals, tangents
    padded = jax.lax.optimization_barrier(jnp.pad(x, ((0, 0), padding, padding, (0, 0))))
    y, dy = jax.jvp(lambda k: xla_conv(padded, k, stride, (0, 0)), (kernel,), (dkernel,))
    return y, dy + shifted_depthwise.fun(dx, kernel, stride, padding)


@functools.partial(jax.custom_vjp, nondiff_argnums=(2, 3))
def shifted_depthwise(
    x: Float[Array, "n h w c"], kernel: Float[Array, "k k 1 c"], stride: int, padding: Padding
) -> Float[Array, "n y x c"]:
    """`depthwise_conv` as one multiply-add per tap, which XLA fuses into a single loop."""
    taps = widened(kernel).reshape(-1, kernel.shape[-1])
    windows = _windows(widened(x), kernel.shape[0], stride, padding)
    products = (window * per_channel(taps[i], x) for i, window in enumerate(windows))
    return functools.reduce(jnp.add, products).astype(x.dtype)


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

    def products(x: Array, dy: Array) -> list[Array]:
        return [window * widened(dy) for window in _windows(widened(x), size, stride, padding)]

    def plain(x: Array, dy: Array) -> Array:
        return jnp.stack([each.sum((0, 1, 2)) for each in products(x, dy)])

    sums = dispatch(x, dy, default=plain, gpu=lambda x, dy: _sum_together(products(x, dy)))
    return dx, sums.astype(kernel.dtype).reshape(kernel.shape)


def _sum_together(terms: Sequence[Float[Array, "n h w c"]]) -> Float[Array, "terms c"]:
    """Sums all terms over their pixels in the same kernels, a short run of pixels at a time.

    One GPU thread sums a run. For a longer one, XLA gives each term its own shared memory, and
    nine of them do not compile.
    """
    zeros = (np.zeros((), terms[0].dtype),) * len(terms)
    for axis in (1, 2):
        while run := next((n for n in range(_WARP - 1, 1, -1) if terms[0].shape[axis] % n == 0), 0):
            shape = terms[0].shape
            runs = tuple(x.reshape(*shape[:axis], -1, run, *shape[axis + 1 :]) for x in terms)
            terms = jax.lax.reduce(runs, zeros, lambda a, b: tuple(map(jnp.add, a, b)), [axis + 1])
    return jnp.stack(terms).sum((1, 2, 3))


shifted_depthwise.defvjp(_forward, _backward)
