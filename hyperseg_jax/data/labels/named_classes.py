"""Classes that no mask value states: labels that go by name, and instance masks.

An instance mask gives each object a value or colour of its own. Such masks are detected, and can be
read as one class.
"""

import collections
import contextlib
import os
import re
import shlex
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from hyperseg_jax.data.checking.facts import PairFacts, measure_pairs
from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.labels.class_files import IGNORED_NAME, ClassRow, read_class_file
from hyperseg_jax.data.labels.decoder import KEEP_ALL, Labelling, MaskDecoder, listed_words
from hyperseg_jax.data.labels.inferred_classes import as_values, label_set
from hyperseg_jax.data.labels.mask_contents import MaskContents
from hyperseg_jax.data.options import FROM_MASKS, DataOptions
from hyperseg_jax.data.readers.source import Pair, Source
from hyperseg_jax.data.sample import IGNORE
from hyperseg_jax.errors import HyperSegError, summarise
from hyperseg_jax.files import user_path
from hyperseg_jax.media.drawing import default_palette

BACKGROUND = "background"
UNNAMED = "foreground"
"""The class of shapes in a dataset that names none."""
_COUNTED, _DECODED, _TRACED = 200, 8, 24
"""Detection counts the codes of so many masks, decodes so many, and traces so many in each."""
_MANY = 12
_Areas = dict[int, int]
"""The pixels of each code in a mask, without the background."""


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
    list puts the names in its own order. Sparse labels have a background only if it is asked for.
    """
    listed = _listed(source, options)
    if options.sparse and not _needs_background(used, listed, options):
        background = ""
    named = [row.name for row in listed if _is_a_class(row.name)]
    if list(found) == [UNNAMED] and len(named) == 1 and named != [UNNAMED]:
        # The list can only mean this class.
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
    source.codes_in_use = {codes[name] for name in used} | ({0} if background else set())
    _warn_of_similar_names(source, classes)
    return codes | {IGNORED_NAME: ignored}


def uncovered_code(codes: Mapping[str, int], options: DataOptions) -> int:
    """Of the pixels that no label covers, given the `codes` from `name_classes`."""
    return codes[IGNORED_NAME] if options.sparse else 0


def _needs_background(
    used: Collection[str], listed: Sequence[ClassRow], options: DataOptions
) -> bool:
    """A list that a tool wrote has a background whether or not anyone marked it."""
    asked = [row.name for row in listed] if options.classes else []
    return options.missing_masks == "background" or any(map(is_background, [*used, *asked]))


def given_rows(location: str, given: str, notes: list[str]) -> tuple[list[ClassRow], str]:
    """The class list that `--classes` names or spells out, and what to call it."""
    for path in (user_path(given), Path(location, given)):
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


def _warn_of_similar_names(source: Source, names: Sequence[str]) -> None:
    groups = collections.defaultdict(list)
    for name in names:
        groups[re.sub(r"[\s_-]", "", name.casefold())].append(name)
    for first, second, *_ in (group for group in groups.values() if len(group) > 1):
        source.warnings.append(
            f"'{first}' and '{second}' are two classes. "
            f"If they are one, use --rename={shlex.quote(f'{second}={first}')}."
        )


def instance_class_names(rows: Sequence[ClassRow]) -> tuple[str, str] | None:
    """The names of the background and of the objects, unless the list has more classes."""
    names = list(dict.fromkeys(row.name for row in rows if row.name != IGNORED_NAME))
    names.sort(key=lambda name: not is_background(name))
    if len(names) == 1 and not is_background(names[0]):
        names.insert(0, BACKGROUND)
    return (names[0], names[1]) if len(names) == 2 else None


def instance_labels(
    contents: MaskContents, names: tuple[str, str] | None, options: DataOptions, notes: list[str]
) -> tuple[LabelSet, MaskDecoder]:
    """Two classes: the background, and all the instances.

    The background is 0 or black; in colour masks with no black, it is the commonest colour.
    """
    by_colour = contents.is_by_colour()
    if not (counts := contents.counts(by_colour)):
        raise HyperSegError(f"No pair can be read. {contents.first_problem}")
    commonest = max(counts, key=lambda code: counts[code][0])
    background = commonest if by_colour and 0 not in counts else 0
    values = as_values(list(counts)) if by_colour else {code: code for code in counts}
    void = set() if KEEP_ALL in listed_words(options.ignore) else _void(values or {}) - {background}
    table = dict.fromkeys((1, *counts), 1) | dict.fromkeys(void, IGNORE) | {background: 0}
    decoder = MaskDecoder(tuple(table.items()), by_colour)
    shown = names or (BACKGROUND, UNNAMED)
    ignored = f", but for {summarise(list(map(decoder.describe, sorted(void))))}, which is ignored"
    notes.append(
        f"The masks are read as instance masks: {decoder.describe(background)} is "
        f"'{shown[0]}', and all else is '{shown[1]}'{ignored if void else ''}."
        + ("" if names else " To name them, pass --classes=background,NAME.")
    )
    stored = ((0, 0), (1, 1))
    return LabelSet(shown, default_palette(2), stored, named=bool(names), objects=True), decoder


def _void(values: dict[int, int]) -> set[int]:
    """255 and 65535 mean "no label" only far above numbers that count up from 1."""
    void = {value for value in values.values() if value < 0}
    for top in (65535, 255):
        others = {value for value in values.values() if value > 0} - void - {top}
        if others and max(others) < top - 1 and 2 * len(others - {255}) >= max(others):
            void.add(top)
    return {code for code, value in values.items() if value in void}


def warn_of_instance_masks(source: Source, labelling: Labelling) -> None:
    """Warns if the classes that were found in the masks behave as instance ids do."""
    decoder, pairs = labelling.decoder, source.pairs()
    classes = sorted(code for code, index in decoder.table if index != IGNORE)
    if len(labelling.labels.names) < 4:
        return
    masks: dict[Pair, _Areas] = {}
    for pair, facts in measure_pairs(
        source.location, pairs[:: -(-len(pairs) // _COUNTED)], source.reading
    ):
        if isinstance(facts, PairFacts) and (facts.kind != "colour" or decoder.by_colour):
            keys = facts.keys(decoder)
            kept = decoder.look_up(keys) >= 0
            masks[pair] = dict(zip(keys[kept].tolist(), facts.pixels[kept].tolist(), strict=True))
    totals: collections.Counter[int] = collections.Counter()
    for areas in masks.values():
        totals.update(areas)
    if not totals or not (decoder.by_colour or classes[0] == 0):
        return
    background = 0 if classes[0] == 0 else totals.most_common(1)[0][0]
    for areas in masks.values():
        areas.pop(background, None)
    masks = {pair: areas for pair, areas in masks.items() if areas}
    if _are_instance_ids(masks.values()) and _are_single_regions(source, decoder, masks):
        source.warnings.append(
            f"These seem to be instance masks: each {'colour' if decoder.by_colour else 'value'} "
            "marks one region, and together they make "
            f"{len(labelling.labels.names):,} classes. To make them one, use "
            "--mask-encoding=objects. If they are classes, name them, or use "
            f"--mask-encoding={'colour' if decoder.by_colour else 'value'}."
        )


def _are_instance_ids(masks: Collection[_Areas]) -> bool:
    """Whether the codes are many or count up in each mask, and say nothing of a region's size."""
    sizes = collections.defaultdict(list)
    for areas in masks:
        for code, pixels in areas.items():
            sizes[code].append(np.log(pixels))
    counts = [len(areas) for areas in masks]
    is_many = len(sizes) >= _MANY and np.mean(counts) >= 2
    # Colours and spread greys are dealt out in one order too, but a few could do so by chance.
    order = sorted(sizes, key=lambda code: (-len(sizes[code]), code))
    is_plain = len(order) >= 5 or order == list(range(1, len(order) + 1))
    count_up = [areas.keys() == set(order[: len(areas)]) or _lacks_few(areas) for areas in masks]
    if not (is_many or (len(set(counts)) >= 3 and is_plain and np.mean(count_up) >= 0.85)):
        return False
    repeats = sum(counts) - len(sizes)
    if repeats < 3:
        return True
    within = sum(len(logs) * np.var(logs) for logs in sizes.values()) / repeats
    overall = np.var(np.concatenate(list(sizes.values())), ddof=1)
    return bool(within + 0.01 >= 0.5 * overall)


def _lacks_few(areas: _Areas) -> bool:
    """Whether the numbers count up but for a few, as when an object is hidden or was deleted."""
    return max(areas) >= 5 and len(areas) >= 0.75 * max(areas)


def _are_single_regions(source: Source, decoder: MaskDecoder, masks: dict[Pair, _Areas]) -> bool:
    """Whether nearly every code has most of its pixels in one piece, in the fullest masks."""
    from scipy import ndimage

    whole = []
    for pair in sorted(masks, key=lambda pair: -len(masks[pair]))[:_DECODED]:
        with contextlib.suppress(HyperSegError):
            labels = decoder(source.reading(pair)[1]) + 1
            boxes = ndimage.find_objects(labels)
            for index in decoder.look_up(np.array(list(masks[pair])[:_TRACED])).tolist():
                pieces = ndimage.label(labels[boxes[index]] == index + 1, np.ones((3, 3)))[0]
                areas = np.bincount(pieces.ravel())[1:]
                whole.append(areas.max() >= 0.8 * areas.sum())
    return bool(whole) and bool(np.mean(whole) >= 0.8)
