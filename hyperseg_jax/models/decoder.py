"""The decoder, whose weights are generated from the signal, and its layer for other networks."""

import functools
import math
from collections.abc import Sequence

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.models.layers import Mode, Norm
from hyperseg_jax.models.spec import SIGNAL_SHARE, MapperSpec
from hyperseg_jax.ops.activations import PYTORCH_NORM, per_channel
from hyperseg_jax.ops.conv import grouped_pointwise_conv
from hyperseg_jax.ops.meta_block import BlockShape, folded_meta_block, layer_kernels, meta_block
from hyperseg_jax.ops.patchwise import patchwise_conv
from hyperseg_jax.ops.pooling import mapper_input


class MetaBlock(nn.Module):
    """One block. Its only variables are its batch norms; `mapper` gives the rest.

    It sows its generated kernels, by layer, as the intermediate "weights".
    """

    shape: BlockShape
    mode: Mode = Mode()

    @nn.compact
    def __call__(self, skip: Array, coarser: Array | None, signal: Array, mapper: Array) -> Array:
        norms = {
            name: Norm(layer.outputs, layer.activation, PYTORCH_NORM, self.mode, name=name)
            for name, layer in self.shape.layers.items()
        }
        if self.is_mutable_collection("intermediates"):
            self.sow("intermediates", "weights", layer_kernels(signal, mapper, self.shape))
        if self.mode.folded:
            biases = {name: norm.bias for name, norm in norms.items()}
            return folded_meta_block(skip, coarser, signal, mapper, biases, self.shape)
        finish = {name: norm.finish for name, norm in norms.items()}
        return meta_block(skip, coarser, signal, mapper, finish, self.shape)


class Decoder(nn.Module):
    """Runs the blocks from m5 on. `skips` holds the image, then the reduced F1..F5."""

    mappers: tuple[MapperSpec, ...]
    mode: Mode = Mode()

    @nn.compact
    def __call__(self, skips: Sequence[Array], signal: Float[Array, "n rows cols c"]) -> Array:
        x, block_type = None, nn.remat(MetaBlock) if self.mode.remat else MetaBlock
        for mapper in self.mappers:
            shape = (1, 1, mapper.fan_in, mapper.outputs)
            kernel = self.param(mapper.name, functools.partial(_mapper_init, mapper), shape)
            kernel = self.mode.cast(kernel)
            part = mapper_input(signal, mapper.start, mapper.width, mapper.groups, mapper.bias)
            for level, block in mapper.blocks:
                x = block_type(block, self.mode, name=f"m_{level}")(skips[level], x, part, kernel)
                self.sow("intermediates", f"output_{level}", x)
        assert x is not None
        return x


def _mapper_init(mapper: MapperSpec, key: Array, shape: tuple[int, ...]) -> Array:
    return jax.random.uniform(key, shape, minval=-1) * mapper.initial_bounds()[None, None]


class WeightHead(nn.Module):
    """Generates weights of `shape` for each cell of a signal: the paper's weight mapper.

    It is a 1×1 convolution in `groups` groups, which divide its parameters by that number. The
    last entry of `shape` counts outputs. With `use_bias` the weights start as an ordinary layer's
    would, and the signal varies them a little.
    """

    shape: Sequence[int]
    groups: int = 1
    use_bias: bool = True

    @nn.compact
    def __call__(self, signal: Float[Array, "n rows cols c"]) -> Float[Array, "n rows cols ..."]:
        if signal.ndim != 4 or self.groups < 1 or signal.shape[-1] % self.groups:
            raise HyperSegError(
                f"WeightHead needs a signal of shape (n, rows, cols, c), whose channels its "
                f"{self.groups} groups divide; got {signal.shape}."
            )
        count, inputs = math.prod(self.shape), signal.shape[-1] // self.groups
        bound = math.prod(self.shape[:-1]) ** -0.5
        spread = bound * (SIGNAL_SHARE if self.use_bias else 1) / math.sqrt(inputs)
        size = inputs, math.ceil(count / self.groups) * self.groups
        kernel = self.param("kernel", functools.partial(_uniform, spread), size)
        weights = grouped_pointwise_conv(signal, kernel.astype(signal.dtype))[..., :count]
        if self.use_bias:
            bias = self.param("bias", functools.partial(_uniform, bound), (count,))
            weights += per_channel(bias.astype(signal.dtype), weights)
        return weights.reshape(*signal.shape[:3], *self.shape)


class PatchwiseConv(nn.Module):
    """The paper's dynamic patch-wise convolution, with the `WeightHead` that makes its kernels.

    `x` is cut into one patch for each cell of `signal`. The kernels, of shape (n, rows, cols, k, k,
    c / groups, features), are sown as the intermediate "weights". There is no bias or activation.

    Attributes:
        features: The output's channels.
        size: The kernels' odd side. A patch reads its neighbours' pixels where they overhang it.
        groups: Of the convolution. As many as `x` has channels make it depth-wise.
        head_groups: Of the weight head.
    """

    features: int
    size: int = 1
    groups: int = 1
    head_groups: int = 1

    @nn.compact
    def __call__(
        self, x: Float[Array, "n h w c"], signal: Float[Array, "n rows cols s"]
    ) -> Float[Array, "n h w features"]:
        if self.groups < 1 or x.shape[-1] % self.groups:
            raise HyperSegError(
                f"PatchwiseConv has {self.groups} groups, which must divide the input's "
                f"{x.shape[-1]} channels."
            )
        shape = self.size, self.size, x.shape[-1] // self.groups, self.features
        weights = WeightHead(shape, self.head_groups, name="head")(signal).astype(x.dtype)
        self.sow("intermediates", "weights", weights)
        return patchwise_conv(x, weights)


def _uniform(bound: float, key: Array, shape: tuple[int, ...]) -> Array:
    return jax.random.uniform(key, shape, jnp.float32, -bound, bound)
