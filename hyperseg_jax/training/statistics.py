"""Keeps the batch norms' running statistics up with the weights, early in a run.

EfficientNet's norms keep 0.99 of the old value, so after 400 steps 2% of the first one is left.
That first variance is 1, which can be a hundred times the true one, or it is ImageNet's.
"""

from typing import Any

import jax.numpy as jnp
import optax
from jaxtyping import Array

from hyperseg_jax.models.spec import ModelSpec

_SPAN = 10  # The statistics remember about one step in this many.


def warm_up(spec: ModelSpec, step: Array, old: Any, new: Any, updates: int) -> Any:
    """Lengthens the move from `old` to `new`, which the norms made in `updates` passes.

    The first step all but replaces the statistics. A norm whose own rate is higher keeps that.
    """
    rate = jnp.minimum(_SPAN / (_SPAN + step), 0.999)  # At 1, a variance could round below 0.

    def lengthened(part: str) -> Any:
        own_rate = 1 - spec.norm_kind(part).keep ** updates
        return optax.incremental_update(new[part], old[part], jnp.maximum(1, rate / own_rate))

    return {part: lengthened(part) for part in new}
