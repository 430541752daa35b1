"""One training step, as one device sees it.

The state is a dictionary: "variables" (`params` and `batch_stats`), the optimiser's "moments" and
"opt_state", with an EMA of the weights, "average" (shaped like "variables"), and in float16,
"loss_scale".
"""

import collections
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from hyperseg_jax.card import ModelCard
from hyperseg_jax.config.options import TrainOptions
from hyperseg_jax.models.hyperseg import HyperSeg
from hyperseg_jax.models.spec import ModelSpec
from hyperseg_jax.models.variables import Variables, flatten, unflatten
from hyperseg_jax.ops.dispatch import only_for
from hyperseg_jax.training import loss_scale, optimiser
from hyperseg_jax.training.losses import Loss, OwnLoss

State = dict[str, Any]
# "images" (uint8), "labels", "step" (updates so far) and "stop" (this process was asked to).
Batch = dict[str, Array]
_BUCKET, _SMALL = 1 << 20, 4096  # In values.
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
    if options.precision == "float16":
        state["loss_scale"] = loss_scale.initial()
    return state | {"average": jax.tree.map(np.copy, variables)} if options.average else state


@dataclasses.dataclass(frozen=True)
class TrainStep:
    """Maps a state and a batch to the next state and the step's metrics.

    With an `axis_name`, all devices on that axis reach the same state. With `sync_batch_norm`, it
    is the one that a single device would reach with the whole batch.
    """

    card: ModelCard
    options: TrainOptions
    loss: Loss | OwnLoss
    seed: int = 0
    axis_name: str | None = None
    platform: str | None = None  # If it is known, tracing is quicker.
    tx: optax.GradientTransformation | None = None  # None: `optimiser.default_tx`.

    def __call__(self, state: State, batch: Batch) -> tuple[State, dict[str, Array]]:
        scale = state.get("loss_scale", {}).get("scale")
        with only_for(self.platform):
            results = self._gradients(state["variables"], batch, scale)
        with jax.named_scope("optimiser"):
            return self._update(state, batch, *results)

    def _update(self, state: State, batch: Batch, loss: Array, gradients: Any, stats: Any) -> Any:
        options, old, scaling = self.options, state["variables"], state.get("loss_scale")
        step = batch["step"] - scaling["skipped"] if scaling else batch["step"]
        stats = self._shared(stats)
        if options.warm_statistics:
            spec, updates = self.card.spec, options.accumulate
            stats = warm_up_statistics(spec, step, old["batch_stats"], stats, updates)
        loss, gradients, stop = self._total((loss, gradients, batch["stop"].astype(loss.dtype)))
        results = loss, gradients, stats
        if scaling:
            gradients = jax.tree.map(lambda g: g / scaling["scale"], gradients)
        tx = self.tx or optimiser.default_tx(options)
        params, new = optimiser.apply_update(tx, old["params"], gradients, state, step, loss)
        rate = optimiser.injected_rate(new) if self.tx else optimiser.learning_rate(options, step)
        new["variables"] = {"params": params, "batch_stats": stats}
        if options.average:
            new["average"] = optimiser.update_ema(options, step, state["average"], new["variables"])
        metrics = {"loss": loss, "stop": stop.astype(jnp.int32)}
        metrics |= {} if rate is None else {"learning_rate": rate}
        if scaling:
            new, skipped = loss_scale.unless_overflowed(state, new, results)
            metrics |= {"skipped": skipped, "loss_scale": scaling["scale"]}
        return new, metrics

    def batch_statistics(self, variables: Variables, batch: Batch) -> Any:
        """The mean and variance that each batch norm sees in this batch, without dropout."""
        old, key = variables["batch_stats"], jax.random.key(self.seed)
        images = batch["images"][: len(batch["images"]) // self.options.accumulate]
        with only_for(self.platform):
            _, new = self._forward(variables["params"], old, images, key, dropout=False)
        return _lengthen(
            self.card.spec, old, self._shared(new), lambda momentum: 1 / (1 - momentum)
        )

    def _total(self, tree: Any) -> Any:
        return _bucketed_psum(tree, self.axis_name) if self.axis_name else tree

    def _shared(self, stats: Any) -> Any:
        """The running statistics, averaged if each device has moved them by its own images."""
        if self.options.sync_batch_norm or not self.axis_name:
            return stats
        count = jax.lax.axis_size(self.axis_name)
        return jax.tree.map(lambda total: total / count, self._total(stats))

    def _forward(
        self, params: Any, stats: Any, images: Array, key: Array, *, dropout: bool
    ) -> tuple[Any, Any]:
        stored = jax.tree.leaves(params)[0].dtype
        x = self.card.preprocessing.normalise(images).astype(stored)
        model = HyperSeg(
            self.card.spec,
            axis_name=self.axis_name if self.options.sync_batch_norm else None,
            remat=self.options.remat,
            dtype=None if self.options.precision == "float32" else self.options.precision,
        )
        logits, updated = model.apply(
            {"params": params, "batch_stats": stats},
            x,
            train=True,
            dropout=dropout,
            rngs={"dropout": key, "params": key},  # Flax serves any other stream from "params".
            mutable="batch_stats",
        )
        return logits.astype(stored), updated["batch_stats"]

    def _gradients(self, variables: Variables, batch: Batch, scale: Any) -> tuple[Array, Any, Any]:
        """This device's share of the loss and its gradients, and the new running statistics.

        With a `scale`, the gradients are those of the loss times it.
        """
        pieces, axis = self.options.accumulate, self.axis_name
        mass = self._total(self.loss.mass(batch["labels"], self.card.spec.num_classes))
        parts = pieces * (jax.lax.axis_size(axis) if axis else 1)
        key = jax.random.fold_in(jax.random.key(self.seed), batch["step"])
        keys = jax.random.split(
            jax.random.fold_in(key, jax.lax.axis_index(axis) if axis else 0), pieces
        )

        def share(params: Any, stats: Any, images: Array, labels: Array, key: Array) -> Any:
            logits, stats = self._forward(params, stats, images, key, dropout=self.options.dropout)
            with jax.named_scope("loss"):
                return self.loss.share(logits, labels, mass, parts=parts, axis_name=axis), stats

        def objective(params: Any, *rest: Any) -> tuple[Array, Any, Any]:
            loss, backward, stats = jax.vjp(lambda p: share(p, *rest), params, has_aux=True)
            return loss, *backward(jnp.ones_like(loss) if scale is None else scale), stats

        params, stats = variables["params"], variables["batch_stats"]
        if pieces == 1:
            return objective(params, stats, batch["images"], batch["labels"], keys[0])

        def add_piece(carry: tuple[Any, Any, Any], piece: Any) -> tuple[Any, None]:
            loss, gradients, stats = objective(params, carry[2], *piece)
            return (*jax.tree.map(jnp.add, carry[:2], (loss, gradients)), stats), None

        split = [batch[k].reshape(pieces, -1, *batch[k].shape[1:]) for k in ("images", "labels")]
        nothing = jnp.zeros((), jnp.float32), jax.tree.map(jnp.zeros_like, params), stats
        return jax.lax.scan(add_piece, nothing, (*split, keys))[0]


def _bucketed_psum(tree: Any, axis_name: str) -> Any:
    """`psum` of a few flat buckets of leaves, whose readers take their part as they run.

    XLA would join the leaves itself, but then launch a kernel to copy each one out again.
    """
    leaves, structure = jax.tree.flatten(tree)
    buckets, filled = collections.defaultdict(list), 0
    for i, leaf in sorted(enumerate(leaves), key=lambda entry: entry[1].size):
        filled += leaf.size
        buckets[leaf.size <= _SMALL, filled // _BUCKET].append(i)
    for members in buckets.values():
        flat, unravel = ravel_pytree([leaves[i] for i in members])
        for i, total in zip(members, unravel(jax.lax.psum(flat, axis_name)), strict=True):
            leaves[i] = total
    return jax.tree.unflatten(structure, leaves)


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
