"""Decides whether masks that are tagged white-is-zero mean what they store or what viewers show.

Writers do both: tifffile tags boolean arrays so and stores them as they are, while Pillow and
scanners store the inverse.
"""

import collections
import contextlib
import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers.source import Source, files_of
from hyperseg_jax.errors import HyperSegError, counted
from hyperseg_jax.media.headers import is_white_zero
from hyperseg_jax.media.masks import read_mask, run_lengths

_SAMPLED = 16
_CLEAR_LEAD = 0.2
"""How much more of the pixels one reading must explain than the other."""
_Shares = dict[int, float]


def settle_white_zero(source: Source, options: DataOptions) -> None:
    """Takes the reading that agrees with the other masks, or else makes 0 the commoner value."""
    how = options.white_is_zero
    if how == "stored" or (how == "auto" and options.is_first_reading):
        return
    masks = [path for pair in source.pairs() for path in files_of(pair)[1:]]
    if not (tagged := [path for path in masks if is_white_zero(path)]):
        return
    if how == "auto":
        how = _choose(source, tagged, sorted(set(masks) - set(tagged)))
    if how == "shown":
        for pairs in source.splits.values():
            pairs[:] = map(_as_shown, pairs)


def _as_shown(pair: Any) -> Any:
    return dataclasses.replace(pair, as_shown=True) if hasattr(pair, "as_shown") else pair


def _choose(source: Source, tagged: list[str], plain: list[str]) -> str:
    usual = _shares(plain, False) or {0: 1.0}
    stored, shown = (_agreement(_shares(tagged, as_shown), usual) for as_shown in (False, True))
    is_shown = shown - stored > (0 if plain else _CLEAR_LEAD)
    why = "they agree better with the others" if plain else "0 is the commoner value"
    if plain:
        text = (
            f"The masks disagree on which value is white: 0 in {len(tagged):,}, such as "
            f"{tagged[0]}, and not in {len(plain):,}, such as {plain[0]}. The former are read"
        )
    else:
        text = f"White is stored as 0 in {counted(len(tagged), 'mask')}, as in {tagged[0]}. "
        text += "They are read"
    if is_shown:
        text += f" as a viewer shows them, since then {why}. Otherwise use --white-is-zero=stored."
    else:
        text += " as stored. To read them as a viewer shows them, use --white-is-zero=shown."
    is_sure = not plain and stored - shown > _CLEAR_LEAD
    (source.notes if is_sure else source.warnings).append(text)
    return "shown" if is_shown else "stored"


def _shares(paths: Sequence[str], as_shown: bool) -> _Shares:
    """Each value's share of a few masks. The white of two-valued masks counts as 1."""
    pixels: collections.Counter[int] = collections.Counter()
    for path in paths[:: -(-len(paths) // _SAMPLED) or 1]:
        with contextlib.suppress(HyperSegError):  # The check reports it.
            values, runs, lengths = run_lengths(read_mask(Path(path), as_shown).codes)
            is_binary = set(values.tolist()) <= {0, 255, 65535}
            for value, count in zip(values.tolist(), np.bincount(runs, lengths), strict=True):
                pixels[min(value, 1) if is_binary else value] += int(count)
    total = pixels.total()
    return {value: count / total for value, count in pixels.items()}


def _agreement(one: _Shares, other: _Shares) -> float:
    return sum(min(share, other.get(value, 0)) for value, share in one.items())
