"""The layers that backbones are built from. They fold, have fast kernels, and can be exported.

`ConvBN` and `InvertedResidual` are for anyone's backbone. Batch norm computes as PyTorch's does.
"""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, get_args

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.ops.activations import (
    PYTORCH_NORM,
    TENSORFLOW_NORM,
    Activation,
    NormSettings,
    add_bias,
    per_channel,
    saturated,
)
from hyperseg_jax.ops.batch_norm import batch_norm
from hyperseg_jax.ops.conv import Padding, conv, folded_conv
from hyperseg_jax.ops.mbconv import folded_mbconv, mbconv

# Uniform in ±1/√fan-in.
kernel_init = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")


@dataclasses.dataclass(frozen=True)
class Mode:
    """How a pass runs.

    Attributes:
        train: Batch norms use the batch's statistics, and update their running ones.
        dropout: Dropout and block dropping are on. They draw on the "dropout" random stream.
        folded: The variables come from `fold`, so each batch norm is only a bias.
        axis_name: The mapped axis over which batch statistics are pooled.
        remat: Blocks are computed again in the backward pass instead of being stored.
        dtype: Of activations and kernels, if it is not the variables' own.
    """

    train: bool = False
    dropout: bool = False
    folded: bool = False
    axis_name: str | None = None
    remat: bool = False
    dtype: Any = None

    def cast(self, x: Array) -> Array:
        """An activation or a kernel as `dtype`."""
        return x if self.dtype is None else x.astype(self.dtype)


_MODE = contextvars.ContextVar[Mode]("mode")


@contextlib.contextmanager
def in_mode(mode: Mode) -> Iterator[None]:
    """Tells each `ConvBN` and `InvertedResidual` that is called inside how the pass runs."""
    token = _MODE.set(mode)
    try:
        yield
    finally:
        _MODE.reset(token)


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
            y = add_bias(self.bias, self.activation)(centred * per_channel(gain, x))
            return y if self.mode.dtype is None else saturated(y, self.mode.dtype)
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
            unbiased, momentum = variance * (count / max(1, count - 1)), self.kind.momentum
            for running, new in ((self.mean, mean), (self.var, unbiased)):
                running.value = momentum * running.value + (1 - momentum) * new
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
        x, kernel = self.mode.cast(x), self.mode.cast(self.kernel)
        if self.mode.folded:
            return folded_conv(
                x,
                kernel,
                self.bias,
                stride=self.stride,
                padding=self.padding,
                activation=self.activation,
            )
        return self.finish(conv(x.astype(kernel.dtype), kernel, self.stride, self.padding))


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


@dataclasses.dataclass(frozen=True)
class MBConvSpec:
    """One block. It has no expansion if `hidden == inputs`, and no gate if `squeezed == 0`."""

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


class MBConv(nn.Module):
    """EfficientNet's block, with squeeze-and-excitation as its gate, and stochastic depth."""

    spec: MBConvSpec
    activation: Activation
    drop_rate: float = 0.0
    mode: Mode = Mode()

    @nn.compact
    def __call__(self, x: Float[Array, "n h w i"], stem: ConvNorm | None = None) -> Array:
        """A folded block that neither expands nor adds its input can take the `stem` before it."""
        spec, layers = self.spec, self._layers() | ({"expand": stem} if stem else {})
        kernels = {name: self.mode.cast(layer.kernel) for name, layer in layers.items()}
        if self.mode.folded:
            return folded_mbconv(
                self.mode.cast(x),
                kernels,
                {name: layer.bias for name, layer in layers.items()},
                stride=spec.stride,
                padding=spec.padding,
                activation=self.activation,
                residual=spec.residual,
                stem_padding=stem.padding if stem else None,
            )
        finish = {name: layer.finish for name, layer in layers.items()}
        x = x.astype(kernels["project"].dtype)  # A user's layer before it may have widened it.
        y = mbconv(x, kernels, finish, stride=spec.stride, padding=spec.padding)
        if not spec.residual:
            return y
        drop = nn.Dropout(self.drop_rate, (1, 2, 3), deterministic=not self.mode.dropout)
        return x + drop(y)

    @nn.nowrap
    def _layers(self) -> dict[str, ConvNorm | BiasedConv]:
        spec, activation = self.spec, self.activation
        conv = functools.partial(ConvNorm, kind=TENSORFLOW_NORM, mode=self.mode)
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


class ConvBN(nn.Module):
    """A convolution, batch norm and an activation: "relu", "relu6", "silu" or "none".

    The input is padded by `size // 2`. Inside a HyperSeg the layer trains when the model does, and
    pools its statistics over the devices. `train` overrides that.
    """

    features: int
    size: int = 1
    stride: int = 1
    activation: Activation = "relu"

    @nn.compact
    def __call__(self, x: Float[Array, "n h w c"], train: bool | None = None) -> Array:
        _check_choices(self, size=(1, 3, 5, 7), stride=(1, 2), activation=get_args(Activation))
        window = x.shape[-1], self.size, self.stride, (self.size // 2,) * 2
        layer = ConvNorm(self.features, self.activation, PYTORCH_NORM, _mode(train), *window)
        nn.share_scope(self, layer)
        return layer(x)


class InvertedResidual(nn.Module):
    """The block of MobileNetV2 and EfficientNet, which runs as one fused kernel once it is folded.

    It widens by `expansion`, applies a depth-wise convolution and perhaps squeeze-and-excitation,
    and projects to `features`. The input is added if the shapes agree. `train` is as in `ConvBN`.
    """

    features: int
    size: int = 3
    stride: int = 1
    activation: Activation = "relu6"
    expansion: int = 6
    squeeze_excite: bool = False

    @nn.compact
    def __call__(self, x: Float[Array, "n h w c"], train: bool | None = None) -> Array:
        _check_choices(self, size=(3, 5), stride=(1, 2), activation=("relu6", "silu"))
        inputs, padding = x.shape[-1], (self.size // 2, self.size // 2)
        widths = inputs, inputs * self.expansion, max(1, inputs // 4) * self.squeeze_excite
        spec = MBConvSpec(*widths, self.features, self.size, self.stride, padding)
        block = MBConv(spec, self.activation, mode=_mode(train))
        nn.share_scope(self, block)
        return block(x)


def _mode(train: bool | None) -> Mode:
    mode = _MODE.get(Mode())
    return mode if train is None else dataclasses.replace(mode, train=train)


def _check_choices(layer: nn.Module, **choices: tuple[object, ...]) -> None:
    for field, allowed in choices.items():
        if (value := getattr(layer, field)) not in allowed:
            raise HyperSegError(
                f"{type(layer).__name__} has {field}={value!r}, but must have one of {allowed}."
            )
