"""The ResNet and PSPNet backbones."""

import functools
from collections.abc import Sequence

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hyperseg_jax.models.layers import ConvNorm, Mode
from hyperseg_jax.models.resnet_spec import PYRAMID_BINS, ResNetSpec
from hyperseg_jax.ops.activations import Activation
from hyperseg_jax.ops.pyramid import bilinear_matrix, pooling_matrix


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
        return jax.nn.relu(x + y)


class ResNet(nn.Module):
    """Maps an image to F1..F5, and to the head's output at stride 32 if `with_head`."""

    spec: ResNetSpec
    with_head: bool = True
    mode: Mode = Mode()

    @nn.compact
    def __call__(self, x: Float[Array, "n h w 3"]) -> tuple[list[Array], Array | None]:
        conv = functools.partial(_conv, self.mode)
        features = [conv("stem", x, 64, 7, 2)]
        x = nn.max_pool(features[0], (3, 3), (2, 2), ((1, 1), (1, 1)))
        block_type = nn.remat(ResidualBlock) if self.mode.remat else ResidualBlock
        for stage, depth in enumerate(self.spec.depths, 1):
            for i in range(depth):
                layers = tuple(self.spec.block_layers(stage, i))
                x = block_type(layers, self.mode, name=f"block_{stage}_{i}")(x)
            features.append(x)
        if not self.with_head:
            return features, None
        parts, sides = [x], x.shape[1:3]
        for bins in PYRAMID_BINS if self.spec.pyramid else ():
            pooled = _mix(x, *(pooling_matrix(side, bins) for side in sides))
            pooled = conv(f"pyramid_{bins}", pooled, x.shape[-1] // len(PYRAMID_BINS))
            parts.append(_mix(pooled, *(bilinear_matrix(bins, side) for side in sides)))
        return features, conv("head", jnp.concatenate(parts, -1), self.spec.head_width)


def _mix(x: Array, rows: np.ndarray, cols: np.ndarray) -> Array:
    return jnp.einsum("nhwc,yh,xw->nyxc", x, rows.astype(x.dtype), cols.astype(x.dtype))
