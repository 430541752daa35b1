"""The activations, the bias before them once a batch norm is folded, and changes of precision."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, DTypeLike, Float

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

    def finish(x: Array) -> Array:
        wide = widened(x)
        y = activate(wide + per_channel(bias.astype(wide.dtype), x), activation)
        return saturated(y, x.dtype)

    return finish


def widened(x: Array) -> Array:
    """`x` in at least float32. Inside one kernel, that costs no memory."""
    return x.astype(jnp.promote_types(x.dtype, jnp.float32))


def saturated(x: Any, dtype: DTypeLike) -> Any:
    """`x` as `dtype`. Past 65,504 a float16 is infinite, which would end as NaN in every logit."""
    return (x.clip(-65504, 65504) if jnp.dtype(dtype) == jnp.float16 else x).astype(dtype)
