"""Splits: by name, from lists such as train.txt, or held out where there is none."""

import collections
import hashlib
import math
import os
import re
import shlex
from collections.abc import Callable, Iterator
from pathlib import Path

from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers.source import Pair, Source
from hyperseg_jax.data.readers.text_files import read_lines, split_fields
from hyperseg_jax.data.readers.tree import SPLITS, Listing, walk, without_extension
from hyperseg_jax.errors import HyperSegError, suggest
from hyperseg_jax.media.picture_files import is_image_file

ALL = "all"
"""The name of the whole dataset as one split."""
LIST_SUFFIXES = (".txt", ".csv", ".tsv", ".lst")
_LIST_NAME = re.compile(
    rf"({'|'.join(SPLITS)}|trainval|default)(?:[_-]?(?:list|ids?|files|names|split|set))?"
)
_HEADER = re.compile(r"(?:(?:image|img|file|mask|label|id|name|path|stem)s?[\W_]*)+", re.IGNORECASE)


def split_parts(source: Source, name: str) -> list[str]:
    """The splits that a name such as "train+val", "valid" or "all" stands for."""
    parts: list[str] = []
    for word in [name] if name in source.splits else map(str.strip, name.split("+")):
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
    source.held_out = len(held_out)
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


def list_split(path: Path) -> str:
    """The split that a file lists, going by its name and place; empty if it is no split list."""
    if path.suffix.lower() not in LIST_SUFFIXES:
        return ""
    stem = path.stem.casefold()
    named = _LIST_NAME.fullmatch(stem)
    if path.parent.parent.name == "ImageSets":
        return SPLITS.get(stem, stem) if path.parent.name == "Segmentation" else ""
    return SPLITS.get(named[1], named[1]) if named else ""


def settle_splits(source: Source, listing: Listing, options: DataOptions) -> bool:
    """Divides the pairs by lists, and returns True; or else puts those in no split in "train"."""
    lists = _lists(listing, options, has_split_folders=any(source.splits))
    if lists:
        apply_lists(source, lists, listing.root)
        return True
    if source.splits.get("") and len(source.splits) > 1:
        source.notes.append(f"{len(source.splits[''])} pairs in no split folder count as 'train'.")
    if rest := source.splits.pop("", []):
        source.splits = {**source.splits, "train": source.splits.get("train", []) + rest}
    source.strays.setdefault("train", []).extend(source.strays.pop("", []))
    return False


def apply_lists(source: Source, lists: list[Path], root: Path) -> None:
    """Replaces the source's splits with those of `lists`. Unlisted pairs are left out."""
    pairs = source.pairs()
    source.splits, source.strays = {}, {}
    seen: dict[tuple[str, str], Path] = {}
    for path in lists:
        split, scope = list_split(path), _scope(path, root, pairs)
        if (other := seen.setdefault((split, scope), path)) != path:
            raise HyperSegError(
                f"Both {other} and {path} list the split '{split}'. Name the folder of the lists "
                "to use with --split-lists=FOLDER, or use none with --split-lists=none."
            )
        add_list(source, split, path, [pair for pair in pairs if pair.name.startswith(scope)])
    source.notes.append(f"The splits come from {', '.join(map(str, lists))}.")
    if unlisted := len(pairs) - len(source.pairs()):
        source.warnings.append(
            f"{unlisted:,} pairs are in no split list and are left out. "
            "To disregard the lists, use --split-lists=none."
        )
    _name_training_split(source)


def add_list(source: Source, split: str, path: Path, pairs: list[Pair]) -> None:
    """Adds the `pairs` that the file lists to a split, and a stray for each entry it cannot."""
    index = _Index(pairs)
    chosen = dict.fromkeys(source.splits.get(split, ()))
    lines = read_lines(path, source.notes)
    for number, line in lines[_header_lines(lines, index) :]:
        found = index.find(line)
        if len(found) == 1:
            chosen[found[0]] = None
        elif found or not line.startswith("#"):
            fault = (
                f"fits {len(found)} images. Add the folder to it."
                if found
                else "has no image with a mask. Add the missing file, or remove the line."
            )
            source.strays.setdefault(split, []).append(f"{path}, line {number}: '{line}' {fault}")
    source.splits[split] = list(chosen)


def _lists(listing: Listing, options: DataOptions, has_split_folders: bool) -> list[Path]:
    if options.split_lists == "none":
        return []
    if not options.split_lists:
        return [] if has_split_folders else [path for path in listing.files() if list_split(path)]
    folder = listing.root / os.path.expanduser(options.split_lists)
    names = next(walk(folder))[1] if folder.is_dir() else []
    if lists := [folder / name for name in names if list_split(folder / name)]:
        return lists
    raise HyperSegError(
        f"--split-lists: {folder} is no folder with lists such as train.txt and val.txt."
    )


class _Index:
    """Finds a pair by its stem, its file name, or a path that is shorter or longer than its own."""

    def __init__(self, pairs: list[Pair]) -> None:
        self.by_stem: dict[str, list[Pair]] = collections.defaultdict(list)
        for pair in pairs:
            self.by_stem[pair.name.rpartition("/")[2].casefold()].append(pair)

    def find(self, line: str) -> list[Pair]:
        for field in _readings(line):
            entry = "/" + without_extension(field.replace("\\", "/")).removeprefix("./").lstrip("/")
            candidates = self.by_stem.get(entry.rpartition("/")[2].casefold(), ())
            for spell in (str, str.casefold):
                if found := [p for p in candidates if _overlap(spell("/" + p.name), spell(entry))]:
                    return found
        return []


def _header_lines(lines: list[tuple[int, str]], index: _Index) -> int:
    """How many lines at the top are a header, with any title above it."""
    for position, (_, line) in enumerate(lines[:5]):
        if index.find(line):
            break
        if any(_HEADER.fullmatch(field.strip(' "')) for field in re.split("[\t;,|]", line)):
            return position + 1
    return 0


def _overlap(first: str, second: str) -> bool:
    return first.endswith(second) or second.endswith(first)


def _readings(line: str) -> Iterator[str]:
    """The whole line, since names may hold spaces and commas; then its first field and files."""
    yield line
    for delimiter in "\t;,| ":
        fields = [field for field in split_fields(line, delimiter) if field]
        yield from fields[:1] + [field for field in fields[1:] if is_image_file(field)]


def _scope(path: Path, root: Path, pairs: list[Pair]) -> str:
    """The start of the names of the pairs in the nearest folder above the list that has any."""
    parts = path.relative_to(root).parts[:-1] if path.is_relative_to(root) else ()
    for depth in range(len(parts), 0, -1):
        prefix = "/".join(parts[:depth]) + "/"
        if any(pair.name.startswith(prefix) for pair in pairs):
            return prefix
    return ""


def _name_training_split(source: Source) -> None:
    """CVAT calls its only list "default", and Oxford-IIIT Pet has "trainval" and "test"."""
    name = next((name for name in ("default", "trainval") if name in source.splits), "")
    if "train" in source.splits or not name:
        return
    held_out = set(source.splits.get("val", ()))
    source.splits["train"] = [pair for pair in source.splits.pop(name) if pair not in held_out]
    source.strays["train"] = source.strays.pop(name, [])
    source.notes.append(f"The list '{name}' is taken as the split 'train'.")
