"""Dynamic loss scaling, without which small gradients would round to 0 in float16.

Its state has the "scale", the steps since that changed ("steady"), and all "skipped" steps.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

FIRST, SMALLEST, LARGEST = 2.0**15, 2.0**-4, 2.0**30
PATIENCE = 2000  # After this many steps without an overflow, the scale doubles.


def initial() -> dict[str, np.ndarray]:
    """The state before the first step."""
    counts = {name: np.zeros((), np.int32) for name in ("steady", "skipped")}
    return counts | {"scale": np.array(FIRST, np.float32)}


def unless_overflowed(
    old: dict[str, Any], new: dict[str, Any], results: Any
) -> tuple[dict[str, Any], Array]:
    """The next training state, and whether the step was skipped.

    If any of the step's `results` is not finite, all stays as in `old`, and the scale is halved.
    """
    own, skips = old["loss_scale"], ~jnp.isfinite(ravel_pytree(results)[0]).all()
    grows = own["steady"] + 1 >= PATIENCE
    factor = jnp.where(skips, 0.5, jnp.where(grows, 2, 1))
    scaling = {
        "scale": jnp.clip(own["scale"] * factor, SMALLEST, LARGEST),
        "steady": jnp.where(skips | grows, 0, own["steady"] + 1),
        "skipped": own["skipped"] + skips,
    }
    kept = jax.tree.map(lambda a, b: jnp.where(skips, a, b), {key: old[key] for key in new}, new)
    return kept | {"loss_scale": scaling}, skips
