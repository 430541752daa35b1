"""The ResNet and PSPNet backbones of the paper's ablation."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import ClassVar

import flax.linen as nn
from jaxtyping import Array, Float

from hyperseg_jax.models.layers import PYTORCH_NORM, ConvNorm, Mode, NormSettings
from hyperseg_jax.ops.activations import Activation
from hyperseg_jax.ops.pooling import add_relu, concatenate, max_pool, pool_to_bins, resize_like

PYRAMID_BINS = (1, 2, 3, 6)


@dataclasses.dataclass(frozen=True)
class ResNetSpec:
    """torchvision's ResNet, then pyramid pooling if `pyramid`, then a 1×1 layer to `head_width`."""

    depths: tuple[int, int, int, int]
    bottleneck: bool
    pyramid: bool
    head_width: int
    norm: ClassVar[NormSettings] = PYTORCH_NORM

    @property
    def feature_widths(self) -> tuple[int, ...]:
        """F1 is the stem's output, and F2 to F5 are those of the four stages."""
        return 64, *((256 if self.bottleneck else 64) << stage for stage in range(4))

    def block_layers(self, stage: int, index: int) -> list[tuple[int, int, int]]:
        """The width, size and stride of each convolution in a block. Stages count from 1."""
        width, stride = self.feature_widths[stage], 2 if stage > 1 and index == 0 else 1
        if self.bottleneck:
            return [(width // 4, 1, 1), (width // 4, 3, stride), (width, 1, 1)]
        return [(width, 3, stride), (width, 3, 1)]


def _conv(
    mode: Mode,
    name: str,
    x: Array,
    width: int,
    size: int = 1,
    stride: int = 1,
    activation: Activation = "relu",
) -> Array:
    shape = x.shape[-1], size, stride, (size // 2, size // 2)
    return ConvNorm(width, activation, ResNetSpec.norm, mode, *shape, name=name)(x)


class ResidualBlock(nn.Module):
    """`layers` holds the width, size and stride of each convolution."""

    layers: Sequence[tuple[int, int, int]]
    mode: Mode = Mode()

    @nn.compact
    def __call__(self, x: Array) -> Array:
        y = x
        for i, layer in enumerate(self.layers, 1):
            y = _conv(self.mode, f"conv_{i}", y, *layer, "relu" if i < len(self.layers) else "none")
        if y.shape != x.shape:
            stride = max(stride for *_, stride in self.layers)
            x = _conv(self.mode, "shortcut", x, y.shape[-1], 1, stride, "none")
        return add_relu(x, y)


class ResNet(nn.Module):
    """Maps an image to F1..F5, and to the head's output at stride 32 if `with_head`."""

    spec: ResNetSpec
    with_head: bool = True
    mode: Mode = Mode()

    @nn.compact
    def __call__(self, x: Float[Array, "n h w 3"]) -> tuple[list[Array], Array | None]:
        conv = functools.partial(_conv, self.mode)
        features = [conv("stem", x, 64, 7, 2)]
        x = max_pool(features[0])
        block_type = nn.remat(ResidualBlock) if self.mode.remat else ResidualBlock
        for stage, depth in enumerate(self.spec.depths, 1):
            for i in range(depth):
                layers = tuple(self.spec.block_layers(stage, i))
                x = block_type(layers, self.mode, name=f"block_{stage}_{i}")(x)
            features.append(x)
        if not self.with_head:
            return features, None
        parts, width = [x], x.shape[-1] // len(PYRAMID_BINS)
        for bins in PYRAMID_BINS if self.spec.pyramid else ():
            parts.append(resize_like(conv(f"pyramid_{bins}", pool_to_bins(x, bins), width), x))
        return features, conv("head", concatenate(*parts), self.spec.head_width)
