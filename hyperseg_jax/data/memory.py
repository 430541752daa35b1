"""Opens data in memory: arrays, or any object whose `__len__` and `__getitem__` give (image, mask).

The items become pairs like those of a folder, so they are checked, split and fed by the same code.
"""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from hyperseg_jax.data.checking.check import leave_out_empty, usable_pairs
from hyperseg_jax.data.checking.facts import PairFacts, measure_pairs
from hyperseg_jax.data.checking.report import Report
from hyperseg_jax.data.datasets import STANDARD_LAYOUTS, checked, open_checked, open_dataset
from hyperseg_jax.data.items import ItemPair, Items, class_of_255, is_folder
from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.labels.decoder import Labelling, MaskDecoder
from hyperseg_jax.data.labels.label_set import MAX_CLASSES, index_table
from hyperseg_jax.data.labels.named_classes import BACKGROUND, UNNAMED, given_rows
from hyperseg_jax.data.opened import Dataset, Samples
from hyperseg_jax.data.options import FROM_MASKS, DataOptions
from hyperseg_jax.data.readers.source import DecodeOptions, Pair, Source
from hyperseg_jax.data.readers.splits import ALL, hold_out, split_pairs, split_parts
from hyperseg_jax.data.sample import IGNORE, Sample, Stored
from hyperseg_jax.errors import HyperSegError, counted, summarise
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.drawing import default_palette

_LOCATION = "The data in memory"
_BLACK_AND_WHITE = ((0, 0), (255, 1))


def as_samples(data: Any, labels: LabelSet, argument: str = "data") -> Sequence[Sample]:
    """`data` as samples of the classes `labels`. Each item is checked when it is read.

    Errors call the data `argument`. A sequence of `Sample` is returned as it is.
    """
    if isinstance(data, Stored):
        return data
    items = Items(data, argument, labels)
    if isinstance(items.fetch(0), Sample):
        return data
    return Samples(items.pairs(), MaskDecoder(index_table(len(labels.names))))


def open_training_data(
    options: DataOptions,
    data: Any,
    val_data: Any,
    class_names: Iterable[str] | None,
    *,
    labels: LabelSet | None = None,
    bands: Bands | None = None,
) -> tuple[Dataset, Report]:
    """As `open_checked`, where the training and the validation data may each be in memory.

    Args:
        options: The result has their `train_split` and `val_split`.
        data: In memory, a folder, or None for `options.path`.
        val_data: In memory, a folder, or None for the folder's own split or a held-out share.
        class_names: In the order of the masks' values, as `options.classes` would list them.
        labels: A model's classes. Data in memory takes them unless it has other `class_names`.
        bands: How that model reads images.
    """
    names = None if class_names is None else checked_names(class_names, options.classes)
    if val_data is not None and options.train_split == options.val_split:
        raise HyperSegError(
            f"data.train_split and data.val_split are both '{options.val_split}', so val_data "
            "would not be used. Leave out val_data, or those keys."
        )
    if data is None or is_folder(data):
        options = _folder_options(options, data, names)
        if val_data is None:
            return open_checked(options, labels, bands=bands)
        dataset = _open_training_folder(options, labels, bands)
    else:
        dataset = _open_items(options, data, val_data, names, labels, bands)
    if val_data is not None and options.val_split not in dataset.source.splits:
        items = Items(_open_validation(val_data, dataset), "val_data", dataset.labels)
        dataset.source.splits[options.val_split] = list(items.pairs())
    return checked(dataset)


