"""Opens the model and the split that are to be scored."""

import contextlib
import dataclasses
import functools
import logging
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from hyperseg_jax import process
from hyperseg_jax.data.checking.check import usable_pairs
from hyperseg_jax.data.datasets import checked, open_dataset
from hyperseg_jax.data.memory import as_samples
from hyperseg_jax.data.opened import Dataset, Samples
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers.source import names_digest
from hyperseg_jax.data.readers.splits import ALL, hold_out
from hyperseg_jax.data.sample import Sample
from hyperseg_jax.errors import HyperSegError, counted
from hyperseg_jax.files import PathLike, user_path
from hyperseg_jax.formats import workdir
from hyperseg_jax.inference import loader
from hyperseg_jax.inference.segmenter import Segmenter

_log = logging.getLogger(__name__)
_FEW_HELD_OUT = 10  # With more, adding or removing a picture hardly ever moves another.


class ScoringInputs(NamedTuple):
    """A model and checked samples. Data in memory has no `split`.

    `training` has the pictures that the model trained on, if they are known to be in the same
    dataset. `missing` has a sentence for each picture or mask that is left out, and
    `warnings` one for each reason to doubt the score.
    """

    model: Segmenter
    samples: Sequence[Sample]
    split: str | None = None
    training: Samples | None = None
    missing: Sequence[str] = ()
    warnings: Sequence[str] = ()


def open_split(
    model: Segmenter | PathLike, data: Any, split: str | None = None, *, lenient: bool = False
) -> ScoringInputs:
    """Opens what `evaluate` takes. A model whose classes have no names gets those of a folder.

    With `lenient`, labels whose picture is gone, and the reverse, are left out and not refused.
    """
    model = as_segmenter(model)
    if not (data is None or isinstance(data, str | os.PathLike | DataOptions)):
        if split:
            raise HyperSegError(f"split={split!r} needs a folder. Leave it out for data in memory.")
        return ScoringInputs(model, _checked_items(model, data))
    dataset, split = _read_split(model, _data_options(model, data), split)
    strays = [text for texts in dataset.source.strays.values() for text in texts]
    if lenient:
        dataset.source.strays = {}
        for text in strays[:5]:
            _log.warning("Left out: %s", text)
    dataset, report = checked(dataset, [split])
    for text in (*report.notes, *report.warnings):
        _log.info("%s", text)
    model = model.with_preprocessing(bands=dataset.bands).with_labels(dataset.labels)
    skipped = [f"{pair.name} has a problem, and is skipped." for pair in report.bad_pairs]
    missing = (strays if lenient else []) + sorted(skipped)
    training, source = _training(model, dataset), dataset.source
    may_move = training is not None and split == "val" and 0 < source.held_out < _FEW_HELD_OUT
    warnings = []
    if may_move and model.card.data_names not in (0, names_digest(source)):
        warnings.append(
            f"{source.location} has gained or lost pictures since the run. In so small a set, "
            "'val' may now have one that the model trained on. For a true score, give it a 'val' "
            "folder of its own."
        )
        _log.warning("%s", warnings[-1])
    return ScoringInputs(model, dataset.split(split), split, training, missing, warnings)


def own_data(model: Segmenter) -> DataOptions:
    """The data of the model's run. It has no path, unless that run trained on a folder."""
    return DataOptions(**workdir.data_options(user_path(model.origin)) if model.origin else {})


def as_segmenter(model: Any) -> Segmenter:
    if isinstance(model, Segmenter):
        return model
    if not isinstance(model, str | os.PathLike):
        raise HyperSegError(
            f"model is a {type(model).__name__}. Pass a Segmenter, such as run.model, or the path "
            "or name of a model."
        )
    process.start_jax()
    return loader.load(model)


def _training(model: Segmenter, dataset: Dataset) -> Samples | None:
    """The dataset's training split, if it is the one that the model's run used."""
    options, stored = dataset.options, own_data(model)
    is_own = "reading_version" in _hold_out_options(model, options.path)
    if is_own or names_digest(dataset.source) == model.card.data_names:
        with contextlib.suppress(HyperSegError):  # The split may have been deleted.
            return dataset.split(stored.train_split if stored.path else options.train_split)
    return None


def _checked_items(model: Segmenter, data: Any) -> Sequence[Sample]:
    """Reads each of a user's items, so that a bad one is named before anything is compiled."""
    samples = as_samples(data, model.card.labels)
    if samples is not data and isinstance(samples, Samples):
        for _ in samples.with_bands(model.card.preprocessing.bands):
            pass
    return samples


def _data_options(model: Segmenter, data: PathLike | DataOptions | None) -> DataOptions:
    """A folder is divided as the model's run divided its own."""
    if isinstance(data, DataOptions):
        return data
    if data is not None:
        return DataOptions(os.fspath(data), **_hold_out_options(model, os.fspath(data)))
    options = own_data(model)
    if not options.path:
        raise HyperSegError(
            "There is no data to score on. Pass a folder or (image, mask) pairs: only the work "
            "directory of a run that trained on a folder knows its own."
        )
    return options


def _hold_out_options(model: Segmenter, data: str) -> dict[str, Any]:
    return workdir.hold_out_options(user_path(model.origin), data) if model.origin else {}


def _read_split(model: Segmenter, options: DataOptions, split: str | None) -> tuple[Dataset, str]:
    """Reads the dataset once. Whether it is to be divided is known only after that."""
    labels, bands = model.card.labels, model.card.preprocessing.bands
    # Only the run's own folder inherits the run's rules for reading.
    is_own = "reading_version" in _hold_out_options(model, options.path)
    if split or is_own or options.val_split != DataOptions.val_split:
        return open_dataset(options, labels, bands), split or options.val_split
    whole = open_dataset(dataclasses.replace(options, val_split=ALL), labels, bands)
    if len(whole.split_names) == 1 and names_digest(whole.source) != model.card.data_names:
        _log.info(
            "%s has no splits and is not known as the model's training data, so all %s are "
            "scored. --split=val scores only those that training would hold out.",
            *(options.path, counted(len(whole.source.pairs()), "picture")),
        )
        return whole, ALL
    dataset = dataclasses.replace(whole, options=options)
    hold_out(dataset.source, options, functools.partial(usable_pairs, dataset))
    return dataset, options.val_split
