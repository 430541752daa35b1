"""Reads a dataset's masks as the classes of a model that is already trained."""

import dataclasses
import re
import shlex

from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.labels.decoder import Decoder, Labelling, ignore_codes
from hyperseg_jax.data.labels.inferring import found_codes, is_binary, reads_colours
from hyperseg_jax.data.labels.label_set import Table
from hyperseg_jax.data.labels.mask_contents import Census
from hyperseg_jax.data.labels.standard import CITYSCAPES, index_table
from hyperseg_jax.data.options import FROM_MASKS, DataOptions
from hyperseg_jax.data.readers.source import Source
from hyperseg_jax.data.sample import IGNORE
from hyperseg_jax.errors import HyperSegError, summarise
from hyperseg_jax.media.colours import GREY, pack


def by_model_tables(
    census: Census, model: LabelSet, options: DataOptions, notes: list[str]
) -> Labelling:
    """With no names to go by, a value or colour means what it meant in training."""
    greys = tuple((value * GREY, index) for value, index in model.values if 0 <= value < 256)
    listed = model.colours or (greys if census.files["palette"] else ())
    by_colour = reads_colours(census, options, dict(listed), bool(model.values))
    found = found_codes(census, by_colour, options)
    table = model.colours if by_colour else model.values
    how = "as the model's training masks were"
    classes = [value for value, index in table if index != IGNORE]
    if by_colour and not table and greys and all(colour % GREY == 0 for colour in found):
        table = greys
    elif by_colour and not table:
        table = tuple((pack(colour), index) for index, colour in enumerate(model.palette))
        how = "by the colours of the model's palette"
    elif not by_colour and len(model.names) == 2 and is_binary(found) and classes in ([], [0, 1]):
        table, how = ((0, 0), (found[-1], 1)), f"with {found[-1]} as '{model.names[1]}'"
    elif not by_colour and (not table or _are_indices(found, model, classes)):
        table, how = index_table(len(model.names)), "as the model's class indices"
    notes.append(f"The masks are read {how}.")
    decoder = ignore_codes(model, Decoder(table, by_colour), options.ignore)
    return Labelling(model, decoder, "the model")


def _are_indices(found: list[int], model: LabelSet, classes: list[int]) -> bool:
    """Masks of 0 and 1 for a black and white model, or Cityscapes' trainIds for its labelIds."""
    are_train_ids = model.values == CITYSCAPES.values and set(found) <= {*range(19), 255}
    return are_train_ids or (is_binary(classes) and set(found) == {0, 1})


def translate(own: Labelling, model: LabelSet, source: Source, found: set[int] | None) -> Labelling:
    """Renumbers the dataset's classes as the model's. `found` are the codes in use, if known."""
    if model.is_numbered:
        return _fit_count(own, model, source, found)
    labels = own.labels
    if source.by_name and model.named:  # The codes are our own, and meant nothing in training.
        labels = dataclasses.replace(labels, values=())
    targets = _matching_classes(labels, model) | {IGNORE: IGNORE}
    table = own.decoder.table
    used = {index for code, index in table if found is None or code in found}
    if unmatched := [own.labels.names[index] for index in sorted(used - targets.keys())]:
        fix = f"Leave them unscored with --ignore={shlex.quote(','.join(unmatched))}."
        if not used & targets.keys() - {IGNORE}:
            fix = (
                f"If the masks mean what the model's did in training, use --classes={FROM_MASKS}; "
                "otherwise fine-tune the model on this data."
            )
        raise HyperSegError(
            f"{source.location} has classes that the model lacks: {summarise(unmatched)}. "
            f"The model has {summarise(model.names, 12)}. {fix}"
        )
    renumbered = tuple((code, targets.get(index, IGNORE)) for code, index in table)
    return Labelling(model, Decoder(renumbered, own.decoder.by_colour), own.origin)


def _matching_classes(own: LabelSet, model: LabelSet) -> dict[int, int]:
    """By name where both have names. A class that training ignored is ignored again."""
    by_names = own.named and model.named
    targets: dict[int, int] = {}
    tables: tuple[tuple[Table, dict[int, int]], ...]
    tables = ((own.values, dict(model.values)), (own.colours, dict(model.colours)))
    for table, known in tables:
        for code, index in table:
            if code in known and (known[code] == IGNORE or not by_names):
                targets[index] = max(known[code], targets.get(index, IGNORE))
    if by_names:
        for spell in (_plain, str):  # An exact match overrides a loose one.
            indices = {spell(name): index for index, name in enumerate(model.names)}
            targets |= {
                i: indices[spell(n)] for i, n in enumerate(own.names) if spell(n) in indices
            }
    return targets


def _plain(name: str) -> str:
    """Lets "_background_" match "background", and "tv/monitor" match "tvmonitor"."""
    return re.sub(r"[\W_]", "", name.casefold()) or name


def _fit_count(
    own: Labelling, model: LabelSet, source: Source, found: set[int] | None
) -> Labelling:
    count = len(model.names)
    if len(own.labels.names) == count:
        return own
    values = [code for code, index in own.decoder.table if index != IGNORE]
    are_values = found is not None and not (own.labels.named or own.decoder.by_colour)
    if are_values and set(values) <= set(range(count)):
        source.notes.append("The model's class indices take the place of these classes.")
        ignored = {code: index for code, index in own.decoder.table if index == IGNORE}
        table = dict(index_table(count)) | ignored
        return Labelling(model, Decoder(tuple(table.items())), "the model")
    raise HyperSegError(
        f"The model has {count} classes, but {source.location} has {len(own.labels.names)}: "
        f"{summarise(own.labels.names)}. Use the data it was trained for, or list its {count} "
        "classes with --classes=FILE."
    )
