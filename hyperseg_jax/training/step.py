"""One training step, as one device sees it.

The state is a dictionary: "variables" (`params` and `batch_stats`), the optimiser's "moments" and
"opt_state", and with an EMA of the weights, "average" (shaped like "variables").
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from hyperseg_jax.card import ModelCard
from hyperseg_jax.config.options import TrainOptions
from hyperseg_jax.models.hyperseg import HyperSeg
from hyperseg_jax.models.spec import ModelSpec
from hyperseg_jax.models.variables import Variables, flatten, unflatten
from hyperseg_jax.ops.dispatch import only_for
from hyperseg_jax.training import optimiser
from hyperseg_jax.training.losses import Loss, OwnLoss

State = dict[str, Any]
# "images" (uint8), "labels", "step" (updates so far) and "stop" (this process was asked to).
Batch = dict[str, Array]
_SPAN = 10  # The statistics remember about one step in this many.


def initial_state(
    variables: Variables, options: TrainOptions, tx: optax.GradientTransformation | None = None
) -> State:
    """The state before the first step."""
    params = variables["params"]
    own = (
        optimiser.initial_opt_state(tx, params) if tx else optimiser.zero_opt_state(options, params)
    )
    state = {"variables": variables} | own
    return state | {"average": jax.tree.map(np.copy, variables)} if options.average else state


@dataclasses.dataclass(frozen=True)
class TrainStep:
    """Maps a state and a batch to the next state and the step's metrics.

    With an `axis_name`, all devices on that axis reach the state that one device would reach with
    the whole batch.
    """

    card: ModelCard
    options: TrainOptions
    loss: Loss | OwnLoss
    seed: int = 0
    axis_name: str | None = None
    platform: str | None = None  # If it is known, tracing is quicker.
    tx: optax.GradientTransformation | None = None  # None: `optimiser.default_tx`.

    def __call__(self, state: State, batch: Batch) -> tuple[State, dict[str, Array]]:
        options, step, old = self.options, batch["step"], state["variables"]
        with only_for(self.platform):
            loss, gradients, stats = self._gradients(old, batch)
        if options.warm_statistics:
            spec, updates = self.card.spec, options.accumulate
            stats = warm_up_statistics(spec, step, old["batch_stats"], stats, updates)
        loss, gradients, stop = self._total((loss, gradients, batch["stop"].astype(jnp.int32)))
        tx = self.tx or optimiser.default_tx(options)
        params, new = optimiser.apply_update(tx, old["params"], gradients, state, step, loss)
        rate = optimiser.injected_rate(new) if self.tx else optimiser.learning_rate(options, step)
        new["variables"] = {"params": params, "batch_stats": stats}
        if options.average:
            new["average"] = optimiser.update_ema(options, step, state["average"], new["variables"])
        return new, {"loss": loss, "stop": stop} | ({} if rate is None else {"learning_rate": rate})

    def batch_statistics(self, variables: Variables, batch: Batch) -> Any:
        """The mean and variance that each batch norm sees in this batch, without dropout."""
        old, key = variables["batch_stats"], jax.random.key(self.seed)
        images = batch["images"][: len(batch["images"]) // self.options.accumulate]
        with only_for(self.platform):
            _, new = self._forward(variables["params"], old, images, key, dropout=False)
        return _lengthen(self.card.spec, old, new, lambda momentum: 1 / (1 - momentum))

    def _total(self, tree: Any) -> Any:
        return jax.lax.psum(tree, self.axis_name) if self.axis_name else tree

    def _forward(
        self, params: Any, stats: Any, images: Array, key: Array, *, dropout: bool
    ) -> tuple[Any, Any]:
        stored = jax.tree.leaves(params)[0].dtype
        x = self.card.preprocessing.normalise(images).astype(stored)
        if self.options.precision == "bfloat16":
            x = x.astype(jnp.bfloat16)
            params = jax.tree.map(lambda p: p.astype(x.dtype) if p.ndim > 1 else p, params)
        model = HyperSeg(self.card.spec, axis_name=self.axis_name, remat=self.options.remat)
        logits, updated = model.apply(
            {"params": params, "batch_stats": stats},
            x,
            train=True,
            dropout=dropout,
            rngs={"dropout": key, "params": key},  # Flax serves any other stream from "params".
            mutable="batch_stats",
        )
        return logits.astype(stored), updated["batch_stats"]

    def _gradients(self, variables: Variables, batch: Batch) -> tuple[Array, Any, Any]:
        """This device's share of the loss and its gradients, and the new running statistics."""
        pieces, axis = self.options.accumulate, self.axis_name
        mass = self._total(self.loss.mass(batch["labels"], self.card.spec.num_classes))
        parts = pieces * (jax.lax.axis_size(axis) if axis else 1)
        key = jax.random.fold_in(jax.random.key(self.seed), batch["step"])
        keys = jax.random.split(
            jax.random.fold_in(key, jax.lax.axis_index(axis) if axis else 0), pieces
        )

        @functools.partial(jax.value_and_grad, has_aux=True)
        def objective(params: Any, stats: Any, images: Array, labels: Array, key: Array) -> Any:
            logits, stats = self._forward(params, stats, images, key, dropout=self.options.dropout)
            return self.loss.share(logits, labels, mass, parts=parts, axis_name=axis), stats

        params, stats = variables["params"], variables["batch_stats"]
        if pieces == 1:
            (loss, stats), gradients = objective(
                params, stats, batch["images"], batch["labels"], keys[0]
            )
            return loss, gradients, stats

        def add_piece(carry: tuple[Any, Any, Any], piece: Any) -> tuple[Any, None]:
            (loss, stats), gradients = objective(params, carry[2], *piece)
            return (*jax.tree.map(jnp.add, carry[:2], (loss, gradients)), stats), None

        split = [batch[k].reshape(pieces, -1, *batch[k].shape[1:]) for k in ("images", "labels")]
        nothing = jnp.zeros((), jnp.float32), jax.tree.map(jnp.zeros_like, params), stats
        return jax.lax.scan(add_piece, nothing, (*split, keys))[0]


def warm_up_statistics(spec: ModelSpec, step: Array, old: Any, new: Any, updates: int) -> Any:
    """Lengthens the move from `old` to `new`, which the norms made in `updates` passes.

    EfficientNet's momentum is 0.99, so after 400 steps 2% of the first value would be left. That
    first variance is 1, which can be a hundred times the true one, or it is ImageNet's.

    The first step all but replaces the statistics. A norm whose own rate is higher keeps that.
    """
    rate = jnp.minimum(_SPAN / (_SPAN + step), 0.999)  # At 1, a variance could round below 0.

    return _lengthen(spec, old, new, lambda m: jnp.maximum(1, rate / (1 - m**updates)))


def _lengthen(spec: ModelSpec, old: Any, new: Any, factor: Callable[[float], Any]) -> Any:
    """Multiplies each running statistic's move by `factor` of its norm's momentum, if known."""
    before, moved, factor = flatten(old), flatten(new), functools.cache(factor)
    for path, value in moved.items():
        if (norm := spec.norm_at(path.rpartition("/")[0])) and norm.momentum < 1:
            moved[path] = optax.incremental_update(value, before[path], factor(norm.momentum))
    return unflatten(moved)
