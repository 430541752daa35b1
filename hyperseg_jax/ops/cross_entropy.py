"""Softmax cross entropy of every pixel."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Integer

from hyperseg_jax.ops.forms import select
from hyperseg_jax.ops.native import trainable


def pixel_cross_entropy(
    logits: Float[Array, "*pixels c"], labels: Integer[Array, "*pixels"]
) -> Float[Array, "*pixels"]:
    """The loss of each pixel, which is 0 where its label is outside `range(c)`."""
    return select(logits, labels.astype(jnp.int32), default=_plain, native=trainable.cross_entropy)


def _plain(logits: Array, labels: Array) -> Array:
    truth = jax.nn.one_hot(labels, logits.shape[-1], dtype=logits.dtype)
    return -(truth * jax.nn.log_softmax(logits)).sum(-1)
