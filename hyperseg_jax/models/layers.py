"""The layers that backbones are built from. They fold, have fast kernels, and can be exported."""

import dataclasses
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array

from hyperseg_jax.ops.activations import Activation, add_bias, batch_norm, per_channel
from hyperseg_jax.ops.conv import Padding, conv, folded_conv

# Uniform in ±1/√fan-in.
kernel_init = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")


class NormSettings(NamedTuple):
    eps: float
    keep: float  # The share of the old running value that an update keeps.


TENSORFLOW_NORM = NormSettings(1e-3, 0.99)  # EfficientNet's.
PYTORCH_NORM = NormSettings(1e-5, 0.9)


@dataclasses.dataclass(frozen=True)
class Mode:
    """How a pass runs.

    Attributes:
        train: Batch norms use the batch's statistics, and update their running ones.
        dropout: Dropout and block dropping are on. They draw on the "dropout" random stream.
        folded: The variables come from `fold`, so each batch norm is only a bias.
        axis_name: The mapped axis over which batch statistics are pooled.
        remat: Blocks are computed again in the backward pass instead of being stored.
    """

    train: bool = False
    dropout: bool = False
    folded: bool = False
    axis_name: str | None = None
    remat: bool = False


class Norm(nn.Module):
    """Batch norm and activation. It normalises by the biased variance and stores the unbiased."""

    features: int
    activation: Activation
    kind: NormSettings
    mode: Mode

    def setup(self) -> None:
        shape = (self.features,)
        self.bias = self.param("bias", nn.initializers.zeros, shape)
        if not self.mode.folded:
            self.scale = self.param("scale", nn.initializers.ones, shape)
            self.mean = self.variable("batch_stats", "mean", jnp.zeros, shape)
            self.var = self.variable("batch_stats", "var", jnp.ones, shape)

    def finish(self, x: Array) -> Array:
        """Normalises and activates the output of a convolution."""
        if self.mode.folded:
            return add_bias(self.bias, self.activation)(x)
        if not self.mode.train:
            gain = self.scale * jax.lax.rsqrt(self.var.value + self.kind.eps)
            centred = x - per_channel(self.mean.value, x)
            return add_bias(self.bias, self.activation)(centred * per_channel(gain, x))
        axis_name = None if self.is_initializing() else self.mode.axis_name
        y, mean, variance = batch_norm(
            x,
            self.scale,
            self.bias,
            eps=self.kind.eps,
            activation=self.activation,
            axis_name=axis_name,
        )
        if not self.is_initializing():
            count = x.size // self.features * (jax.lax.axis_size(axis_name) if axis_name else 1)
            unbiased = variance * (count / max(1, count - 1))
            for running, new in ((self.mean, mean), (self.var, unbiased)):
                running.value = self.kind.keep * running.value + (1 - self.kind.keep) * new
        return y


class ConvNorm(Norm):
    """A convolution without bias, then `Norm`. `inputs` counts the channels of one group."""

    inputs: int
    size: int = 1
    stride: int = 1
    padding: Padding = (0, 0)

    def setup(self) -> None:
        super().setup()
        shape = (self.size, self.size, self.inputs, self.features)
        self.kernel = self.param("kernel", kernel_init, shape)

    def __call__(self, x: Array) -> Array:
        if self.mode.folded:
            return folded_conv(
                x,
                self.kernel,
                self.bias,
                stride=self.stride,
                padding=self.padding,
                activation=self.activation,
            )
        return self.finish(conv(x, self.kernel, self.stride, self.padding))


class BiasedConv(nn.Module):
    """The weights of a 1×1 convolution that has a bias and no norm."""

    inputs: int
    features: int
    activation: Activation

    def setup(self) -> None:
        self.kernel = self.param("kernel", kernel_init, (1, 1, self.inputs, self.features))
        self.bias = self.param("bias", nn.initializers.zeros, (self.features,))

    def finish(self, x: Array) -> Array:
        """Adds the bias to the convolution's output, and activates it."""
        return add_bias(self.bias, self.activation)(x)
