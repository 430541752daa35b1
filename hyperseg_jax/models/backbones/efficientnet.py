"""The EfficientNet family: one stage table and two multipliers."""

import dataclasses
import functools
import math
from typing import ClassVar, NamedTuple

import flax.linen as nn
from jaxtyping import Array, Float

from hyperseg_jax.models.layers import TENSORFLOW_NORM, BiasedConv, ConvNorm, Mode, NormSettings
from hyperseg_jax.ops.activations import Activation
from hyperseg_jax.ops.conv import Padding, folded_mbconv, mbconv

# Block i of n is dropped, per image, with probability BLOCK_DROP_RATE × i / n.
BLOCK_DROP_RATE = 0.2


class _Stage(NamedTuple):
    repeats: int
    kernel: int
    stride: int
    expansion: int
    width: int


_STAGES = (
    _Stage(1, 3, 1, 1, 16),
    _Stage(2, 3, 2, 6, 24),
    _Stage(2, 5, 2, 6, 40),
    _Stage(3, 3, 2, 6, 80),
    _Stage(3, 5, 1, 6, 112),
    _Stage(4, 5, 2, 6, 192),
    _Stage(1, 3, 1, 6, 320),
)


@dataclasses.dataclass(frozen=True)
class MBConvSpec:
    """One backbone block. It has no expansion if `hidden == inputs`, no gate if `squeezed == 0`."""

    inputs: int
    hidden: int
    squeezed: int
    outputs: int
    kernel: int
    stride: int
    padding: Padding

    @property
    def residual(self) -> bool:
        return self.stride == 1 and self.inputs == self.outputs


@dataclasses.dataclass(frozen=True)
class EfficientNetSpec:
    """A member of the family.

    Strided layers pad as TensorFlow's SAME would for an input of `nominal_size`, whatever the real
    input is. The published weights were trained that way.
    """

    width: float
    depth: float
    nominal_size: int
    dropout: float
    lite: bool = False
    norm: ClassVar[NormSettings] = TENSORFLOW_NORM

    @property
    def activation(self) -> Activation:
        return "relu6" if self.lite else "silu"

    @property
    def stem_width(self) -> int:
        return 32 if self.lite else self._scaled(32)

    @property
    def stem_padding(self) -> Padding:
        return _same_padding(self.nominal_size, 3, 2)

    @property
    def head_width(self) -> int:
        return 1280 if self.lite else self._scaled(1280)

    @functools.cached_property
    def blocks(self) -> tuple[MBConvSpec, ...]:
        blocks, inputs, size = [], self.stem_width, math.ceil(self.nominal_size / 2)
        for stage in _STAGES:
            fixed = self.lite and stage in (_STAGES[0], _STAGES[-1])
            for repeat in range(stage.repeats if fixed else math.ceil(stage.repeats * self.depth)):
                stride, outputs = 1 if repeat else stage.stride, self._scaled(stage.width)
                squeezed = 0 if self.lite else max(1, inputs // 4)
                padding = _same_padding(size, stage.kernel, stride)
                hidden = inputs * stage.expansion
                blocks.append(
                    MBConvSpec(inputs, hidden, squeezed, outputs, stage.kernel, stride, padding)
                )
                inputs, size = outputs, math.ceil(size / stride)
        return tuple(blocks)

    @property
    def feature_blocks(self) -> tuple[int, ...]:
        """The last block at each stride: their outputs are F1 to F5."""
        strided = [i for i, block in enumerate(self.blocks) if block.stride == 2]
        return tuple(i - 1 for i in (*strided, len(self.blocks)))

    @property
    def feature_widths(self) -> tuple[int, ...]:
        return tuple(self.blocks[i].outputs for i in self.feature_blocks)

    def _scaled(self, channels: int) -> int:
        """The nearest multiple of 8 that loses no more than a tenth."""
        exact = channels * self.width
        rounded = max(8, int(exact + 4) // 8 * 8)
        return rounded + 8 if rounded < 0.9 * exact else rounded


def _same_padding(size: int, kernel: int, stride: int) -> Padding:
    total = max(0, (math.ceil(size / stride) - 1) * stride + kernel - size)
    return total // 2, total - total // 2


class MBConv(nn.Module):
    """One block of the backbone."""

    spec: MBConvSpec
    activation: Activation
    drop_rate: float = 0.0
    mode: Mode = Mode()

    @nn.compact
    def __call__(self, x: Float[Array, "n h w i"], stem: ConvNorm | None = None) -> Array:
        """A folded block that neither expands nor adds its input can take the `stem` before it."""
        spec, layers = self.spec, self._layers() | ({"expand": stem} if stem else {})
        kernels = {name: layer.kernel for name, layer in layers.items()}
        if self.mode.folded:
            return folded_mbconv(
                x,
                kernels,
                {name: layer.bias for name, layer in layers.items()},
                stride=spec.stride,
                padding=spec.padding,
                activation=self.activation,
                residual=spec.residual,
                stem_padding=stem.padding if stem else None,
            )
        finish = {name: layer.finish for name, layer in layers.items()}
        y = mbconv(x, kernels, finish, stride=spec.stride, padding=spec.padding)
        if not spec.residual:
            return y
        drop = nn.Dropout(self.drop_rate, (1, 2, 3), deterministic=not self.mode.dropout)
        return x + drop(y)

    @nn.nowrap
    def _layers(self) -> dict[str, ConvNorm | BiasedConv]:
        spec, activation = self.spec, self.activation
        conv = functools.partial(ConvNorm, kind=EfficientNetSpec.norm, mode=self.mode)
        layers: list[ConvNorm | BiasedConv] = [
            conv(spec.hidden, activation, inputs=1, size=spec.kernel, name="depthwise"),
            conv(spec.outputs, "none", inputs=spec.hidden, name="project"),
        ]
        if spec.hidden != spec.inputs:
            layers.append(conv(spec.hidden, activation, inputs=spec.inputs, name="expand"))
        if spec.squeezed:
            layers.append(BiasedConv(spec.hidden, spec.squeezed, activation, name="squeeze"))
            layers.append(BiasedConv(spec.squeezed, spec.hidden, "none", name="excite"))
        return {str(layer.name): layer for layer in layers}


class EfficientNet(nn.Module):
    """Maps an image to F1..F5, and to the head's output at stride 32 if `with_head`."""

    spec: EfficientNetSpec
    with_head: bool = True
    mode: Mode = Mode()

    @nn.compact
    def __call__(self, x: Float[Array, "n h w 3"]) -> tuple[list[Array], Array | None]:
        spec = self.spec
        conv = functools.partial(
            ConvNorm, activation=spec.activation, kind=spec.norm, mode=self.mode
        )
        stem = conv(
            spec.stem_width, inputs=3, size=3, stride=2, padding=spec.stem_padding, name="stem"
        )
        fuse_stem = self.mode.folded and not spec.blocks[0].residual
        x = x if fuse_stem else stem(x)
        features, block_type = [], nn.remat(MBConv) if self.mode.remat else MBConv
        for i, block in enumerate(spec.blocks):
            drop_rate = BLOCK_DROP_RATE * i / len(spec.blocks)
            layer = block_type(block, spec.activation, drop_rate, self.mode, name=f"block_{i}")
            x = layer(x, stem) if fuse_stem and i == 0 else layer(x)
            if i in spec.feature_blocks:
                features.append(x)
        if not self.with_head:
            return features, None
        head = conv(spec.head_width, inputs=x.shape[-1], name="head")(x)
        return features, nn.Dropout(spec.dropout, deterministic=not self.mode.dropout)(head)
