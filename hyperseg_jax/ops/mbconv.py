"""EfficientNet's block, in training and folded."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hyperseg_jax.ops.activations import Activation, Finish, add_bias, widened
from hyperseg_jax.ops.conv import (
    Padding,
    conv,
    depthwise_conv,
    matmul_conv,
    pointwise_conv,
    shifted_depthwise,
)
from hyperseg_jax.ops.dispatch import dispatch, only_for
from hyperseg_jax.ops.native import bindings
from hyperseg_jax.ops.tracing import operation


def mbconv(
    x: Float[Array, "n h w i"],
    kernels: Mapping[str, Array],
    finish: Mapping[str, Finish],
    *,
    stride: int,
    padding: Padding,
) -> Float[Array, "n y x o"]:
    """The block without its residual connection.

    `kernels` and `finish` are keyed by layer: "depthwise" and "project", and where the block has
    them, "expand", and "squeeze" with "excite".
    """
    if "expand" in kernels:
        x = finish["expand"](conv(x, kernels["expand"]))
    x = finish["depthwise"](depthwise_conv(x, kernels["depthwise"], stride, padding))
    if "squeeze" not in kernels:
        return finish["project"](conv(x, kernels["project"]))
    arrays = x, _gate(x, kernels, finish), kernels["project"]
    return finish["project"](dispatch(*arrays, default=_gated_conv, gpu=_gated_conv_on_gpu))


def _gate(x: Array, kernels: Mapping[str, Array], finish: Mapping[str, Finish]) -> Array:
    """Squeeze-and-excitation: a factor for each image's channels."""
    squeeze, excite = (widened(kernels[name][0, 0]) for name in ("squeeze", "excite"))
    squeezed = finish["squeeze"](widened(x).sum((1, 2)) @ squeeze / (x.shape[1] * x.shape[2]))
    return jax.nn.sigmoid(finish["excite"](squeezed @ excite))


def _gated_features(x: Array, gate: Float[Array, "n i"]) -> Array:
    return (widened(x) * gate[:, None, None]).astype(x.dtype)


def _gated_weights(kernel: Array, gate: Float[Array, "n i"]) -> Float[Array, "n i o"]:
    return (gate[:, :, None] * widened(kernel[0])).astype(kernel.dtype)


def _gated_conv(x: Array, gate: Array, kernel: Array) -> Array:
    """The gate can scale the features or each image's copy of the weights.

    The copies are costly only in a wide block with few pixels.
    """
    if max(x.shape[1] * x.shape[2], 128) < kernel.shape[-1]:
        return matmul_conv(_gated_features(x, gate), kernel)
    return pointwise_conv(x, _gated_weights(kernel, gate))


@jax.custom_jvp
def _gated_conv_on_gpu(x: Array, gate: Array, kernel: Array) -> Array:
    """`_gated_conv` in the layout that XLA gives cuDNN: NHWC in 16 bits, and otherwise NCHW."""
    if x.shape[1] * x.shape[2] < 2 * kernel.shape[-1]:
        return conv(_gated_features(x, gate), kernel)
    if x.dtype.itemsize == 2:
        return jnp.einsum("nhwi,nio->nhwo", x, _gated_weights(kernel, gate))
    return jnp.einsum("nio,nhwi->nohw", _gated_weights(kernel, gate), x).transpose(0, 2, 3, 1)


@_gated_conv_on_gpu.defjvp
@only_for("gpu")  # A rule is traced later than its function, outside what `dispatch` promised.
def _gated_conv_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The features' gradient comes from cuDNN, and its gate is applied by the kernels after it."""
    (x, gate, kernel), (dx, *others) = primals, tangents
    y, dy = jax.jvp(functools.partial(_gated_conv_on_gpu.fun, x), (gate, kernel), tuple(others))
    return y, dy + conv(_gated_features(dx, gate), kernel)


def _stored(x: Array) -> Array:
    """Keeps a 16-bit `x` so in memory. XLA would skip the rounding if its reader widens it."""
    return jax.lax.optimization_barrier(x) if x.dtype.itemsize == 2 else x


@operation("mbconv")
def folded_mbconv(
    x: Float[Array, "n h w i"],
    kernels: Mapping[str, Array],
    biases: Mapping[str, Array],
    *,
    stride: int,
    padding: Padding,
    activation: Activation,
    residual: bool,
    stem_padding: Padding | None = None,
) -> Float[Array, "n y x o"]:
    """The whole block for inference, with a bias in place of each batch norm.

    With `stem_padding`, "expand" is the network's 3×3 stem at stride 2, and `x` has even sides. The
    kernel then never stores the stem's output, which is among the largest tensors.
    """

    def plain(x: Array, kernels: Mapping[str, Array], biases: Mapping[str, Array]) -> Array:
        finish = {
            name: add_bias(bias, "none" if name in ("excite", "project") else activation)
            for name, bias in biases.items()
        }
        # Without cuDNN, a GPU activates and pools the depth-wise output as it computes it.
        y = x
        if stem_padding:
            x = y = finish["expand"](conv(x, kernels["expand"], 2, stem_padding))
        elif "expand" in kernels:
            y = finish["expand"](matmul_conv(x, kernels["expand"]))
        if y.dtype == jnp.float16:  # Its clamp keeps the activation out of the next kernel.
            y = _stored(y)
        y = finish["depthwise"](shifted_depthwise(y, kernels["depthwise"], stride, padding))
        if "squeeze" in kernels:
            y = _stored(y)
            y = finish["project"](_gated_conv(y, _gate(y, kernels, finish), kernels["project"]))
        else:
            y = finish["project"](matmul_conv(y, kernels["project"]))
        return x + y if residual else y

    native = functools.partial(
        bindings.mbconv,
        stride=stride,
        padding=padding,
        activation=activation,
        residual=residual,
        stem_padding=stem_padding,
    )
    return dispatch(x, kernels, biases, default=plain, native=native)
