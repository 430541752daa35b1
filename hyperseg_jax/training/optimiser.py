"""The optimiser: by default Adam with polynomial decay, or else any of Optax's.

Its state travels as plain dictionaries of arrays, so a checkpoint holds none of Optax's classes.
Adam's "mu" and "nu" are under "moments", and all the rest is under "opt_state".
"""

import re
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike

from hyperseg_jax.config.options import TrainOptions
from hyperseg_jax.errors import HyperSegError, users_line
from hyperseg_jax.models.variables import flatten, unflatten
from hyperseg_jax.moved import deprecated

# The keys of the config section `train` that only the default optimiser reads.
KEYS = ("learning_rate", "power", "warmup_steps", "backbone_rate", "beta1", "beta2", "weight_decay")
PARTS = ("moments", "opt_state")


def learning_rate(options: TrainOptions, step: ArrayLike) -> Array:
    """The rate of the update that follows `step` earlier ones."""
    decay = optax.polynomial_schedule(options.learning_rate, 0.0, options.power, options.steps)
    return jnp.asarray(decay(step)) * jnp.minimum(1, (step + 1) / (options.warmup_steps + 1))


def default_tx(options: TrainOptions) -> optax.GradientTransformation:
    """Adam with polynomial decay. With `weight_decay` it is AdamW, and only kernels decay."""

    def schedule(step: Any) -> Array:
        return learning_rate(options, step)

    def is_kernel(params: Any) -> Any:
        return jax.tree.map(lambda x: x.ndim > 1, params)

    def is_backbone(params: Any) -> Any:
        return {part: part == "backbone" for part in params}

    betas, decay = (options.beta1, options.beta2), options.weight_decay
    tx = optax.adam(schedule, *betas)
    if decay:
        tx = optax.adamw(schedule, *betas, weight_decay=decay, mask=is_kernel)
    if options.backbone_rate != 1:
        tx = optax.chain(tx, optax.masked(optax.scale(options.backbone_rate), is_backbone))
    return tx


def initial_opt_state(tx: optax.GradientTransformation, params: Any) -> dict[str, Any]:
    """The optimiser's `PARTS` of the first training state, as NumPy arrays."""
    return jax.tree.map(np.array, jax.jit(lambda params: _pack(tx.init(params)))(params))


def zero_opt_state(options: TrainOptions, params: Any, step: int = 0) -> dict[str, Any]:
    """The same for the default optimiser, with nothing to compile. It has counted `step` steps."""
    shapes = opt_state_shapes(default_tx(options), params)
    return jax.tree.map(lambda x: np.full(x.shape, 0 if x.shape else step, x.dtype), shapes)


def opt_state_shapes(tx: optax.GradientTransformation, params: Any) -> dict[str, Any]:
    """The shapes and types of `initial_opt_state`."""
    return jax.eval_shape(lambda params: _pack(tx.init(params)), params)


def apply_update(
    tx: optax.GradientTransformation,
    params: Any,
    gradients: Any,
    state: Mapping[str, Any],
    step: Array,
    loss: ArrayLike = 0.0,
) -> tuple[Any, dict[str, Any]]:
    """The new parameters, and the optimiser's new `PARTS` of `state`.

    `step` stands in for the counters of a state from before they were stored. `loss` goes to the
    transformations that take a `value`, such as `reduce_on_plateau`.
    """
    stored = flatten({part: state[part] for part in PARTS if part in state})
    template = jax.eval_shape(tx.init, params)

    def unpacked(name: str, like: Any) -> Any:
        if not like.size:
            return jnp.zeros(like.shape, like.dtype)
        value = stored[name] if "opt_state" in state else stored.get(name, step)
        return jax.random.wrap_key_data(value) if _is_key(like) else value

    leaves = [unpacked(name, like) for name, like in _named_leaves(template).items()]
    opt_state = jax.tree.unflatten(jax.tree.structure(template), leaves)
    updates, new = optax.with_extra_args_support(tx).update(
        gradients, opt_state, params, value=loss
    )
    return optax.apply_updates(params, updates), _pack(new)


def injected_rate(state: Mapping[str, Any]) -> Array | None:
    """The learning rate, if it is one of `optax.inject_hyperparams`. Optax tells no other."""
    names = flatten(state.get("opt_state", {}))
    rates = [x for name, x in names.items() if name.endswith("hyperparams/learning_rate")]
    return rates[0] if len(rates) == 1 else None


def trace_update(tx: Any, params: Any) -> Any:
    """The jaxpr of one update of a user's optimiser. It refuses what cannot be one."""
    if not (callable(getattr(tx, "init", None)) and callable(getattr(tx, "update", None))):
        hint = f"Call it, as in {tx.__name__}(1e-3)." if hasattr(tx, "__name__") else ""
        raise HyperSegError(
            f"tx is a {type(tx).__name__}, but must be an optax.GradientTransformation, such as "
            f"optax.adamw(1e-3). {hint}".rstrip()
        )

    def update(params: Any, loss: Array) -> Any:
        return apply_update(tx, params, params, _pack(tx.init(params)), jnp.int32(0), loss)

    try:
        return jax.make_jaxpr(update)(params, np.float32(0))
    except Exception as error:
        raise HyperSegError(
            f"tx fails on the model's parameters{users_line(error)}: "
            f"{' '.join(str(error).split())[:300]} They are a dictionary with the keys "
            f"{', '.join(params)}, and update gets the gradients, its state and them."
        ) from error


def update_ema(options: TrainOptions, step: Array, average: Any, variables: Any) -> Any:
    """The weights' exponential moving average. Its decay starts low, so it soon forgets step 0."""
    decay = jnp.minimum(options.average, (1 + step) / (10 + step))
    return optax.incremental_update(variables, average, 1 - decay)


def adam_update(
    options: TrainOptions, step: Array, params: Any, gradients: Any, moments: dict[str, Any]
) -> tuple[Any, dict[str, Any]]:
    """Deprecated: the parameters and the moments after an update by `default_tx`."""
    deprecated("adam_update", "default_tx(options)")
    params, state = apply_update(default_tx(options), params, gradients, {"moments": moments}, step)
    return params, state["moments"]


def _pack(opt_state: Any) -> dict[str, Any]:
    """Orbax stores neither empty arrays nor typed keys."""
    leaves = {name: jnp.asarray(x) for name, x in _named_leaves(opt_state).items()}
    return unflatten(
        {name: jax.random.key_data(x) if _is_key(x) else x for name, x in leaves.items() if x.size}
    )


def _named_leaves(opt_state: Any) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for path, leaf in jax.tree.leaves_with_path(opt_state):
        keys = (jax.tree_util.keystr((key,), simple=True) for key in path)
        name = "/".join(re.sub(r"\W", "_", key, flags=re.ASCII) or "_" for key in keys)
        moment = re.fullmatch(r"(?:0/)+([mn]u/.*)", name)
        name = f"moments/{moment[1]}" if moment else f"opt_state/{name or 'state'}"
        while name in named:
            name += "_"
        named[name] = leaf
    return named


def _is_key(x: Any) -> bool:
    return jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
