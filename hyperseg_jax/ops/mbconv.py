"""EfficientNet's block: expand, depth-wise convolution, squeeze-excite, project."""

import functools
from collections.abc import Mapping

import jax
from jaxtyping import Array, Float

from hyperseg_jax.ops.activations import Activation, Finish, add_bias
from hyperseg_jax.ops.conv import Padding, conv, pointwise_conv
from hyperseg_jax.ops.depthwise import depthwise_conv
from hyperseg_jax.ops.forms import select
from hyperseg_jax.ops.native import fused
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
    projection = kernels["project"][0, 0]
    if "squeeze" in kernels:
        squeezed = finish["squeeze"](x.mean((1, 2)) @ kernels["squeeze"][0, 0])
        gate = jax.nn.sigmoid(finish["excite"](squeezed @ kernels["excite"][0, 0]))
        # The gate can scale the features or each image's copy of the weights. The copies are
        # costly only in a wide block with few pixels.
        if max(x.shape[1] * x.shape[2], 128) < projection.shape[1]:
            x = x * gate[:, None, None]
        else:
            projection = gate[:, :, None] * projection[None]
    return finish["project"](pointwise_conv(x, projection))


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
        if stem_padding:
            x = finish["expand"](conv(x, kernels["expand"], 2, stem_padding))
            kernels = {name: kernel for name, kernel in kernels.items() if name != "expand"}
        y = mbconv(x, kernels, finish, stride=stride, padding=padding)
        return x + y if residual else y

    native = functools.partial(
        fused.mbconv,
        stride=stride,
        padding=padding,
        activation=activation,
        residual=residual,
        stem_padding=stem_padding,
    )
    return select(x, kernels, biases, default=plain, native=native)
