"""Works out a dataset's classes from its masks and, if it has one, its class list."""

import re
from collections.abc import Collection, Sequence

from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.labels.class_files import IGNORED_NAME, ClassRow
from hyperseg_jax.data.labels.decoder import KEEP_ALL, listed_words
from hyperseg_jax.data.labels.label_set import MAX_CLASSES
from hyperseg_jax.data.labels.mask_contents import (
    MaskContents,
    are_marks,
    dominant,
    is_continuous,
    is_soft,
    specks,
)
from hyperseg_jax.data.options import FROM_MASKS, INSTANCE_MASK_HINT, DataOptions
from hyperseg_jax.data.sample import IGNORE
from hyperseg_jax.errors import HyperSegError, summarise
from hyperseg_jax.media.drawing import GREY, default_palette, hex_colour, pack, unpack

_VOC_VALUES = {pack(colour): value for value, colour in enumerate(default_palette(256))}
_VOID = re.compile("_*(void|ignored?|unlabell?ed|boundary|border)_*", re.IGNORECASE)
_MOST_FOUND_COLOURS = 1024


def infer_classes(
    census: MaskContents, rows: Sequence[ClassRow], options: DataOptions, notes: list[str]
) -> tuple[LabelSet, bool]:
    """The classes, and whether the masks are read by colour. `rows` may be empty."""
    listed = {row.colour for row in rows if row.colour is not None}
    by_colour = reads_colours(census, options, listed, bool(rows) and rows[0].value is not None)
    if by_colour and listed:
        return label_set(rows, (), {}, named=True), True
    found = found_codes(census, by_colour, options)
    if by_colour and options.soft_masks != "keep" and not (census.lossy or options.sparse):
        found = sorted(set(found) - specks(census.counts(by_colour)))
    # Greys and VOC's colour map stand for integers, and follow the rules for those.
    values = as_values(found) if by_colour else {key: key for key in found}
    if values is None:
        return _from_colours(found, rows, notes), True
    colours = {value: key for key, value in values.items()} if by_colour else census.palette()
    present = sorted(values.values())
    if not rows:
        ignored = _ignored(present, options, notes)
        kept = [value for value in present if value not in ignored]
        are_bits = set(+census.files) == {"bilevel"} and not options.is_first_reading
        unnamed = _unnamed_rows(kept, are_bits and kept == [0, 1], notes)
        return label_set(unnamed, ignored, colours, named=False), by_colour
    rows = _with_values(rows, present, options, notes)
    ignored = _ignored(present, options, notes, {row.value for row in rows})
    return label_set(rows, ignored, colours, named=True), by_colour


def reads_colours(
    census: MaskContents, options: DataOptions, listed: Collection[int], lists_values: bool
) -> bool:
    """Whether to read the masks by colour: as the user says, or else as they suggest."""
    if options.mask_encoding != "auto":
        return options.mask_encoding == "colour"
    return census.is_by_colour(listed, lists_values)


def found_codes(census: MaskContents, by_colour: bool, options: DataOptions) -> list[int]:
    """The values or colours in the masks, without the blends of JPEG or anti-aliased ones."""
    counts = census.counts(by_colour)
    if not counts:
        raise HyperSegError(f"No pair can be read. {census.first_problem}")
    if options.sparse and not census.lossy and are_marks(counts):
        return sorted(counts)
    soft = census.lossy or is_soft(counts, by_colour)
    if options.soft_masks != "keep" and not soft and is_continuous(counts, by_colour):
        raise HyperSegError(
            f"The masks hold {len(counts):,} shades that form no regions, as photographs and "
            "blurred or anti-aliased masks do. Name the right folder with --masks=FOLDER, or "
            "export one value per class. If each shade is really a class, use --soft-masks=keep. "
            + "For clicks or strokes, use --sparse. " * (not options.sparse)
            + INSTANCE_MASK_HINT
        )
    if options.soft_masks == "keep" or not soft:
        return sorted(counts)
    keys = dominant(counts, by_colour)
    rounded = sorted({_round(key, by_colour) for key in keys})
    return rounded if census.lossy and len(rounded) == len(keys) else keys


def _round(key: int, by_colour: bool) -> int:
    """JPEG can leave even flat black and white a level or two off."""
    if by_colour:
        red, green, blue = (_round(channel, False) for channel in unpack(key))
        return pack((red, green, blue))
    return 0 if 0 <= key <= 3 else 255 if 252 <= key <= 255 else key


def is_binary(values: Collection[int]) -> bool:
    """Whether the values are those of black and white masks."""
    return set(values) - {0} in ({255}, {65535})


