"""A decoder block together with the mapper that generates its weights."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hyperseg_jax.ops.activations import Activation, Finish, add_bias
from hyperseg_jax.ops.conv import grouped_pointwise_conv
from hyperseg_jax.ops.dispatch import dispatch
from hyperseg_jax.ops.native import bindings
from hyperseg_jax.ops.patchwise import conv_patches, join_patches, split_patches
from hyperseg_jax.ops.resize import upsample_bilinear
from hyperseg_jax.ops.tracing import operation

Halo = Literal["input", "hidden"]


class DynamicLayer(NamedTuple):
    """A convolution whose weights a mapper writes from `start` on, in the order (out, in, k, k)."""

    outputs: int
    inputs: int
    kernel: int
    activation: Activation
    start: int

    @property
    def stop(self) -> int:
        return self.start + self.outputs * self.inputs * self.kernel**2


@dataclasses.dataclass(frozen=True)
class BlockShape:
    """The widths and options of one decoder block.

    Attributes:
        inputs: Channels in, any coordinates included.
        hidden: Channels between pw1 and pw2 of an inverted residual block; 0 for a point-wise one.
        outputs: Channels out.
        halo: Whether patches borrow their neighbours' pixels before pw1 or after it.
        coordinates: Whether the input starts with the positional encoding.
        start: Where this block's weights begin in the mapper's output.
    """

    inputs: int
    hidden: int
    outputs: int
    halo: Halo = "input"
    coordinates: bool = True
    start: int = 0

    @property
    def layers(self) -> dict[str, DynamicLayer]:
        if not self.hidden:
            return {"pw1": DynamicLayer(self.outputs, self.inputs, 1, "relu", self.start)}
        pw1 = DynamicLayer(self.hidden, self.inputs, 1, "relu6", self.start)
        dw = DynamicLayer(self.hidden, 1, 3, "relu6", pw1.stop)
        pw2 = DynamicLayer(self.outputs, self.hidden, 1, "none", dw.stop)
        return {"pw1": pw1, "dw": dw, "pw2": pw2}

    @property
    def stop(self) -> int:
        """Where this block's weights end in the mapper's output."""
        return max(layer.stop for layer in self.layers.values())

    @property
    def residual(self) -> bool:
        return bool(self.hidden) and self.inputs == self.outputs


def positional_encoding(height: int, width: int) -> Float[Array, "h w 2"]:
    """The x and then the y of each pixel, from -1 to 1."""
    xs, ys = (jnp.asarray(np.linspace(-1, 1, size)) for size in (width, height))
    return jnp.stack(jnp.meshgrid(xs, ys), axis=-1)


def layer_kernels(
    signal: Float[Array, "n rows cols c"], mapper: Float[Array, "1 1 i weights"], shape: BlockShape
) -> dict[str, Float[Array, "n rows cols k k i o"]]:
    """The weights that `mapper` generates for each layer of a block, and for each patch."""
    weights, cells = grouped_pointwise_conv(signal, mapper[0, 0]), signal.shape[:3]

    def kernel(layer: DynamicLayer) -> Array:
        rows = weights[..., layer.start : layer.stop].reshape(*cells, layer.outputs, -1)
        columns = dispatch(
            rows, default=jnp.matrix_transpose, native=bindings.transpose, gpu=_stored_transpose
        )
        # That is HWIO already, since a layer has either one tap or one input to each group.
        return columns.reshape(*cells, layer.kernel, layer.kernel, layer.inputs, layer.outputs)

    return {name: kernel(layer) for name, layer in shape.layers.items()}


def _stored_transpose(x: Array) -> Array:
    """Without the barrier, XLA would launch a kernel to fetch each tap of a depth-wise layer."""
    return jax.lax.optimization_barrier(x.mT)


def meta_block(
    skip: Float[Array, "n h w s"],
    coarser: Float[Array, "n h/2 w/2 p"] | None,
    signal: Float[Array, "n rows cols c"],
    mapper: Float[Array, "1 1 i weights"],
    finish: Mapping[str, Finish],
    shape: BlockShape,
) -> Float[Array, "n h w o"]:
    """Joins the block's inputs, generates its weights from `signal`, and applies them."""
    n, height, width, _ = skip.shape
    grid = signal.shape[1:3]
    position = positional_encoding(height, width).astype(skip.dtype)
    parts = (
        [jnp.broadcast_to(position, (n, height, width, 2)), skip] if shape.coordinates else [skip]
    )
    x = jnp.concatenate(parts if coarser is None else [*parts, upsample_bilinear(coarser)], -1)
    kernels = layer_kernels(signal, mapper, shape)

    def apply(name: str, patches: Array) -> Array:
        return finish[name](conv_patches(patches, kernels[name]))

    if not shape.hidden:
        return join_patches(apply("pw1", split_patches(x, grid)))
    if shape.halo == "input":
        hidden = apply("pw1", split_patches(x, grid, halo=1))
    else:
        hidden = split_patches(join_patches(apply("pw1", split_patches(x, grid))), grid, halo=1)
    y = join_patches(apply("pw2", apply("dw", hidden)))
    return x + y if shape.residual else y


@operation("meta_block")
def folded_meta_block(
    skip: Float[Array, "n h w s"],
    coarser: Float[Array, "n h/2 w/2 p"] | None,
    signal: Float[Array, "n rows cols c"],
    mapper: Float[Array, "1 1 i weights"],
    biases: Mapping[str, Array],
    shape: BlockShape,
) -> Float[Array, "n h w o"]:
    """`meta_block` for inference: its norms' scales are in `mapper`, their shifts in `biases`."""

    def plain(
        skip: Array, coarser: Array | None, signal: Array, mapper: Array, biases: dict[str, Array]
    ) -> Array:
        finish = {
            name: add_bias(biases[name], layer.activation) for name, layer in shape.layers.items()
        }
        return meta_block(skip, coarser, signal, mapper, finish, shape)

    native = functools.partial(
        bindings.meta_block, start=shape.start, halo=shape.halo, coordinates=shape.coordinates
    )
    return dispatch(skip, coarser, signal, mapper, biases, default=plain, native=native)
