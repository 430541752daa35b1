"""Fits the teacher's head to the views."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import flax.serialization
import jax
import numpy as np
import optax
from jaxtyping import Array

from hyperseg_jax.data.feeding import rare
from hyperseg_jax.files import write_bytes
from hyperseg_jax.ops.forms import only_for
from hyperseg_jax.ops.resize import upsample_bilinear
from hyperseg_jax.training.losses import Loss, balanced_weights
from hyperseg_jax.training.teaching.head import CELL, Head
from hyperseg_jax.training.teaching.stages import shown
from hyperseg_jax.training.teaching.views import View

STEPS = 900
_BATCH, _CROP_PATCHES, _RARE_SHARE = 8, 12, 0.5
_RATE, _WEIGHT_DECAY, _BALANCE, _DICE = 4e-3, 0.05, 0.3, 1.0
_SAVE_EVERY = 100


def fit_head(views: Sequence[View], class_pixels: Sequence[int], checkpoint: Path) -> Any:
    """The head's variables. It goes on from `checkpoint`, to the same result."""
    head = Head(len(class_pixels), train=True)
    loss = Loss("cross_entropy", tuple(balanced_weights(class_pixels, _BALANCE).tolist()), _DICE)
    optimiser = optax.adamw(
        optax.polynomial_schedule(_RATE, 0, 0.9, STEPS),
        b2=0.99,
        weight_decay=_WEIGHT_DECAY,
        mask=functools.partial(jax.tree.map, lambda x: x.ndim > 1),
    )

    @jax.jit
    @only_for(jax.default_backend())
    def begin(batch: View) -> dict[str, Any]:
        variables = head.init(jax.random.key(0, impl="rbg"), batch.features, batch.image)
        return {"step": 0, "variables": variables, "adam": optimiser.init(variables["params"])}

    @jax.jit
    @only_for(jax.default_backend())
    def update(state: dict[str, Any], batch: View) -> dict[str, Any]:
        def objective(params: Any) -> tuple[Array, Any]:
            logits, stats = head.apply(
                state["variables"] | {"params": params},
                batch.features,
                batch.image,
                rngs={"dropout": jax.random.key(state["step"])},
                mutable="batch_stats",
            )
            return loss(upsample_bilinear(logits), batch.label), stats  # type: ignore[arg-type]

        params = state["variables"]["params"]
        gradients, stats = jax.grad(objective, has_aux=True)(params)
        moves, adam = optimiser.update(gradients, state["adam"], params)
        variables = stats | {"params": optax.apply_updates(params, moves)}
        return {"step": state["step"] + 1, "variables": variables, "adam": adam}

    state = jax.device_get(begin(_batch(views, class_pixels, 0)))
    if checkpoint.exists():
        state = flax.serialization.from_bytes(state, checkpoint.read_bytes())
    first = int(state["step"])
    for step in shown(range(first, STEPS), "Teacher: fitting", STEPS, first):
        batch = _batch(views, class_pixels, step)
        state = update(jax.block_until_ready(state), batch)
        if (step + 1) % _SAVE_EVERY == 0:
            write_bytes(checkpoint, flax.serialization.to_bytes(state))
    return jax.device_get(state["variables"])


def _batch(views: Sequence[View], class_pixels: Sequence[int], step: int) -> View:
    rng = np.random.default_rng(step)
    crops = [_crop(views, class_pixels, rng) for _ in range(_BATCH)]
    return View(*map(np.stack, zip(*crops, strict=True)))


def _crop(views: Sequence[View], class_pixels: Sequence[int], rng: np.random.Generator) -> View:
    index, spot = int(rng.integers(len(views))), None
    if rng.random() < _RARE_SHARE:
        index, spot = rare.find_spot(lambda i: views[i].label, index, len(views), class_pixels, rng)
    view, patches, pixels = views[index], [], []
    for share, side in zip(spot or rng.random(2), view.features.shape[:2], strict=True):
        length = min(side, _CROP_PATCHES)
        start = rare.start_around(share, side, length, rng)
        patches.append(slice(start, start + length))
        pixels.append(slice(CELL * start, CELL * (start + length)))
    return View(view.features[*patches], view.image[*pixels], view.label[*pixels])