def as_values(colours: list[int]) -> dict[int, int] | None:
    """The integer that each colour stands for, if all are greys or from VOC's colour map."""
    if all(colour % GREY == 0 for colour in colours):
        return {colour: colour // GREY for colour in colours}
    if all(colour in _VOC_VALUES for colour in colours):
        return {colour: _VOC_VALUES[colour] for colour in colours}
    return None


def _from_colours(colours: list[int], rows: Sequence[ClassRow], notes: list[str]) -> LabelSet:
    shown = summarise([hex_colour(colour) for colour in colours], 8)
    if rows:
        raise HyperSegError(
            f"The masks hold colours ({shown}), but the class list does not say which class has "
            f"which. Write its lines as 'road,#804080', or use --classes={FROM_MASKS}."
            + f" {INSTANCE_MASK_HINT}"
            * (len(rows) <= 2)
        )
    if len(colours) > _MOST_FOUND_COLOURS:
        raise HyperSegError(
            f"The masks hold {len(colours):,} colours, too many to be classes. "
            f"List the classes and their colours with --classes=FILE. {INSTANCE_MASK_HINT}"
        )
    notes.append(
        f"The {len(colours)} colours in the masks are the classes: {shown}. "
        "To name them, pass --classes=FILE with lines such as 'road,#804080'."
    )
    return label_set([ClassRow(hex_colour(c), colour=c) for c in colours], (), {}, named=False)


def _ignored(
    present: list[int], options: DataOptions, notes: list[str], listed: Collection[int | None] = ()
) -> list[int]:
    """The values that mean "no label" by custom, unless the user has said otherwise."""
    if KEEP_ALL in listed_words(options.ignore):
        return []
    customary = {255, 65535, *(value for value in present if value < 0)}
    if not listed and is_binary(present):
        customary -= set(present)
    if not listed and {254, 256} & set(present) and any(255 < v < 65535 for v in present):
        customary.remove(255)
    ignored = sorted(customary - set(listed))
    if seen := [str(value) for value in ignored if value in present]:
        notes.append(f"Pixels of value {summarise(seen)} are ignored; --ignore=none keeps them.")
    return [value for value in ignored if value != 65535 or value in present]


def _unnamed_rows(values: list[int], are_bits: bool, notes: list[str]) -> list[ClassRow]:
    if are_bits or is_binary(values):
        white = max(values)
        notes.append(f"The masks hold only 0 and {white}: background and foreground.")
        return [ClassRow("background", 0), ClassRow("foreground", white)]
    if not 0 < len(values) <= MAX_CLASSES:
        raise HyperSegError(
            f"The masks hold {len(values):,} values to learn, not 1 to {MAX_CLASSES:,}. "
            "Check that they store classes, or name the right folder with --masks=FOLDER. "
            + INSTANCE_MASK_HINT
        )
    notes.append(
        f"The {len(values)} values in the masks are the classes: "
        f"{summarise(list(map(str, values)), 12)}. To name them, pass --classes=NAME,NAME,..."
    )
    return [ClassRow(f"class_{value}", value) for value in values]


def _with_values(
    rows: Sequence[ClassRow], present: list[int], options: DataOptions, notes: list[str]
) -> list[ClassRow]:
    """Gives values to a list that has none: its positions, unless the masks fit another way."""
    if rows[0].value is not None:
        if len(rows) == 2 and is_binary(present) and {row.value for row in rows} == {0, 1}:
            notes.append(f"The masks' {present[-1]} is read as the class list's 1.")
            return [row._replace(value=row.value and present[-1]) for row in rows]
        return list(rows)
    rows = [row for row in rows if row.name != IGNORED_NAME]
    words = listed_words(options.ignore)
    used = [value for value in present if str(value) not in words]
    if is_binary(used) and len(rows) <= 2:
        used = [0, used[-1]]
    elif KEEP_ALL not in words and not _needs_every_value(used, len(rows)):
        used = [value for value in used if value >= 0 and value not in (255, 65535)]
    if len(rows) == 1 and len(used) == 2 and used[0] == 0:
        rows = [ClassRow("background"), *rows]
    values = list(range(len(rows)))
    if used and used[-1] >= len(rows):
        if len(used) == len(rows):
            values = used
        elif used[0] > 0 and used[-1] == len(rows):
            values = [value + 1 for value in values]
    rows = [row._replace(value=value) for row, value in zip(rows, values, strict=True)]
    pairs = summarise([f"{row.value} = {row.name}" for row in rows], 4)
    notes.append(f"The class names are given to the mask values in order: {pairs}.")
    return rows


def _needs_every_value(values: list[int], names: int) -> bool:
    """Whether the names fit only if 255 is a class too, as three do for 0, 128 and 255."""
    others = [value for value in values if value != 255]
    return len(values) == names and (names > 255 or max(others, default=0) > names)


def label_set(
    rows: Sequence[ClassRow],
    ignored: Sequence[int],
    colours: dict[int, int],
    named: bool,
    tints: dict[int, int] | None = None,
) -> LabelSet:
    """Rows of one name are one class. `colours` are those that the masks show values in.

    `tints` are colours to draw classes in, which say nothing about masks.
    """
    indices: dict[str, int] = {}
    shown = dict(tints or {})
    value_table = dict.fromkeys(ignored, IGNORE)
    listed_colours: dict[int, int] = {}
    for row in rows:
        is_void = row.name == IGNORED_NAME or (row.value in (255, -1) and _VOID.fullmatch(row.name))
        index = IGNORE if is_void else indices.setdefault(row.name, len(indices))
        if row.value is not None:
            value_table[row.value] = index
        if row.colour is not None:
            listed_colours[row.colour] = index
            shown.setdefault(index, row.colour)
    mask_colours = {c: value_table[value] for value, c in colours.items() if value in value_table}
    if any(colour % GREY for colour in mask_colours):  # Greys would make poor overlays.
        shown = {index: colour for colour, index in mask_colours.items()} | shown
    taken = set(shown.values())
    spare = (colour for colour in default_palette(2 * len(indices)) if pack(colour) not in taken)
    palette = tuple(unpack(shown[i]) if i in shown else next(spare) for i in range(len(indices)))
    colour_table = listed_colours | mask_colours
    return LabelSet(
        tuple(indices), palette, tuple(value_table.items()), tuple(colour_table.items()), named
    )
