"""Turns a config into everything that a run needs, refusing mistakes before the first step."""

import dataclasses
import functools
import logging
import os
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from ml_collections import ConfigDict

from hyperseg_jax.card import ModelCard, Preprocessing
from hyperseg_jax.config.auto import OPEN, choose, vanishing_classes, with_chosen, without_data
from hyperseg_jax.config.loader import dotted, preset_names
from hyperseg_jax.config.options import Recipe, TrainOptions
from hyperseg_jax.data.checking.report import Report
from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.memory import open_training_data
from hyperseg_jax.data.opened import Dataset, Samples
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers.source import names_digest
from hyperseg_jax.data.sample import Sample
from hyperseg_jax.errors import HyperSegError, summarise
from hyperseg_jax.formats.pretrained import normalisation
from hyperseg_jax.formats.sources import read_any
from hyperseg_jax.models import backbones
from hyperseg_jax.models.variables import (
    Variables,
    flatten,
    initial_variables,
    unflatten,
    variable_shapes,
)
from hyperseg_jax.moved import deprecated
from hyperseg_jax.training import devices, first_weights, losses, optimiser, paper_check, resume
from hyperseg_jax.training.checkpoints import Progress, Restored
from hyperseg_jax.training.losses import Loss, balanced_weights
from hyperseg_jax.training.pseudo_labels import Distillation, make_pseudo_labels
from hyperseg_jax.training.step import State, TrainStep, initial_state

_log = logging.getLogger(__name__)


@dataclasses.dataclass
class Plan:
    recipe: Recipe
    step: TrainStep
    train: Sequence[Sample]
    val: Sequence[Sample]
    progress: Progress
    class_pixels: Sequence[int] = ()
    course: Distillation | None = None
    unlike_paper: str = ""
    labelled: Samples | None = None  # `train` without the pictures that a teacher labels.


def nested(config: dict[str, Any]) -> dict[str, Any]:
    """Undoes `dotted`."""
    return unflatten({key.replace(".", "/"): value for key, value in config.items()})


def make_plan(
    config: ConfigDict,
    restored: Restored | None,
    request: resume.RunRequest | None = None,
    folder: Path | None = None,
    *,
    extend: bool | None = None,
) -> tuple[Plan, State]:
    """The plan and the first state of a new run, or of the one in `folder` that is `restored`."""
    if extend is not None:
        deprecated("make_plan(extend=...)", "request=Request(extend=...)")
    request = request or resume.RunRequest(extend=bool(extend))
    given = request.python
    _refuse_unused_keys(request)
    if restored:
        resume.check_python_arguments(restored.progress, given, folder)
        values = _resumed_values(config, restored.progress, request)
    else:
        values = dotted(config.to_dict())
    source = None if restored else _source_model(values["train.init"], given.init)
    options = DataOptions(**nested(values)["data"])
    dataset, report, keeps_classes = _open_data(options, given, restored, source and source[0])
    if source:
        values |= _inherit(source[0], len(dataset.labels.names))
        _log.info("The architecture is that of %s, not the config's.", values["train.init"])
    chosen = _chosen(values, report)
    if not restored and _has_given_weights(values | chosen, request):
        values["train.pretrained"] = "imagenet"
    values |= chosen if restored else _with_followers(config, chosen)
    recipe = Recipe.from_dict(nested(values))
    for text in paper_check.model_remarks(recipe):
        _log.info("%s", text)
    if unlike_paper := paper_check.data_differences(recipe, report):
        _log.warning("%s Its score cannot be compared with the paper's.", unlike_paper)
    devices.check_batch_size(recipe.train.batch_size, recipe.train.accumulate)
    train, val = (dataset.split(name) for name in (recipe.data.train_split, recipe.data.val_split))
    names = zlib.crc32(ascii([pair.name for pair in train.pairs]).encode())
    progress = Progress(values, len(train), names, origin=request.origin or "")
    progress.keeps_classes = keeps_classes
    progress.from_python, progress.traced_with = _traced(given, recipe)
    if restored:
        progress = _continued(restored, progress, dataset.labels, request, folder)
        card, state = restored.card, _resumed_state(restored, recipe.train, given.tx, folder)
    else:
        card, variables = _first_model(recipe, dataset, report, source)
        progress.unevaluated = source is not None and source[0].labels.names == card.labels.names
        state = initial_state(variables, recipe.train, given.tx)
    progress.started_in, progress.class_pictures = os.getcwd(), list(report.train_class_pictures)
    step = make_step(recipe, card, report.train_class_pixels, loss=given.loss, tx=given.tx)
    course = None
    if recipe.teacher.unlabelled and folder:
        course = make_pseudo_labels(recipe, dataset, report, folder, resumed=bool(restored))
    samples = course.samples if course else train
    pixels = report.train_class_pixels
    return Plan(recipe, step, samples, val, progress, pixels, course, unlike_paper, train), state


