"""Decides how a dataset's masks are read: as its own classes, or as those of a model."""

import dataclasses

from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.labels.class_files import ClassRow, read_class_file
from hyperseg_jax.data.labels.decoder import Decoder, Labelling, drop_ignored
from hyperseg_jax.data.labels.inferring import infer_classes
from hyperseg_jax.data.labels.mask_contents import Census
from hyperseg_jax.data.labels.model_classes import by_model_tables, translate
from hyperseg_jax.data.labels.named import given_rows, is_background
from hyperseg_jax.data.options import FROM_MASKS, DataOptions
from hyperseg_jax.data.readers.source import Source
from hyperseg_jax.data.sample import IGNORE
from hyperseg_jax.errors import HyperSegError


def choose_labelling(source: Source, options: DataOptions, model: LabelSet | None) -> Labelling:
    """Reads the masks as `model`'s classes if it is given. Guesses go to the source's notes."""
    if source.labels is not None and (source.by_name or not options.classes):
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
    labels, decoder = _adjusted(labels, Decoder(table, by_colour), options, model)
    own = Labelling(labels, decoder, f"the layout '{source.layout}'")
    return own if model is None else translate(own, model, source, source.codes_in_use)


def _from_masks(source: Source, options: DataOptions, model: LabelSet | None) -> Labelling:
    census = Census(source)
    by_codes = model is not None and not (model.named or model.is_numbered)
    rows, origin = ([], "") if by_codes else _class_rows(source, options)
    if model is not None and not rows and not model.is_numbered:
        return by_model_tables(census, model, options, source.notes)
    labels, by_colour = infer_classes(census, rows, options, source.notes)
    decoder = Decoder(labels.colours if by_colour else labels.values, by_colour)
    labels, decoder = _adjusted(labels, decoder, options, model)
    own = Labelling(labels, decoder, origin or "the masks")
    return own if model is None else translate(own, model, source, set(census.counts(by_colour)))


def _adjusted(
    labels: LabelSet, decoder: Decoder, options: DataOptions, model: LabelSet | None
) -> tuple[LabelSet, Decoder]:
    """Applies `data.rename`, and then `data.ignore`."""
    if options.rename:
        # A run's own renaming may be applied to other data, which lacks some of those classes.
        labels, indices = labels.merged(options.rename, lenient=model.names if model else ())
        table = tuple((code, indices.get(index, IGNORE)) for code, index in decoder.table)
        decoder = Decoder(table, decoder.by_colour)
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
