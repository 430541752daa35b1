"""The teacher's head, which is fitted to the features of a frozen DINOv2."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt8

from hyperseg_jax.models.layers import PYTORCH_NORM, ConvNorm, Mode, Norm, kernel_init
from hyperseg_jax.ops.activations import Activation
from hyperseg_jax.ops.conv import depthwise_conv, pointwise_conv
from hyperseg_jax.ops.resize import upsample_bilinear
from hyperseg_jax.training.dinov2 import normalise

CELL = 8
"""The side of one patch, in the pixels of the head's picture and labels."""
_DROPPED_FEATURES = 0.2


class Head(nn.Module):
    """A linear classifier of the patches, and a small decoder that moves its borders to edges."""

    classes: int
    train: bool = False

    @nn.compact
    def __call__(
        self, features: Float[Array, "n rows cols f"], images: UInt8[Array, "n 8*rows 8*cols 3"]
    ) -> Float[Array, "n 4*rows 4*cols classes"]:
        dropout = nn.Dropout(_DROPPED_FEATURES, broadcast_dims=(1, 2), deterministic=not self.train)
        features = dropout(features.astype(jnp.float32))
        fine = self._conv(normalise(images), 16, size=3, stride=2)
        middle = self._conv(self._depthwise(self._conv(fine, 32), stride=2), 32)

        x = self._conv(features, 128)
        x = self._conv(x + self._depthwise(x), 64)
        for skip, hidden, outputs in ((middle, 96, 32), (fine, 48, 32)):
            x = self._conv(jnp.concatenate([upsample_bilinear(x), skip], -1), hidden)
            x = self._conv(self._depthwise(x), outputs, activation="none")

        coarse = self._classify(features, "coarse") * features.shape[-1] ** -0.25
        return upsample_bilinear(upsample_bilinear(coarse)) + self._classify(x, "fine")

    @nn.nowrap
    def _conv(
        self, x: Array, width: int, size: int = 1, stride: int = 1, activation: Activation = "relu"
    ) -> Array:
        padding, mode = (size // 2, size // 2), Mode(self.train)
        return ConvNorm(width, activation, PYTORCH_NORM, mode, x.shape[-1], size, stride, padding)(
            x
        )

    @nn.nowrap
    def _depthwise(self, x: Array, stride: int = 1) -> Array:
        norm = Norm(x.shape[-1], "relu", PYTORCH_NORM, Mode(self.train))
        kernel = self.param(f"{norm.name}_kernel", kernel_init, (3, 3, 1, x.shape[-1]))
        return norm.finish(depthwise_conv(x, kernel, stride, (1, 1)))

    @nn.nowrap
    def _classify(self, x: Array, name: str) -> Array:
        kernel = self.param(name, nn.initializers.zeros, (x.shape[-1], self.classes))
        bias = self.param(f"{name}_bias", nn.initializers.zeros, (1, 1, 1, self.classes))
        return pointwise_conv(x, kernel) + bias