def checked_names(class_names: Any, configured: str = "") -> tuple[str, ...]:
    """A user's list of names. It must not contradict the `configured` value of `data.classes`."""
    example = 'such as ["soil", "leaf"] for masks of 0 and 1'
    is_list = isinstance(class_names, Iterable)
    if not is_list or isinstance(class_names, str | bytes | Mapping | set | frozenset):
        raise HyperSegError(
            f"class_names must be a list, {example}, not a {type(class_names).__name__}."
        )
    names = tuple(class_names)
    for index, name in enumerate(names):
        if not (isinstance(name, str) and name.strip()):
            raise HyperSegError(f"class_names[{index}] is {name!r}. Give texts, {example}.")
    if len(set(names)) < len(names):
        twice = next(name for index, name in enumerate(names) if name in names[:index])
        raise HyperSegError(f"class_names has '{twice}' twice. Give each class its own name.")
    if len(names) < 2:
        raise HyperSegError(
            f"class_names has {counted(len(names), 'name')}. Name every class, and the "
            f"background too, {example}."
        )
    if configured not in ("", ",".join(names)):
        raise HyperSegError("Both class_names and data.classes name the classes. Leave one out.")
    return tuple(map(str, names))


def _folder_options(options: DataOptions, path: Any, names: Sequence[str] | None) -> DataOptions:
    if with_comma := [name for name in names or () if "," in name]:
        raise HyperSegError(
            f"class_names: for a folder, '{with_comma[0]}' cannot hold a comma. Remove it, or "
            "name a class file in data.classes instead."
        )
    return dataclasses.replace(
        options,
        path=options.path if path is None else os.fspath(path),
        classes=",".join(names) if names else options.classes,
    )


def _open_training_folder(
    options: DataOptions, labels: LabelSet | None, bands: Bands | None
) -> Dataset:
    """The folder with nothing held out, and without the validation split that it may have."""
    dataset = open_dataset(dataclasses.replace(options, val_split=ALL), labels, bands)
    source, train = dataset.source, options.train_split
    strays = [text for part in split_parts(source, train) for text in source.strays.get(part, ())]
    source.splits[train], source.strays[train] = split_pairs(source, train), strays
    source.splits.pop(options.val_split, None)
    source.strays.pop(options.val_split, None)
    return dataclasses.replace(dataset, options=options)


def _open_validation(val_data: Any, training: Dataset) -> Any:
    """Data in memory as it is, or all of a folder as samples of the training classes."""
    if not is_folder(val_data):
        return val_data
    own = training.options
    options = dataclasses.replace(
        own,
        path=os.fspath(val_data),
        layout="auto" if own.layout in STANDARD_LAYOUTS else own.layout,
        train_split="train",
        val_split=ALL,
        split_lists="",
        classes=FROM_MASKS if own.classes == FROM_MASKS else "",
    )
    try:
        dataset, report = open_checked(options, training.labels, [ALL], training.bands)
    except HyperSegError as error:
        raise HyperSegError(f"val_data: {error}") from None
    training.source.notes += [f"val_data: {text}" for text in report.notes]
    training.source.warnings += [f"val_data: {text}" for text in report.warnings]
    return dataset.split(ALL)


def _open_items(
    options: DataOptions,
    data: Any,
    val_data: Any,
    names: Sequence[str] | None,
    model: LabelSet | None,
    bands: Bands | None,
) -> Dataset:
    """Reads each item once. Its facts are kept, so that later passes agree even if it is random."""
    for key, fix in (("ignore", "Set those pixels to -1"), ("rename", "Use class_names")):
        if getattr(options, key):
            raise HyperSegError(f"data.{key} is for folders, not data in memory. {fix} instead.")
    parts = {options.train_split: Items(data, "data").pairs()}
    if val_data is not None and not is_folder(val_data):
        parts[options.val_split] = Items(val_data, "val_data").pairs()
    reading = DecodeOptions((bands or Bands()).overridden(options.bands, options.value_range))
    splits: dict[str, list[Pair]] = {name: list(pairs) for name, pairs in parts.items()}
    source = Source("memory", _LOCATION, splits, reading=reading)
    pairs = [pair for part in parts.values() for pair in part]
    _measure(pairs, reading, options.skip_bad)
    values = _values(parts[options.train_split]), _values(pairs)
    labels = _choose_labels(names or _configured_names(options), model, *values, source.notes)
    for pair in pairs:
        pair.set_labels(labels, options.skip_bad)
    labelling = Labelling(labels, MaskDecoder(index_table(len(labels.names))), "the masks")
    if options.skips_empty:
        leave_out_empty(source, labelling, options.sparse)
    dataset = Dataset(source, labelling, options)
    if val_data is None and options.train_split != options.val_split:
        source.splits = {"train": source.splits[options.train_split]}
        usual = DataOptions(val_fraction=options.val_fraction)
        hold_out(source, usual, functools.partial(usable_pairs, dataset))
        train, val = source.splits.values()
        source.splits = {options.train_split: train, options.val_split: val}
    return dataset


