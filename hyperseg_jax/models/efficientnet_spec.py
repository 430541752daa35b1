"""The EfficientNet family: one stage table and two multipliers."""

import dataclasses
import functools
import math
from typing import ClassVar, NamedTuple

from hyperseg_jax.models.norm_kinds import TENSORFLOW_NORM, NormKind
from hyperseg_jax.ops.activations import Activation
from hyperseg_jax.ops.conv import Padding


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
    norm: ClassVar[NormKind] = TENSORFLOW_NORM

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
