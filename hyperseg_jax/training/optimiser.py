"""Adam with polynomial decay. The state is plain trees, so checkpoints do not depend on Optax."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike

from hyperseg_jax.config.options import TrainOptions


def learning_rate(options: TrainOptions, step: ArrayLike) -> Array:
    """The rate of the update that follows `step` earlier ones."""
    decay = optax.polynomial_schedule(options.learning_rate, 0.0, options.power, options.steps)
    return jnp.asarray(decay(step)) * jnp.minimum(1, (step + 1) / (options.warmup_steps + 1))


def adam_update(
    options: TrainOptions, step: Array, params: Any, gradients: Any, moments: dict[str, Any]
) -> tuple[Any, dict[str, Any]]:
    """The new parameters, and the new moments "mu" and "nu". Only kernels decay."""
    adam = optax.scale_by_adam(options.beta1, options.beta2, eps=1e-8)
    directions, new = adam.update(gradients, optax.ScaleByAdamState(count=step, **moments))
    rate = learning_rate(options, step)

    def move(path: Any, value: Array, direction: Array) -> Array:
        if options.weight_decay and value.ndim > 1:
            direction += options.weight_decay * value
        return (
            value - rate * (options.backbone_rate if path[0].key == "backbone" else 1) * direction
        )

    return jax.tree.map_with_path(move, params, directions), {"mu": new.mu, "nu": new.nu}


def update_ema(options: TrainOptions, step: Array, average: Any, variables: Any) -> Any:
    """An exponential moving average. Its memory starts short, so it soon forgets step 0."""
    keep = jnp.minimum(options.average, (1 + step) / (10 + step))
    return optax.incremental_update(variables, average, 1 - keep)
