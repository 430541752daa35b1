"""The weights that a new run starts from, and for fine-tuning, its classes."""

import logging
from collections.abc import Callable
from typing import Any

from hyperseg_jax.card import ModelCard
from hyperseg_jax.config.options import Recipe
from hyperseg_jax.data.checking.report import Report
from hyperseg_jax.data.datasets import STANDARD_LAYOUTS, open_checked
from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.opened import Dataset
from hyperseg_jax.data.options import FROM_MASKS, DataOptions
from hyperseg_jax.errors import HyperSegError, summarise
from hyperseg_jax.formats.pretrained import read_backbone
from hyperseg_jax.models.variables import Variables, flatten, initial_variables, unflatten
from hyperseg_jax.moved import deprecated

_log = logging.getLogger(__name__)


def fresh_start(recipe: Recipe) -> tuple[dict[str, Any], dict[str, Any]]:
    """Random weights with the backbone of `train.pretrained`, and its mean and std, if stated."""
    if recipe.train.pretrained == "none":
        return initial_variables(recipe.model, recipe.seed, "xavier"), {}
    backbone, colours = read_backbone(recipe.model, recipe.train.pretrained)
    fresh = flatten(initial_variables(recipe.model, recipe.seed))
    return unflatten(fresh | flatten(backbone)), colours


def fresh_weights(recipe: Recipe) -> dict[str, Any]:
    """Deprecated: the weights of `fresh_start`."""
    deprecated("fresh_weights", "fresh_start(recipe)[0]")
    return fresh_start(recipe)[0]


def fine_tuning_weights(
    card: ModelCard, source: ModelCard, variables: Variables, seed: int
) -> dict[str, Any]:
    """The weights of `source`. If its classes are not the card's, the last layer starts anew.

    With another number of classes, so does the rest of the last block's mapper.
    """
    fresh, old = flatten(initial_variables(card.spec, seed)), flatten(variables)
    renewed: set[str] = set()
    if source.labels.names != card.labels.names:
        mapper = card.spec.mappers[-1]
        level, shape = mapper.blocks[-1]
        name, last = list(shape.layers.items())[-1]
        kernel = f"params/decoder/{mapper.name}"
        renewed = {kernel} | {path for path in fresh if f"/m_{level}/{name}/" in path}
        if fresh[kernel].shape == old[kernel].shape:  # Otherwise the groups have shifted.
            fresh[kernel][..., : last.start] = old[kernel][..., : last.start]
        _log.info("The classes are new, so the weights of the last block start afresh.")
    kept = {path: old.get(path) for path in fresh if path not in renewed}
    if wrong := [path for path, x in kept.items() if x is None or x.shape != fresh[path].shape]:
        raise HyperSegError(f"train.init does not fit the model at {summarise(wrong)}.")
    return unflatten(fresh | kept)


def with_classes_of(
    model: LabelSet, options: DataOptions, read: Callable[..., tuple[Dataset, Report]] | None = None
) -> tuple[Dataset, Report] | None:
    """The data as `model`'s classes. None if it has others, or half of the model's at most.

    `read` opens the data, and takes `labels`. By default it is the folder of `options`.
    """
    read = read or (lambda labels=None: open_checked(options, labels))
    if model.is_numbered or options.classes == FROM_MASKS:
        return None
    try:
        dataset, report = read(labels=model)
    except HyperSegError as error:  # A fault of the data itself is met again in its own reading.
        cause = " ".join(str(error).split("\n")[:2]).split(". ")[0]
        _log.info("The data does not read as the first model's classes: %s.", cause)
        return None
    present = sum(map(bool, report.class_pixels))
    if dataset.layout in STANDARD_LAYOUTS or 2 * present <= len(model.names):
        return None
    # --skip-bad must not skip the masks that hold a new class.
    if report.bad_pairs and len(read()[1].bad_pairs) < len(report.bad_pairs):
        return None
    _log.info(
        "The classes are those of the first model: %s. If the masks mean others, name them with "
        "--classes.",
        summarise(model.names, 12),
    )
    return dataset, report
