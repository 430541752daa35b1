"""The decoder: meta blocks whose weights the mappers generate from the signal."""

import functools
from collections.abc import Sequence

import flax.linen as nn
import jax
from jaxtyping import Array, Float

from hyperseg_jax.models.layers import PYTORCH_NORM, Mode, Norm
from hyperseg_jax.models.spec import MapperSpec
from hyperseg_jax.ops.meta_block import BlockShape, folded_meta_block, meta_block
from hyperseg_jax.ops.pooling import mapper_input


class MetaBlock(nn.Module):
    """One block. Its only variables are its batch norms; `mapper` gives the rest."""

    shape: BlockShape
    mode: Mode = Mode()

    @nn.compact
    def __call__(self, skip: Array, coarser: Array | None, signal: Array, mapper: Array) -> Array:
        norms = {
            name: Norm(layer.outputs, layer.activation, PYTORCH_NORM, self.mode, name=name)
            for name, layer in self.shape.layers.items()
        }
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
            part = mapper_input(signal, mapper.start, mapper.width, mapper.groups, mapper.bias)
            for level, block in mapper.blocks:
                x = block_type(block, self.mode, name=f"m_{level}")(skips[level], x, part, kernel)
                self.sow("intermediates", f"output_{level}", x)
        assert x is not None
        return x


def _mapper_init(mapper: MapperSpec, key: Array, shape: tuple[int, ...]) -> Array:
    return jax.random.uniform(key, shape, minval=-1) * mapper.initial_bounds()[None, None]
