"""Point-wise and ordinary convolutions."""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.ops.activations import Activation, add_bias
from hyperseg_jax.ops.forms import select
from hyperseg_jax.ops.native import fused, rearranging, trainable
from hyperseg_jax.ops.tracing import operation

# Zeros before and after, the same on both spatial axes.
Padding = tuple[int, int]

_LARGEST_NATIVE_WINDOW = 256  # Values under the kernel: enough for a stem. XLA does the rest.


def pointwise_conv(x: Float[Array, "..."], kernel: Float[Array, "*grid i o"]) -> Array:
    """Multiplies the last axis of `x` by `kernel`.

    If `kernel` has leading axes, `x` starts with the same ones, and each cell has its own matrix.
    """
    if x.shape[-1] != kernel.shape[-2]:
        raise HyperSegError(
            f"The input has {x.shape[-1]} channels, but the kernel takes {kernel.shape[-2]}. "
            "For groups, use grouped_pointwise_conv."
        )
    return select(x, kernel, default=_mapped_product, native=trainable.pointwise_conv)


def _mapped_product(x: Array, kernel: Array) -> Array:
    if kernel.ndim > 2:
        return jax.vmap(_mapped_product)(x, kernel)
    return (x.reshape(-1, x.shape[-1]) @ kernel).reshape(*x.shape[:-1], -1)


def conv(
    x: Float[Array, "n h w c"],
    kernel: Float[Array, "k k i o"],
    stride: int = 1,
    padding: Padding = (0, 0),
) -> Float[Array, "n y x o"]:
    """A convolution without bias, with `c / i` groups."""
    x, kernel, stride = _as_pointwise(x, kernel, stride, padding)
    if (len(kernel), stride, padding) == (1, 1, (0, 0)):
        product = pointwise_conv if _groups(x, kernel) == 1 else grouped_pointwise_conv
        return product(x, kernel[0, 0])

    def native(build: str, x: Array, kernel: Array) -> Array:
        windows = rearranging.unfold(build, x, len(kernel), stride, padding)
        return trainable.pointwise_conv(build, windows, kernel.reshape(-1, kernel.shape[-1]))

    plain = functools.partial(xla_conv, stride=stride, padding=padding)
    return select(x, kernel, default=plain, native=native if _is_native(x, kernel) else None)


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
    return jax.lax.conv_general_dilated(
        x,
        kernel,
        (stride, stride),
        (padding, padding),
        dimension_numbers=("NHWC", "HWIO", "NHWC"),
        feature_group_count=x.shape[-1] // kernel.shape[2],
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
        return add_bias(bias, activation)(conv(x, kernel, stride, padding))

    native = functools.partial(fused.conv, stride=stride, padding=padding, activation=activation)
    return select(x, kernel, bias, default=plain, native=native if _is_native(x, kernel) else None)


def grouped_pointwise_conv(x: Float[Array, "... c"], kernel: Float[Array, "i o"]) -> Array:
    """A 1×1 convolution with `c / i` groups."""
    return select(x, kernel, default=_grouped_product, native=trainable.pointwise_conv)


def _grouped_product(x: Array, kernel: Array) -> Array:
    inputs, outputs = kernel.shape
    groups = x.shape[-1] // inputs
    parts = x.reshape(-1, groups, inputs)
    y = jnp.einsum("pgi,igo->pgo", parts, kernel.reshape(inputs, groups, -1))
    return y.reshape(*x.shape[:-1], outputs)