def _source_model(name: str, model: Any) -> tuple[ModelCard, Variables] | None:
    """What is to be fine-tuned: a model in memory, or else the stored one of that name, if any."""
    if model is None:
        return read_any(name) if name else None
    if not (hasattr(model, "card") and hasattr(model, "variables")):
        raise HyperSegError(
            f"init is a {type(model).__name__}, which has no weights to train. Pass a run, a model "
            "that is not a native export, or the path of either."
        )
    return model.card, model.variables


def _has_given_weights(values: dict[str, Any], request: resume.RunRequest) -> bool:
    """Whether a preset that trains from scratch meets a backbone that brings weights along."""
    if values["train.pretrained"] != "none" or backbones.is_ours(name := values["model.backbone"]):
        return False
    if not backbones.find(name).given_variables():
        return False
    if request.origin in preset_names() and "train.pretrained" not in request.explicit:
        return True
    _log.warning('train.pretrained is "none", so the weights given for %s are not used.', name)
    return False


def _refuse_unused_keys(request: resume.RunRequest) -> None:
    for argument, names in (("loss", losses.KEYS), ("tx", optimiser.KEYS)):
        keys = sorted(request.explicit & {f"train.{name}" for name in names})
        if keys and getattr(request.python, argument) is not None:
            raise HyperSegError(
                f"{summarise(keys)} would do nothing, since {argument}= takes the place of ours. "
                f"Leave that out of the overrides, and build it into your {argument}."
            )


def _resumed_values(
    config: ConfigDict, progress: Progress, request: resume.RunRequest
) -> dict[str, Any]:
    values = dotted(config.to_dict())
    chosen = {k: v for k, v in progress.config.items() if k in OPEN and values[k] == OPEN[k]}
    values |= {k: x for k, x in _with_followers(config, chosen).items() if k not in chosen}
    return resume.resumed_config(values, progress, request)


def _with_followers(config: ConfigDict, chosen: dict[str, Any]) -> dict[str, Any]:
    """The `chosen` values, and those that refer to one of them, as by `get_ref`."""
    before, after = (dotted(each.to_dict()) for each in (config, with_chosen(config, chosen)))
    return chosen | {key: x for key, x in after.items() if x != before[key]}


def _open_data(
    options: DataOptions,
    given: resume.PythonArguments,
    restored: Restored | None,
    first: ModelCard | None,
) -> tuple[Dataset, Report, bool]:
    """The data, its report, and whether it is read as the classes of the run's `first` model."""
    if options.path:
        _log.info("Reading %s.", options.path)
    read = functools.partial(
        open_training_data, options, given.data, given.val_data, given.class_names
    )
    if restored:
        keeps, card = restored.progress.keeps_classes, restored.card
        labels = card.labels if keeps or given.data is not None else None
        dataset, report = read(labels=labels, bands=card.preprocessing.bands)
    else:
        adopted = None
        if first and given.class_names is None:
            adopted = first_weights.with_classes_of(first.labels, options, read)
        keeps, (dataset, report) = bool(adopted), adopted or read()
    for text in (*report.notes, *report.warnings):
        _log.info("%s", text)
    return dataset, report, keeps


def _traced(given: resume.PythonArguments, recipe: Recipe) -> tuple[dict[str, str], str]:
    """Checks a user's loss and optimiser, and gives `Progress.from_python` and `traced_with`."""
    recorded, options = given.recorded(), recipe.train
    piece = options.batch_size // (jax.device_count() * options.accumulate)
    if given.loss is not None:
        shape = piece, *recipe.augment.crop, recipe.model.num_classes
        name = getattr(given.loss, "__name__", type(given.loss).__name__)
        recorded["loss"] = f"{name}#{resume.fingerprint(losses.trace_loss(given.loss, shape))}"
        losses.trace_loss(given.loss, (1, *shape[1:]))
    if given.tx is not None:
        shapes = variable_shapes(recipe.model).items()
        variables = unflatten({path: jax.ShapeDtypeStruct(x, np.float32) for path, x in shapes})
        program = optimiser.trace_update(given.tx, variables["params"])
        recorded["tx"] = f"own#{resume.fingerprint(program)}"
    return recorded, f"jax {jax.__version__}, optax {optax.__version__}, {piece} images at a time"


def _resumed_state(
    restored: Restored, options: TrainOptions, tx: Any, folder: Path | None
) -> State:
    """A checkpoint of version 1 gets the optimiser's counters. A user's `tx` must fit its state."""
    state, params = restored.state, restored.state["variables"]["params"]
    if tx is None:
        return optimiser.zero_opt_state(options, params, restored.progress.step) | state
    stored = {part: state[part] for part in optimiser.PARTS if part in state}
    before, now = (
        {name: x.shape for name, x in flatten(tree).items()}
        for tree in (stored, optimiser.opt_state_shapes(tx, params))
    )
    if before != now:
        name = min(name for name, _ in before.items() ^ now.items())
        raise HyperSegError(
            f"tx is not the optimiser that the run in {folder} began with: their states differ at "
            f"{name}. Pass the same one, or choose another work directory, and keep the weights "
            "with init."
        )
    return state


