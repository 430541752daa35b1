"""Turns a config into everything that a run needs, refusing mistakes before the first step."""

import dataclasses
import logging
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from hyperseg_jax.config.choosing import OPEN, choose
from hyperseg_jax.config.loading import dotted
from hyperseg_jax.config.options import Recipe, TrainOptions
from hyperseg_jax.data.datasets import open_checked
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.sample import Sample
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.formats.card import ModelCard, Preprocessing
from hyperseg_jax.formats.pretrained import normalisation
from hyperseg_jax.formats.sources import read_any
from hyperseg_jax.models.variables import unflatten
from hyperseg_jax.training import devices, first_weights, resuming
from hyperseg_jax.training.checkpoints import Restored
from hyperseg_jax.training.losses import Loss
from hyperseg_jax.training.progress import Progress
from hyperseg_jax.training.step import State, TrainStep, initial_state

_log = logging.getLogger(__name__)
_LARGEST_WEIGHT_RATIO = 100


@dataclasses.dataclass
class Plan:
    recipe: Recipe
    step: TrainStep
    train: Sequence[Sample]
    val: Sequence[Sample]
    progress: Progress


def nested(config: dict[str, Any]) -> dict[str, Any]:
    """Undoes `dotted`."""
    return unflatten({key.replace(".", "/"): value for key, value in config.items()})


def make_plan(
    config: ConfigDict, restored: Restored | None, *, extend: bool, folder: Path | None = None
) -> tuple[Plan, State]:
    """The plan and the first state of a new run, or of the one in `folder` that is `restored`."""
    values = dotted(config.to_dict())
    dataset, report = open_checked(DataOptions(**config.data.to_dict()))
    for text in (*report.notes, *report.warnings):
        _log.info("%s", text)
    source = None
    if restored:  # What was chosen once stays, also on another device.
        old = resuming.stored_config(restored.progress)
        inherited = [key for key in values if values["train.init"] and key.startswith("model.")]
        kept = {key: old[key] for key in OPEN if values[key] == OPEN[key]}
        _log_choices("Kept from the run's start", kept)
        values |= kept | {key: old[key] for key in inherited}
    elif values["train.init"]:
        source = read_any(values["train.init"])
        values |= _inherit(source[0], len(dataset.labels.names))
        _log.info("The architecture is that of %s, not the config's.", values["train.init"])
    chosen = choose(values, report, jax.default_backend(), jax.device_count())
    _log_choices("Chosen for this data and device", chosen)
    values |= chosen
    recipe = Recipe.from_dict(nested(values))
    devices.check_batch_size(recipe.train.batch_size, recipe.train.accumulate)
    train, val = (dataset.split(name) for name in (recipe.data.train_split, recipe.data.val_split))

    names = zlib.crc32(ascii([pair.name for pair in train.pairs]).encode())
    progress = Progress(values, len(train), names)
    if restored:
        resuming.check_resume(restored.progress, progress, extend=extend, folder=folder)
        card, state = restored.card, restored.state
        progress = dataclasses.replace(restored.progress, config=values)
        if card.labels != dataset.labels:
            raise HyperSegError(
                "The data's classes are not those that this run began with. Restore the data, or "
                "choose a new --workdir; --init=OLD_WORKDIR keeps the weights."
            )
    else:
        card = ModelCard(recipe.model, dataset.labels, preprocessing(recipe, source and source[0]))
        if source:
            variables = first_weights.fine_tuning_weights(card, *source, recipe.seed)
        else:
            variables = first_weights.fresh_weights(recipe)
        state = initial_state(variables, recipe.train)
    loss = make_loss(recipe.train, report.train_class_pixels)
    step = TrainStep(
        card, recipe.train, loss, recipe.seed, devices.axis_name(), jax.default_backend()
    )
    return Plan(recipe, step, train, val, progress), state


def _log_choices(title: str, values: dict[str, Any]) -> None:
    if values.keys() - {"model.num_classes"}:
        _log.info("%s: %s", title, ", ".join(f"{key}={value}" for key, value in values.items()))


def _inherit(source: ModelCard, classes: int) -> dict[str, Any]:
    """The model keys for fine-tuning. The slices are pinned, or new classes would move them."""
    widths = tuple(mapper.width for mapper in source.spec.mappers if mapper.width)
    spec = dataclasses.replace(source.spec, num_classes=classes, signal_widths=widths)
    return dotted({"model": dataclasses.asdict(spec)})


def preprocessing(recipe: Recipe, source: ModelCard | None = None) -> Preprocessing:
    """How the model will be fed, normalised as the model that it starts from, if any."""
    colours = normalisation(recipe.model.backbone)
    if source:
        colours = {"mean": source.preprocessing.mean, "std": source.preprocessing.std}
    return Preprocessing(recipe.eval.size, recipe.eval.fit, recipe.augment.base_scale, **colours)


def make_loss(options: TrainOptions, class_pixels: Sequence[int]) -> Loss:
    """`train.balance` weighs each class by its frequency to the power of minus that value."""
    weights = np.array(options.class_weights or np.ones(len(class_pixels)))
    if options.balance:
        shares = np.array(class_pixels) / sum(class_pixels)
        factors = np.maximum(shares / shares.max(), 1e-12) ** -options.balance
        factors = np.minimum(factors, _LARGEST_WEIGHT_RATIO)
        weights = weights * factors / (factors * shares).sum()  # The mean pixel keeps weight 1.
    weighted = options.balance or options.class_weights
    return Loss(options.loss, tuple(weights.tolist()) if weighted else (), options.dice)
