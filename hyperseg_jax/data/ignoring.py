"""Applies `data.ignore`: the values, colours and classes that are neither learnt nor scored."""

import re

from hyperseg_jax.data.decoder import Decoder
from hyperseg_jax.data.labels import LabelSet, Table
from hyperseg_jax.data.masks import GREY
from hyperseg_jax.data.sample import IGNORE
from hyperseg_jax.errors import HyperSegError, suggest

KEEP_ALL = "none"
"""The word that makes classes of 255 and the other values that are ignored by custom."""


def listed_words(ignore: str) -> list[str]:
    """The entries of `data.ignore`."""
    return [word.strip() for word in ignore.split(",") if word.strip()]


def ignore_codes(labels: LabelSet, decoder: Decoder, ignore: str) -> Decoder:
    """A decoder that also ignores what `ignore` lists."""
    table = dict(decoder.table)
    for word in listed_words(ignore):
        if word != KEEP_ALL:
            table |= dict.fromkeys(_codes(word, labels, decoder), IGNORE)
    return Decoder(tuple(table.items()), decoder.by_colour)


def drop_ignored(labels: LabelSet, decoder: Decoder, ignore: str) -> tuple[LabelSet, Decoder]:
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
    labels = LabelSet(
        names, palette, renumber(labels.values), renumber(labels.colours), labels.named
    )
    return labels, Decoder(renumber(decoder.table), decoder.by_colour)


def _codes(word: str, labels: LabelSet, decoder: Decoder) -> list[int]:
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
