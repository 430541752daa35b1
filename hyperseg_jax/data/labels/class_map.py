"""Decides how a dataset's masks are read: as its own classes, or as those of a model."""

import dataclasses
import re
import shlex

from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.labels.class_files import ClassRow, has_names, read_class_file
from hyperseg_jax.data.labels.decoder import Labelling, MaskDecoder, drop_ignored, ignore_codes
from hyperseg_jax.data.labels.inferred_classes import (
    as_values,
    found_codes,
    infer_classes,
    is_binary,
    reads_colours,
)
from hyperseg_jax.data.labels.label_set import CITYSCAPES, Table, index_table
from hyperseg_jax.data.labels.mask_contents import MaskContents
from hyperseg_jax.data.labels.named_classes import (
    BACKGROUND,
    given_rows,
    instance_class_names,
    instance_labels,
    is_background,
    warn_of_instance_masks,
)
from hyperseg_jax.data.options import FROM_MASKS, DataOptions
from hyperseg_jax.data.readers.source import Source
from hyperseg_jax.data.sample import IGNORE
from hyperseg_jax.errors import HyperSegError, summarise
from hyperseg_jax.media.drawing import GREY, pack


def choose_labelling(source: Source, options: DataOptions, model: LabelSet | None) -> Labelling:
    """Reads the masks as `model`'s classes if it is given. Guesses go to the source's notes."""
    are_instances = options.mask_encoding == "objects"
    if are_instances and source.by_name:
        raise HyperSegError(
            f"The labels in {source.location} go by name, and are no instance masks. Drop "
            "--mask-encoding=objects; --rename=OLD=NEW merges classes."
        )
    if source.labels and (source.by_name or not (options.classes or are_instances)):
        chosen = _from_layout(source, source.labels, options, model)
    else:
        chosen = _from_masks(source, options, model)
    decoder = dataclasses.replace(chosen.decoder, snap=options.soft_masks == "snap")
    if options.missing_masks == "background":
        decoder = dataclasses.replace(decoder, background=_background(chosen, source))
    return dataclasses.replace(chosen, decoder=decoder)


def _background(chosen: Labelling, source: Source) -> int:
    """The code of the class that is called background, or else 0 or black."""
    table, names = dict(chosen.decoder.table), chosen.labels.names
    named = (
        code for code, index in table.items() if index != IGNORE and is_background(names[index])
    )
    if (code := next(named, 0)) in table and (table[code] != IGNORE or source.by_name):
        return code
    raise HyperSegError(
        f"--missing-masks=background: of the classes in {source.location}, none is called "
        "background, or has the value 0. Name one so with --rename=NAME=background."
    )


def _from_layout(
    source: Source, labels: LabelSet, options: DataOptions, model: LabelSet | None
) -> Labelling:
    by_colour = {"auto": source.by_colour, "value": False, "colour": True}[options.mask_encoding]
    table = source.table or (labels.colours if by_colour else labels.values)
    if by_colour and (source.table or not table):
        raise HyperSegError(f"{source.location} has no colour masks. Drop --mask-encoding=colour.")
    labels, decoder = _adjusted(labels, MaskDecoder(table, by_colour), options, model)
    own = Labelling(labels, decoder, f"the layout '{source.layout}'")
    return own if model is None else translate(own, model, source, source.codes_in_use)


def _from_masks(source: Source, options: DataOptions, model: LabelSet | None) -> Labelling:
    contents = MaskContents(source)
    by_codes = model is not None and not (model.named or model.is_numbered)
    as_trained = model is not None and model.objects and options.mask_encoding == "auto"
    rows, origin = ([], "") if by_codes and not as_trained else _class_rows(source, options)
    if options.mask_encoding == "objects" or (
        as_trained and (not rows or instance_class_names(rows))
    ):
        return _from_instance_masks(source, contents, rows, options, model)
    if rows and not options.classes and has_names(source.class_files[0]):
        rows = _fitted(rows, contents, source)
        origin = origin if rows else ""
    if model is not None and not rows and not model.is_numbered:
        return by_model_tables(contents, model, options, source.notes)
    labels, by_colour = infer_classes(contents, rows, options, source.notes)
    decoder = MaskDecoder(labels.colours if by_colour else labels.values, by_colour)
    labels, decoder = _adjusted(labels, decoder, options, model)
    own = Labelling(labels, decoder, origin or "the masks")
    if model is None and not rows and options.mask_encoding == "auto" and not options.sparse:
        warn_of_instance_masks(source, own)
    return own if model is None else translate(own, model, source, set(contents.counts(by_colour)))


