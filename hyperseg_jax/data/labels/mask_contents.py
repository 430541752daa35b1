"""The values and colours that all the masks of a dataset use."""

import collections
import heapq
from collections.abc import Collection

import numpy as np

from hyperseg_jax.data.checking.facts import (
    MAX_CODES,
    STRAY_PIXELS,
    PairFacts,
    is_thin,
    measure_pairs,
)
from hyperseg_jax.data.labels.decoder import distance
from hyperseg_jax.data.readers.source import Source
from hyperseg_jax.media.drawing import GREY

Counts = dict[int, tuple[int, int]]
"""For each value or colour: its pixels, and those of them that are inside a region."""

_SMALL = 32
"""Grey levels below this are class indices: as colours, they would all look black."""
_SHADES = 200
"""Sparse masks with so many codes are taken for anti-aliased lines."""
_NOISE = 24
"""How far JPEG's ringing moves small patches from their class's value."""


class MaskContents:
    """Pixel counts by the kind of mask: `PairFacts.kind`, or "index" for grey with small values."""

    def __init__(self, source: Source) -> None:
        self.files: collections.Counter[str] = collections.Counter()
        self.lossy = False
        self.first_problem = ""
        self._palettes_repeat = False
        # A palette entry is counted as its index above its colour.
        self._counts: dict[str, Counts] = collections.defaultdict(dict)
        self._gather(source)
        if not self.files:
            self.lossy = True
            self._gather(source)

    def counts(self, by_colour: bool) -> Counts:
        """What the masks hold, without those that cannot be read in this way."""
        merged: Counts = {}
        for kind, counts in self._counts.items():
            if kind == ("index" if by_colour else "colour") and self._mixes_indices_and_colours():
                continue
            for key, (pixels, solid) in counts.items():
                _increase(merged, self._key(kind, key, by_colour), pixels, solid)
        return merged

    def palette(self) -> dict[int, int]:
        """The colour of each palette index in use; empty unless they match one to one."""
        entries = [divmod(key, 1 << 24) for key in self._counts.get("palette", ())]
        colours = dict(entries)
        return colours if len(set(colours.values())) == len(entries) else {}

    def is_by_colour(self, listed: Collection[int] = (), lists_values: bool = True) -> bool:
        """Whether colours tell the classes apart, given the colours that a table has `listed`."""
        if self.files["colour"]:
            return self.files["colour"] > self.files["index"]
        if self._palettes_differ() or (self.files["palette"] and listed and not lists_values):
            return True
        found = [key for key, (_, solid) in self.counts(True).items() if solid or not self.lossy]
        return 2 * sum(key in listed for key in found) > len(found)

    def _gather(self, source: Source) -> None:
        """JPEG masks are counted only if there are no others, whose classes they would blur."""
        for _, facts in measure_pairs(source.location, source.pairs(), source.reading):
            if isinstance(facts, str):
                self.first_problem = self.first_problem or facts
            elif facts.lossy == self.lossy and facts.kind != "blank":
                self._add(facts)

    def _add(self, facts: PairFacts) -> None:
        kind, keys = facts.kind, facts.codes
        if kind == "palette":
            keys = keys << 24 | facts.colours
            self._palettes_repeat |= len(set(facts.colours.tolist())) < len(keys)
        elif kind == "grey" and 0 < keys[keys != 255].max(initial=0) < _SMALL and not facts.lossy:
            kind = "index"
        self.files[kind] += 1
        counts = self._counts[kind]
        for entry in zip(keys.tolist(), facts.pixels.tolist(), facts.solid.tolist(), strict=True):
            _increase(counts, *entry)
        if len(counts) > 2 * MAX_CODES:  # Only blends are so many; the rarest can go.
            self._counts[kind] = dict(heapq.nlargest(MAX_CODES, counts.items(), lambda e: e[1]))

    def _key(self, kind: str, key: int, by_colour: bool) -> int:
        if kind == "palette":
            return key & 0xFFFFFF if by_colour else key >> 24
        if kind == "bilevel":
            is_white = 255 in self._counts.get("grey", ()) and not self.files["index"]
            key *= 255 if by_colour or is_white else 1
        return key * GREY if by_colour and kind != "colour" else key

    def _mixes_indices_and_colours(self) -> bool:
        return bool(self.files["colour"] and self.files["index"])

    def _palettes_differ(self) -> bool:
        """Whether a palette index means one thing here and another there."""
        entries = [divmod(key, 1 << 24) for key in self._counts.get("palette", ())]
        indices, colours = {i for i, _ in entries}, {colour for _, colour in entries}
        if len(indices) < len(entries):
            return True
        if len(colours) < len(entries):
            return not self._palettes_repeat
        # PNG optimisers give some grey masks a palette of their levels.
        levels = {key for kind in ("grey", "index") for key in self._counts.get(kind, ())}
        return len({level * GREY for level in levels} & colours) > len(levels & indices)


def is_soft(counts: Counts, by_colour: bool) -> bool:
    """Whether most of the codes are blends at the edges between a few common ones."""
    keys = np.array(list(counts))
    pixels, solid = np.array(list(counts.values())).T
    thin = is_thin(pixels, solid)
    if not by_colour:
        if keys[keys != 255].max(initial=0) < _SMALL:
            return False
        ends = keys[~thin | (keys == 255)]
        thin &= (keys > ends.min(initial=keys.max())) & (keys < ends.max(initial=keys.min()))
    return bool(thin.sum() >= max(3, len(keys) / 2) and pixels.max() >= 8 * np.median(pixels))


def are_marks(counts: Counts) -> bool:
    """Whether the codes are clicks and lines on a canvas, with no brush whose edge they blend.

    Anti-aliased lines are no different, but for having nearly every shade.
    """
    pixels, solid = np.array(list(counts.values())).T
    return bool((~is_thin(pixels, solid)).sum() == 1 and len(counts) < _SHADES)


def is_continuous(counts: Counts, by_colour: bool) -> bool:
    """Whether there are many 8-bit shades or colours, and next to none of them fills a region."""
    pixels, solid = np.array(list(counts.values())).T
    is_many = len(counts) > 2 * _SMALL and (by_colour or max(counts) <= 255)
    return bool(is_many and is_thin(pixels, solid).mean() > 0.8)


def dominant(counts: Counts, by_colour: bool) -> list[int]:
    """The classes behind soft masks: codes of large regions, or of small ones that are no noise."""
    kept: list[int] = []
    total = sum(solid for _, solid in counts.values())
    for key, (pixels, solid) in sorted(counts.items(), key=lambda entry: -entry[1][0]):
        gap = distance(np.array(kept), key, by_colour).min() if kept else np.inf
        fills = 10 * solid >= pixels and solid >= max(4, total / 100_000)
        is_white = not by_colour and key == 255 and len(kept) == 1  # Thin lines on black.
        is_large = 2 * solid >= pixels and 100 * solid >= total
        if not kept or ((fills or is_white) and gap > _NOISE) or (is_large and gap > 4 * by_colour):
            kept.append(key)
    return sorted(kept)


def specks(counts: Counts) -> set[int]:
    """Codes of a few scattered pixels each, if together they are a tiny part of the masks."""
    few = {key: n for key, (n, solid) in counts.items() if n <= STRAY_PIXELS and not solid}
    total = sum(pixels for pixels, _ in counts.values())
    return set(few) if 1000 * sum(few.values()) <= total else set()


def _increase(counts: Counts, key: int, pixels: int, solid: int) -> None:
    before = counts.get(key, (0, 0))
    counts[key] = (before[0] + pixels, before[1] + solid)
