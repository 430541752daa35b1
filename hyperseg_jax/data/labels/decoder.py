"""Turns what a mask stores into class indices, and applies `data.ignore`."""

import dataclasses
import functools
import re

import numpy as np

from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.labels.label_set import Table
from hyperseg_jax.data.sample import IGNORE
from hyperseg_jax.errors import HyperSegError, suggest
from hyperseg_jax.media.drawing import GREY, hex_colour
from hyperseg_jax.media.masks import StoredMask, run_lengths

KEEP_ALL = "none"
"""The word that makes classes of 255 and the other values that are ignored by custom."""
UNKNOWN = -2
"""What `MaskDecoder.classify` gives for a code that is not in the table."""


@dataclasses.dataclass(frozen=True)
class MaskDecoder:
    """A table from masks' values, or (`by_colour`) from their colours, to classes.

    With `snap`, a code outside the table takes the class of the nearest one inside. Between two
    codes that is a threshold. With more, a blend of two could be nearest to a third, so a code
    that is not close to any is ignored. A blank mask is read as the code `background`.
    """

    table: Table
    by_colour: bool = False
    snap: bool = False
    background: int = 0

    def __call__(self, mask: StoredMask) -> np.ndarray:
        """HxW int16 classes. Codes outside the table are ignored; the check counts them."""
        classes = mask.codes if mask.kind == "classes" else self._classes(mask)
        if mask.void is not None:
            classes[mask.void] = IGNORE
        return classes

    def _classes(self, mask: StoredMask) -> np.ndarray:
        codes = mask.codes
        if codes.dtype.kind == "u":
            distinct = np.arange(int(codes.max()) + 1)
            colours = None if mask.palette is None else mask.palette[distinct]
            classes = self.classify(self.keys(mask.kind, distinct, colours))
            return np.maximum(classes, IGNORE).take(codes)
        distinct, runs, lengths = run_lengths(codes)
        classes = np.maximum(self.classify(self.keys(mask.kind, distinct, None)), IGNORE)
        return np.repeat(classes[runs], lengths).reshape(codes.shape)

    def keys(self, kind: str, codes: np.ndarray, colours: np.ndarray | None) -> np.ndarray:
        """What to look up for stored `codes`, which have `colours` if the mask has a palette."""
        codes = codes.astype(np.int64)
        if kind == "blank":
            return np.full_like(codes, self.background)
        if kind == "bilevel" and (self.by_colour or 1 not in self._arrays[0]):
            codes = codes * 255
        if not self.by_colour or kind == "colour":
            return codes
        return codes * GREY if colours is None else colours.astype(np.int64)

    def classify(self, keys: np.ndarray) -> np.ndarray:
        """The int16 class of each key: an index, `IGNORE` or `UNKNOWN`."""
        if not self.snap:
            return self.look_up(keys)
        classes, near = self._nearest(keys)
        return classes if len(self.table) <= 2 else np.where(near, classes, np.int16(IGNORE))

    def is_near(self, keys: np.ndarray) -> np.ndarray:
        """Whether each key is close to one code of the table, for the table's spacing."""
        return self._nearest(keys)[1]

    def look_up(self, keys: np.ndarray) -> np.ndarray:
        """As `classify`, but never snapping."""
        known, classes = self._arrays
        at = np.minimum(np.searchsorted(known, keys), len(known) - 1)
        return np.where(known[at] == keys, classes[at], np.int16(UNKNOWN))

    def describe(self, key: int) -> str:
        """A key as messages show it."""
        return hex_colour(key) if self.by_colour else str(key)

    @functools.cached_property
    def spacing(self) -> int:
        """The distance between the two closest codes of the table."""
        known = self._arrays[0]
        gaps = (np.delete(distance(known, key, self.by_colour), i) for i, key in enumerate(known))
        return min(int(gap.min(initial=255)) for gap in gaps)

    @functools.cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray]:
        keys, classes = zip(*sorted(self.table), strict=True)
        return np.array(keys, np.int64), np.array(classes, np.int16)

    def _nearest(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The class of the nearest code to each key, and whether that code is close."""
        best = np.full(keys.shape, np.iinfo(np.int64).max)
        classes = np.full(keys.shape, IGNORE, np.int16)
        for key, index in self.table:
            gaps = distance(keys, key, self.by_colour)
            classes[gaps < best] = index
            best = np.minimum(best, gaps)
        return classes, best <= self.spacing // 4


@dataclasses.dataclass(frozen=True)
class Labelling:
    """The classes, the decoder of this dataset's masks, and where its table comes from."""

    labels: LabelSet
    decoder: MaskDecoder
    origin: str


def distance(keys: np.ndarray, key: int, by_colour: bool) -> np.ndarray:
    """How far each of `keys` is from `key`; for colours, in the channel that differs most."""
    if not by_colour:
        return np.abs(keys - key)
    return np.max([np.abs((keys >> s & 255) - (key >> s & 255)) for s in (0, 8, 16)], axis=0)


def listed_words(ignore: str) -> list[str]:
    """The entries of `data.ignore`."""
    return [word.strip() for word in ignore.split(",") if word.strip()]


def ignore_codes(labels: LabelSet, decoder: MaskDecoder, ignore: str) -> MaskDecoder:
    """A decoder that also ignores what `ignore` lists."""
    table = dict(decoder.table)
    for word in listed_words(ignore):
        if word != KEEP_ALL:
            table |= dict.fromkeys(_codes(word, labels, decoder), IGNORE)
    return MaskDecoder(tuple(table.items()), decoder.by_colour)


def drop_ignored(
    labels: LabelSet, decoder: MaskDecoder, ignore: str
) -> tuple[LabelSet, MaskDecoder]:
    """As `ignore_codes`, and the classes that have no code left are removed."""
    reduced = ignore_codes(labels, decoder, ignore)
    if reduced == decoder:
        return labels, decoder
    lost = {index for _, index in decoder.table} - {index for _, index in reduced.table}
    kept = [index for index in range(len(labels.names)) if index not in lost]
    if not kept:
        raise HyperSegError(f"--ignore={ignore} leaves no class. Ignore fewer.")
    new = {old: index for index, old in enumerate(kept)}

    def renumber(table: Table) -> Table:
        is_in_use = set(table) == set(decoder.table)
        return tuple((c, new.get(i, IGNORE)) for c, i in (reduced.table if is_in_use else table))

    names = tuple(labels.names[index] for index in kept)
    palette = tuple(labels.palette[index] for index in kept)
    tables = renumber(labels.values), renumber(labels.colours)
    labels = LabelSet(names, palette, *tables, labels.named, labels.objects)
    return labels, MaskDecoder(renumber(decoder.table), decoder.by_colour)


def _codes(word: str, labels: LabelSet, decoder: MaskDecoder) -> list[int]:
    """The decoder's codes for a value, a colour or a class name."""
    if re.fullmatch(r"-?\d{1,10}", word):
        code, is_colour, table = int(word), False, labels.values
    elif re.fullmatch("#[0-9a-fA-F]{6}", word):
        code, is_colour, table = int(word[1:], 16), True, labels.colours
    else:
        indices = {i for i, name in enumerate(labels.names) if name.casefold() == word.casefold()}
        if not indices:
            raise HyperSegError(
                f"--ignore: '{word}' is no mask value, #rrggbb colour or class. "
                + suggest(word, labels.names[:50])
            )
        return [code for code, index in decoder.table if index in indices]
    if is_colour == decoder.by_colour:
        return [code]
    if (index := dict(table).get(code)) is not None:
        return [code for code, other in decoder.table if other == index]
    if not is_colour and 0 <= code <= 255:
        return [code * GREY]
    kind = "colours" if decoder.by_colour else "values"
    raise HyperSegError(
        f"--ignore: the masks hold {kind}, and '{word}' is none. Give one of those."
    )
