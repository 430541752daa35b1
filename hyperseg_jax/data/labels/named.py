"""Classes for labels that go by name: annotations, and masks that are filed by class."""

import collections
import os
import re
import shlex
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from hyperseg_jax.data.labels.class_files import IGNORED_NAME, ClassRow, read_class_file
from hyperseg_jax.data.labels.decoder import listed_words
from hyperseg_jax.data.labels.inferring import label_set
from hyperseg_jax.data.options import FROM_MASKS, DataOptions
from hyperseg_jax.data.readers.source import Source
from hyperseg_jax.errors import HyperSegError, summarise

BACKGROUND = "background"
UNNAMED = "foreground"
"""The class of shapes in a dataset that names none."""


def is_background(name: str) -> bool:
    """Whether tools mean the background by this name."""
    return bool(re.fullmatch("_*background_*", name, re.IGNORECASE))


def name_classes(
    source: Source,
    options: DataOptions,
    found: Mapping[str, int | None],
    used: Collection[str],
    background: str = BACKGROUND,
) -> dict[str, int]:
    """Gives the source its classes, and returns the code that masks are to hold for each name.

    `found` has the names in order, with any colours. Code 0 is the `background`, if any. A class
    list puts the names in its own order.
    """
    listed = _listed(source, options)
    named = [row.name for row in listed if _is_a_class(row.name)]
    if (
        list(found) == [UNNAMED] and len(named) == 1 and named != [UNNAMED]
    ):  # The list can only mean this class.
        codes = name_classes(source, options, {named[0]: None}, named, background)
        return codes | {UNNAMED: codes[named[0]]}
    if options.classes and listed:
        _refuse_unlisted([name for name in found if name in used], listed, source, options)
        found = {name: colour for name, colour in found.items() if name in used}
    colours = dict(found) | {row.name: row.colour for row in listed if row.colour is not None}
    names = dict.fromkeys([*(row.name for row in listed), *found])
    classes = [*filter(None, [background]), *filter(_is_a_class, names)]
    rows = [ClassRow(name, code) for code, name in enumerate(classes)]
    ignored = 255 if len(classes) <= 255 else 65535
    shown = {i: colour for i, name in enumerate(classes) if (colour := colours.get(name))}
    source.labels, source.by_name = label_set(rows, [ignored], {}, True, shown), True
    codes = dict.fromkeys((*names, *used), 0) | {name: i for i, name in enumerate(classes)}
    source.codes_in_use = {0, *(codes[name] for name in used)}
    _warn_of_twins(source, classes)
    return codes | {IGNORED_NAME: ignored}


def given_rows(location: str, given: str, notes: list[str]) -> tuple[list[ClassRow], str]:
    """The class list that `--classes` names or spells out, and what to call it."""
    for path in (Path(os.path.expanduser(given)), Path(location, given)):
        if os.path.isfile(path):
            return read_class_file(path, notes), str(path)
    names = [name.strip() for name in given.split(",")]
    if len(names) < 2 or not all(names):
        raise HyperSegError(
            f"--classes: there is no file '{given}'. Give a class file, two or more names with "
            f"commas between them, or '{FROM_MASKS}'."
        )
    return [ClassRow(name) for name in names], "--classes"


def _is_a_class(name: str) -> bool:
    return name != IGNORED_NAME and not is_background(name)


def _listed(source: Source, options: DataOptions) -> list[ClassRow]:
    if options.classes == FROM_MASKS or not (options.classes or source.class_files):
        return []
    if options.classes:
        return given_rows(source.location, options.classes, source.notes)[0]
    source.notes.append(f"The order of the classes comes from {source.class_files[0]}.")
    try:
        return read_class_file(source.class_files[0], source.notes)
    except HyperSegError as error:
        raise HyperSegError(f"{error} To do without it, use --classes={FROM_MASKS}.") from None


def _refuse_unlisted(
    used: Sequence[str], listed: Sequence[ClassRow], source: Source, options: DataOptions
) -> None:
    known = {row.name for row in listed} | set(listed_words(options.ignore))
    known |= {word.partition("=")[0].strip() for word in listed_words(options.rename)}
    if missing := [name for name in used if name not in known and _is_a_class(name)]:
        raise HyperSegError(
            f"The labels in {source.location} go by name, and --classes lacks "
            f"{summarise(missing)}. Add them, leave them out with "
            f"--ignore={shlex.quote(','.join(missing[:12]))}, or use --rename=OLD=NEW."
        )


def _warn_of_twins(source: Source, names: Sequence[str]) -> None:
    groups = collections.defaultdict(list)
    for name in names:
        groups[re.sub(r"[\s_-]", "", name.casefold())].append(name)
    for first, second, *_ in (group for group in groups.values() if len(group) > 1):
        source.warnings.append(
            f"'{first}' and '{second}' are two classes. "
            f"If they are one, use --rename={shlex.quote(f'{second}={first}')}."
        )
