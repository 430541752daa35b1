"""The activations, and what precedes them: batch norm in training, or a bias once it is folded."""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
from jaxtyping import Array, Float

from hyperseg_jax.ops.dispatch import dispatch
from hyperseg_jax.ops.native import bindings

Activation = Literal["none", "relu", "relu6", "silu"]
# What follows a convolution: a batch norm or a bias, and then an activation.
Finish = Callable[[Array], Array]
_FUNCTIONS: dict[Activation, Finish] = {
    "none": lambda x: x,
    "relu": jax.nn.relu,
    "relu6": jax.nn.relu6,
    "silu": jax.nn.silu,
}


class NormSettings(NamedTuple):
    """Of a batch norm. As in Flax, `momentum` is the share of the running value that is kept."""

    eps: float
    momentum: float

    @property
    def keep(self) -> float:
        """The released name of `momentum`."""
        return self.momentum


class _NormKind(NormSettings):
    """The released constructor."""

    def __new__(cls, eps: float, keep: float) -> "_NormKind":
        return super().__new__(cls, eps, keep)


TENSORFLOW_NORM = NormSettings(1e-3, 0.99)
PYTORCH_NORM = NormSettings(1e-5, 0.9)


def activate(x: Array, activation: Activation) -> Array:
    """Applies the named activation."""
    return _FUNCTIONS[activation](x)


def per_channel(vector: Float[Array, " c"], like: Array) -> Array:
    """Shapes `vector` to broadcast along the last axis of `like`."""
    return jax.lax.broadcast_to_rank(vector, like.ndim)


def add_bias(bias: Float[Array, " c"], activation: Activation) -> Finish:
    """The finish of a convolution whose batch norm has been folded."""
    return lambda x: activate(x + per_channel(bias.astype(x.dtype), x), activation)


def batch_norm(
    x: Float[Array, "... c"],
    scale: Float[Array, " c"],
    bias: Float[Array, " c"],
    *,
    eps: float,
    activation: Activation,
    axis_name: str | None = None,
) -> tuple[Array, Array, Array]:
    """Normalises by the batch's own statistics, pooled over the devices of `axis_name`.

    Returns:
        The activated output, and the mean and the biased variance, which carry no gradient.
    """

    def average(x: Array) -> Array:
        local = x.reshape(-1, x.shape[-1]).mean(0)
        return jax.lax.pmean(local, axis_name) if axis_name else local

    def plain(x: Array, scale: Array, bias: Array) -> tuple[Array, Array, Array]:
        precise = x.astype(scale.dtype)  # The input may be bfloat16; statistics never are.
        mean = average(precise)
        centred = precise - per_channel(mean, x)
        variance = average(centred * centred)
        gain = scale * jax.lax.rsqrt(variance + eps)
        y = activate(centred * per_channel(gain, x) + per_channel(bias, x), activation)
        return y.astype(x.dtype), jax.lax.stop_gradient(mean), jax.lax.stop_gradient(variance)

    native = functools.partial(
        bindings.batch_norm, eps=eps, activation=activation, axis_name=axis_name
    )
    return dispatch(x, scale, bias, default=plain, native=native)
