"""Looks up splits by name, and holds out a validation part where there is none."""

import hashlib
import math
import re
import shlex
from collections.abc import Callable

from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers.naming import SPLITS
from hyperseg_jax.data.readers.source import Pair, Source
from hyperseg_jax.errors import HyperSegError, suggest

ALL = "all"
"""The name of the whole dataset as one split."""


def split_parts(source: Source, name: str) -> list[str]:
    """The splits that a name such as "train+val", "valid" or "all" stands for."""
    parts: list[str] = []
    for word in (word.strip() for word in name.split("+")):
        part = word if word in source.splits else SPLITS.get(word.lower(), word)
        if source.splits.get(part) or (part in source.splits and source.strays.get(part)):
            parts.append(part)
        elif part == ALL:
            parts += source.splits
        else:
            raise _missing(source, part)
    return list(dict.fromkeys(parts))


def split_pairs(source: Source, name: str) -> list[Pair]:
    """The pairs of a split, each once."""
    parts = split_parts(source, name)
    return list(dict.fromkeys(pair for part in parts for pair in source.splits[part]))


def hold_out(
    source: Source, options: DataOptions, usable: Callable[[list[Pair]], list[Pair]]
) -> None:
    """Moves part of the training split to "val" if that is wanted and missing.

    `usable` picks out the pairs that have no problem: skipping the others must leave both splits.
    """
    train = options.train_split if options.train_split in source.splits else "train"
    pairs = source.splits.get(train)
    has_val = source.splits.get("val") or source.strays.get("val")
    if has_val or SPLITS.get(options.val_split) != "val" or not pairs:
        return
    source.splits["val"] = _choose(usable(pairs) or pairs, options.val_fraction)
    if not source.splits["val"]:
        source.splits["val"] = pairs
        source.notes.append("With no validation split and nothing to spare, 'val' is 'train'.")
        return
    held_out = set(source.splits["val"])
    source.splits[train] = [pair for pair in pairs if pair not in held_out]
    source.notes.append(
        f"There is no validation split, so 'val' is held out of '{train}': {len(held_out):,} of "
        f"its {len(pairs):,} pairs. The split '{ALL}' has them all."
    )


def _choose(pairs: list[Pair], share: float) -> list[Pair]:
    """A hash of its name decides for each pair, so adding or removing files moves no other.

    The exception is a small set, where chance could choose nothing, or far too much.
    """
    draws = {pair: _draw(pair) for pair in pairs}
    ranked = sorted(set(draws.values()))
    if len(ranked) == 1:
        return []
    most = min(math.ceil(2 * share * (len(ranked) - 2)), len(ranked) // 2)
    limit = min(max(share, ranked[0]), ranked[max(most - 1, 0)])
    return [pair for pair in pairs if draws[pair] <= limit]


def _draw(pair: Pair) -> float:
    """From 0 to 1. Roboflow's augmented copies of one picture draw the same."""
    original = re.sub(r"\.rf\.[0-9a-f]{32}$", "", pair.name)
    digest = hashlib.sha256(original.encode(errors="backslashreplace")).digest()
    return int.from_bytes(digest[:6]) / 2**48


def _missing(source: Source, name: str) -> HyperSegError:
    present = [split for split, pairs in source.splits.items() if pairs]
    if name in source.absent:
        fix = source.absent[name]
    elif name == "train" and present:
        flag = f"--train-split={shlex.quote(present[0])}"
        fix = f"It has: {', '.join(present)}. To train on one of those, use {flag}."
    else:
        fix = suggest(name, [*present, ALL])
    return HyperSegError(f"{source.location} has no pairs in the split '{name}'. {fix}")
