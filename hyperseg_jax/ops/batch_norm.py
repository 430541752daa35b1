"""Batch norm in training mode, together with its activation."""

import functools

import jax
from jaxtyping import Array, Float

from hyperseg_jax.ops.activations import Activation, activate, per_channel
from hyperseg_jax.ops.forms import select
from hyperseg_jax.ops.native import trainable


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
        trainable.batch_norm, eps=eps, activation=activation, axis_name=axis_name
    )
    return select(x, scale, bias, default=plain, native=native)