def _from_instance_masks(
    source: Source,
    contents: MaskContents,
    rows: list[ClassRow],
    options: DataOptions,
    model: LabelSet | None,
) -> Labelling:
    """Objects with no name are the second of a model's two classes."""
    if not (names := instance_class_names(rows)) and rows and options.classes:
        raise HyperSegError(
            "--mask-encoding=objects gives two classes, but --classes lists "
            f"{summarise([row.name for row in rows])}. Give two, as in --classes=background,person."
        )
    if not names and source.labels:
        names = instance_class_names([ClassRow(name) for name in source.labels.names])
    takes_models = model is not None and len(model.names) == 2 and not (names and model.named)
    if model and takes_models and not (names and model.is_numbered):
        names = instance_class_names([ClassRow(name) for name in model.names])
    labels, decoder = _adjusted(
        *instance_labels(contents, names, options, source.notes), options, model
    )
    if model and options.mask_encoding == "auto":
        source.notes.append(
            "That is how the model's training masks were read. If these hold classes instead, use "
            "--mask-encoding=value or --mask-encoding=colour."
        )
    own = Labelling(labels, decoder, "the masks")
    if model is None:
        return own
    by_names = model if model.is_numbered else dataclasses.replace(model, named=True)
    chosen = translate(own, by_names if takes_models else model, source, None)
    return chosen if model.is_numbered else dataclasses.replace(chosen, labels=model)


def _fitted(rows: list[ClassRow], contents: MaskContents, source: Source) -> list[ClassRow]:
    """A data.yaml gives no colours, and one that was written for polygons has no background.

    If its names lack one and the masks have one value more, 0 is the background.
    """
    by_colour = contents.is_by_colour()
    found = list(contents.counts(by_colour))
    if (values := as_values(found) if by_colour else dict(enumerate(found))) is None:
        source.warnings.append(
            f"The names in {source.class_files[0]} are not used: the masks hold colours, and it "
            "does not say which class has which."
        )
        return []
    highest = max(set(values.values()) - {255, 65535}, default=0)
    lacks_background = rows[0].value is None and not any(is_background(row.name) for row in rows)
    if lacks_background and highest == len(rows) and 0 in values.values():
        return [ClassRow(BACKGROUND), *rows]
    return rows


def _adjusted(
    labels: LabelSet, decoder: MaskDecoder, options: DataOptions, model: LabelSet | None
) -> tuple[LabelSet, MaskDecoder]:
    """Applies `data.rename`, and then `data.ignore`."""
    if options.rename:
        # A run's own renaming may be applied to other data, which lacks some of those classes.
        labels, indices = labels.merged(options.rename, lenient=model.names if model else ())
        table = tuple((code, indices.get(index, IGNORE)) for code, index in decoder.table)
        decoder = MaskDecoder(table, decoder.by_colour)
    return drop_ignored(labels, decoder, options.ignore)


def _class_rows(source: Source, options: DataOptions) -> tuple[list[ClassRow], str]:
    """The class list that the user gave or the dataset has, and its name."""
    given = options.classes
    if given == FROM_MASKS or not (given or source.class_files):
        return [], ""
    if not given:
        return _found_rows(source), str(source.class_files[0])
    return given_rows(source.location, given, source.notes)


def _found_rows(source: Source) -> list[ClassRow]:
    first, *others = source.class_files
    try:
        rows = read_class_file(first, source.notes)
        for other in others:
            if read_class_file(other, []) != rows:
                raise HyperSegError(f"{first} and {other} list different classes.")
    except HyperSegError as error:
        raise HyperSegError(
            f"{error} Choose a class file with --classes=FILE, or use --classes={FROM_MASKS}."
        ) from None
    source.notes.append(f"The classes come from {first}.")
    return rows


def by_model_tables(
    census: MaskContents, model: LabelSet, options: DataOptions, notes: list[str]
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
    decoder = ignore_codes(model, MaskDecoder(table, by_colour), options.ignore)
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
        if source.by_name and any(map(is_background, unmatched)):
            fix += " If the pixels that no label covers are unlabelled, use --sparse."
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
    return Labelling(model, MaskDecoder(renumbered, own.decoder.by_colour), own.origin)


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
        return Labelling(model, MaskDecoder(tuple(table.items())), "the model")
    raise HyperSegError(
        f"The model has {count} classes, but {source.location} has {len(own.labels.names)}: "
        f"{summarise(own.labels.names)}. Use the data it was trained for, or list its {count} "
        "classes with --classes=FILE."
    )