def make_step(
    recipe: Recipe,
    card: ModelCard,
    class_pixels: Sequence[int],
    *,
    loss: Callable[..., Any] | None = None,
    tx: optax.GradientTransformation | None = None,
) -> TrainStep:
    """The recipe's step for this process's devices, with a user's `loss` and `tx` if given."""
    loss = loss or make_loss(recipe.train, class_pixels, recipe.data.sparse)
    objective = loss if isinstance(loss, Loss) else losses.OwnLoss(loss)
    where = devices.axis_name(), jax.default_backend()
    return TrainStep(card, recipe.train, objective, recipe.seed, *where, tx)


def without_dataset(config: ConfigDict) -> tuple[Recipe, ModelCard]:
    """A config's recipe, and its model with numbered classes, for measuring them."""
    recipe = Recipe.from_dict(without_data(config).to_dict())
    for text in paper_check.model_remarks(recipe):
        _log.info("%s", text)
    labels = LabelSet.numbered(recipe.model.num_classes)
    return recipe, ModelCard(recipe.model, labels, preprocessing(recipe))


def _chosen(values: dict[str, Any], report: Report) -> dict[str, Any]:
    chosen = choose(values, report, jax.default_backend(), jax.device_count())
    if chosen.keys() - {"model.num_classes"}:
        listed = ", ".join(f"{key}={value}" for key, value in chosen.items())
        _log.info("Chosen for this data and device: %s", listed)
    scale = (values | chosen)["augment.base_scale"]
    if thin := vanishing_classes(report, scale):
        _log.warning(
            "At augment.base_scale=%g these classes are only a few pixels wide, and will mostly "
            "be missed: %s. Raise it, up to 1.",
            *(scale, summarise(thin)),
        )
    return chosen


def _continued(
    restored: Restored,
    fresh: Progress,
    labels: LabelSet,
    request: resume.RunRequest,
    folder: Path | None,
) -> Progress:
    old = restored.progress
    resume.check_resume(old, fresh, extend=request.extend, folder=folder)
    if restored.card.labels != labels:
        raise HyperSegError(
            "The data's classes are not those that this run began with. Restore the data, or "
            "choose a new --workdir; --init=OLD_WORKDIR keeps the weights."
        )
    return dataclasses.replace(
        old, config=fresh.config, from_python=fresh.from_python, traced_with=fresh.traced_with
    )


def _first_model(
    recipe: Recipe, dataset: Dataset, report: Report, source: tuple[ModelCard, Variables] | None
) -> tuple[ModelCard, Variables]:
    feeding = dataclasses.replace(
        preprocessing(recipe, source and source[0]),
        bands=dataset.bands,
        trained_pixels=report.train_areas,
        auto_scale=recipe.eval.fit == "native",
    )
    origins = names_digest(dataset.source), recipe.model.encoder.source
    card = ModelCard(recipe.model, dataset.labels, feeding, *origins)
    if source:
        return card, first_weights.fine_tuning_weights(card, *source, recipe.seed)
    variables, colours = first_weights.fresh_start(recipe)
    feeding = dataclasses.replace(feeding, **colours)
    return dataclasses.replace(card, preprocessing=feeding), variables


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


def make_loss(options: TrainOptions, class_pixels: Sequence[int], sparse: bool = False) -> Loss:
    """`train.balance` weighs each class by its frequency to the power of minus that value."""
    weights = np.array(options.class_weights or np.ones(len(class_pixels)))
    if options.balance:
        weights = weights * balanced_weights(class_pixels, options.balance)
    weighted = options.balance or options.class_weights
    return Loss(options.loss, tuple(weights.tolist()) if weighted else (), options.dice, sparse)


def training_bytes(recipe: Recipe, card: ModelCard) -> int:
    """Per device: the state, the batch and the working memory. The step is compiled but not run."""
    return peak_bytes(lower_step(recipe, card).compile())


def lower_step(recipe: Recipe, card: ModelCard, others: Sequence[Any] | None = None) -> Any:
    """The training step, ready to compile for this process's devices or for `others`."""
    options, count = recipe.train, len(others or jax.devices())
    devices.check_batch_size(options.batch_size, options.accumulate, count)
    step = make_step(recipe, card, [1] * card.spec.num_classes)
    if others:
        axis_name = devices.AXIS if count > 1 else None
        step = dataclasses.replace(step, axis_name=axis_name, platform=others[0].platform)
    crops = count, options.batch_size // count, *recipe.augment.crop
    batch = {
        "images": jax.ShapeDtypeStruct((*crops, 3), np.uint8),
        "labels": jax.ShapeDtypeStruct(crops, np.int16),
        "step": jax.ShapeDtypeStruct((count,), np.int32),
        "stop": jax.ShapeDtypeStruct((count,), bool),
    }
    state = initial_state(initial_variables(card.spec, 0), options)
    return devices.parallel(step.__call__, others=others).lower(state, batch)


def peak_bytes(compiled: Any) -> int:
    """The most that a compiled program holds on a device, its arguments and results included."""
    memory = compiled.memory_analysis()
    shared = memory.alias_size_in_bytes  # The new state takes the place of the old.
    return int(
        memory.argument_size_in_bytes
        + memory.output_size_in_bytes
        + memory.temp_size_in_bytes
        - shared
    )