def _measure(pairs: Sequence[ItemPair], reading: DecodeOptions, skip_bad: bool) -> None:
    """Stops at the first bad item, unless those are skipped: the rest are likely as bad."""
    with contextlib.closing(measure_pairs(_LOCATION, pairs, reading)) as measured:
        for pair, (_, facts) in zip(pairs, measured, strict=True):
            if isinstance(facts, str) and not skip_bad:
                reading(pair)  # Raises the error again, with the traceback of the user's code.
                raise HyperSegError(facts)
            pair.facts = facts
    if not any(isinstance(pair.facts, PairFacts) for pair in pairs):
        raise HyperSegError(f"No item can be read. {pairs[0].facts}")


def _values(pairs: Sequence[ItemPair]) -> set[int]:
    codes = (pair.facts.codes for pair in pairs if isinstance(pair.facts, PairFacts))
    return {code for found in codes for code in found.tolist() if code >= 0}


def _configured_names(options: DataOptions) -> list[str] | None:
    if options.classes in ("", FROM_MASKS):
        return None
    rows = given_rows("", options.classes, [])[0]
    if any(row.value not in (None, index) for index, row in enumerate(rows)):
        raise HyperSegError(
            f"data.classes: {options.classes} gives the classes values of their own, but masks in "
            "memory hold class indices. Pass class_names instead."
        )
    return [row.name for row in rows]


def _choose_labels(
    names: Sequence[str] | None,
    model: LabelSet | None,
    in_training: set[int],
    in_all: set[int],
    notes: list[str],
) -> LabelSet:
    """The named classes, or else the model's, or else one for each index up to the highest."""
    is_binary = in_training == {0, 255}
    if model and (names is None or tuple(names) == model.names):
        labels = model
    elif is_binary and len(names or (0, 1)) == 2:
        two = tuple(names or (BACKGROUND, UNNAMED))
        labels = LabelSet(two, default_palette(2), _BLACK_AND_WHITE, named=bool(names))
        notes.append(f"The masks hold only 0 and 255: '{two[0]}' and '{two[1]}'.")
    else:
        listed = tuple(names or _numbered_names(in_all - {255}, notes))
        count = len(listed)
        labels = LabelSet(listed, default_palette(count), index_table(count), named=bool(names))
    if class_of_255(labels) == IGNORE and is_binary:
        raise HyperSegError(
            "The masks of data hold only 0 and 255, and 255 is ignored with the classes "
            f"{summarise(labels.names)}. If it marks the objects, pass mask > 0."
        )
    if class_of_255(labels) == IGNORE and 255 in in_all:
        notes.append("Pixels of value 255 are ignored.")
    return labels


def _numbered_names(values: set[int], notes: list[str]) -> list[str]:
    count = max(values, default=0) + 1
    if count > min(2 * len(values) + 1, MAX_CLASSES):
        raise HyperSegError(
            f"The masks of data hold {summarise(list(map(str, sorted(values))), 8)}, which do not "
            "look like class indices. Renumber them from 0 or, if they are, pass class_names."
        )
    notes.append(f"The classes are numbered from 0 to {count - 1}. To name them, pass class_names.")
    return [f"class_{index}" for index in range(count)]
