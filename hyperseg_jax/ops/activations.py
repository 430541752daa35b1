"""The activations of the model, by name, and the bias that precedes them once norms are folded."""

from collections.abc import Callable
from typing import Literal

import jax
from jaxtyping import Array, Float

Activation = Literal["none", "relu", "relu6", "silu"]

# What follows a convolution: a batch norm or a bias, and then an activation.
Finish = Callable[[Array], Array]

_FUNCTIONS: dict[Activation, Finish] = {
    "none": lambda x: x,
    "relu": jax.nn.relu,
    "relu6": jax.nn.relu6,
    "silu": jax.nn.silu,
}


def activate(x: Array, activation: Activation) -> Array:
    """Applies the named activation."""
    return _FUNCTIONS[activation](x)


def per_channel(vector: Float[Array, " c"], like: Array) -> Array:
    """Shapes `vector` to broadcast along the last axis of `like`."""
    return jax.lax.broadcast_to_rank(vector, like.ndim)


def add_bias(bias: Float[Array, " c"], activation: Activation) -> Finish:
    """The finish of a convolution whose batch norm has been folded."""
    return lambda x: activate(x + per_channel(bias.astype(x.dtype), x), activation)
