"""How far each class's softmax probability overlaps its labels."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Integer

from hyperseg_jax.ops.forms import select
from hyperseg_jax.ops.native import trainable


def soft_overlap(
    logits: Float[Array, "*pixels c"], labels: Integer[Array, "*pixels"]
) -> Float[Array, "3 c"]:
    """Each class's probability summed over its own pixels, their count, and its sum over all.

    Pixels whose label is outside `range(c)` add nothing.
    """
    return select(logits, labels.astype(jnp.int32), default=_plain, native=trainable.overlap)


def _plain(logits: Array, labels: Array) -> Array:
    truth = jax.nn.one_hot(labels, logits.shape[-1], dtype=logits.dtype)
    guess = jax.nn.softmax(logits) * truth.sum(-1, keepdims=True)
    terms = jnp.where(truth > 0, guess, 0), truth, guess
    return jnp.stack([x.sum(tuple(range(labels.ndim))) for x in terms])
