"""Finds the picture files that a list or a dataset's split names, labelled or not."""

import functools
import logging
import os
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from hyperseg_jax.data.datasets import open_dataset
from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers import tree
from hyperseg_jax.data.readers.image_pairs import PictureTree
from hyperseg_jax.data.readers.layouts import read_source
from hyperseg_jax.data.readers.splits import list_split, split_pairs, split_parts
from hyperseg_jax.data.readers.text_files import read_lines, split_fields
from hyperseg_jax.data.readers.tree import SPLITS
from hyperseg_jax.errors import HyperSegError, counted
from hyperseg_jax.files import user_path
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.picture_files import is_image_file

_log = logging.getLogger(__name__)
_HEADER = re.compile(r"(?:(?:image|img|picture|file|id|name|path)s?[\W_]*)+", re.IGNORECASE)


def listed_pictures(path: Path, problems: list[str], among: Sequence[str] = ()) -> list[Path]:
    """The files that a text file lists, one to a line. A line that names none is a problem.

    A path is relative to the list, and may lack its extension. In VOC's ImageSets, a line is an id
    in JPEGImages. A bare name may also be that of one of `among`. Further columns, a header and
    lines that start with # are passed over.
    """
    notes: list[str] = []
    lines = read_lines(path, notes)
    for note in notes:
        _log.info("%s", note)
    folders, above = [path.parent], Path(os.path.abspath(path)).parent.parent
    if above.name == "ImageSets":
        folders = [above.parent / "JPEGImages", above.parent, path.parent]
    find = functools.partial(_named, folders, functools.cache(_stems_in), _by_stem(among))
    files: list[Path] = []
    faults: list[str] = []
    for number, line in lines:
        found = next(filter(None, map(find, _entries(line))), [])
        if len(found) == 1:
            files += found
        elif not (files or found) and len(faults) < 5 and _is_header(line):
            faults.clear()  # They were a title.
        elif found or not line.startswith("#"):
            fault = f"names no file in {folders[0]}. Correct the line, or remove it."
            if found:
                fault = f"fits both {found[0]} and {found[1]}. Give its folder and extension."
            faults.append(f"{path}, line {number}: '{line}' {fault}")
    if not files:
        fix = faults[0] if faults else "Write one path on each line."
        raise HyperSegError(f"{path} lists no picture. {fix}")
    problems += faults
    return files


def _is_header(line: str) -> bool:
    return any(_HEADER.fullmatch(field.strip(' "')) for field in re.split("[\t;,|]", line))


def _entries(line: str) -> Iterator[str]:
    """The whole line, since names may hold spaces and commas, and then its picture's column."""
    yield line
    for delimiter in "\t;,| ":
        fields = [field for field in split_fields(line, delimiter) if field]
        if delimiter != " ":
            yield from [*filter(is_image_file, fields), *fields][:1]
        else:
            yield from filter(is_image_file, fields[:1])


def _named(
    folders: list[Path],
    stems_in: Callable[[Path], dict[str, list[Path]]],
    others: dict[str, list[Path]],
    entry: str,
) -> list[Path]:
    """A list is read as NFC, but macOS may store names as NFD. VOC's may start with a slash."""
    tidied = os.path.expanduser(entry.replace("\\", "/"))
    tidied = tidied.removeprefix("/JPEGImages/")
    spellings = dict.fromkeys([entry, tidied, unicodedata.normalize("NFD", tidied)])
    for path in (folder / name for name in spellings for folder in folders):
        if os.path.isfile(path):
            return [path]
        if not is_image_file(path) and (found := stems_in(path.parent).get(path.name)):
            return found
    return others.get(entry, [])


def _stems_in(folder: Path) -> dict[str, list[Path]]:
    names = sorted(os.listdir(folder)) if os.path.isdir(folder) else []
    return _by_stem([os.path.join(folder, name) for name in names if is_image_file(name)])


def _by_stem(pictures: Sequence[str]) -> dict[str, list[Path]]:
    """By their names, with and without the extension."""
    index: dict[str, list[Path]] = {}
    for path in map(Path, pictures):
        for name in (path.stem, path.name):
            index.setdefault(name, []).append(path)
    return index


def split_pictures(
    options: DataOptions, split: str, labels: LabelSet, bands: Bands, problems: list[str]
) -> list[Path]:
    """The split's image files: those that `eval` scores, or without labels, its list or folder."""
    try:
        pairs, strays = _labelled(options, split, labels, bands)
    except HyperSegError:
        if not (files := _unlabelled(options, split, problems)):
            raise
        return files
    if strays and (files := _unlabelled(options, split, problems)):
        masks = {Path(pair.mask_name) for pair in pairs}
        return [file for file in files if file not in masks]
    problems += strays
    return [_image_file(pair, options) for pair in pairs]


def _labelled(
    options: DataOptions, split: str, labels: LabelSet, bands: Bands
) -> tuple[list[Any], list[str]]:
    """The pairs, and a sentence on each of the split's files that has no partner."""
    source = read_source(options, labels)
    names = {SPLITS.get(word.strip().lower()) for word in split.split("+")}
    if names & {"train", "val"} and not (source.splits.get("val") or source.strays.get("val")):
        dataset = open_dataset(options, labels, bands)
        return split_pairs(dataset.source, split), []  # Only labelled pictures are held out.
    strays = [text for part in split_parts(source, split) for text in source.strays.get(part, ())]
    return split_pairs(source, split), strays


def _unlabelled(options: DataOptions, split: str, problems: list[str]) -> list[Path]:
    """What the split's list names, or else its folders hold. Empty if it has neither."""
    root, split = user_path(options.path), tree.SPLITS.get(split.lower(), split)
    if not root.is_dir():
        return []
    if cityscapes := tree.find_folders(root, "leftImg8bit"):
        folder = cityscapes[0] / "leftImg8bit" / split
        return list(map(Path, tree.pictures_under(folder))) if folder.is_dir() else []
    found = PictureTree(listing := tree.Listing(root))
    pictures = found.pictures()
    if options.images:
        pictures = found.chosen(options.images, "--images", "image")
    images = [p for p in pictures if p.place.role in ("image", "")]
    images = [p for p in images if not tree.is_mask_name(p.stem, options.mask_suffix)]
    others = [] if options.split_lists == "none" else listing.files(options.split_lists)
    if path := _list_of(split, others):
        _log.info("The split '%s' is what %s lists.", split, path)
        return listed_pictures(path, problems, [picture.path for picture in images])
    if files := [Path(picture.path) for picture in images if picture.place.split == split]:
        _log.info("The folders named for '%s' hold %s.", split, counted(len(files), "image"))
    return files


def _list_of(split: str, files: list[Path]) -> Path | None:
    """Of several years of VOC, it takes 2012, as the reader does."""
    lists = [path for path in files if list_split(path) == split]
    lists = [path for path in lists if "VOC2012" in path.parts] or lists
    if lists[1:]:
        raise HyperSegError(
            f"Both {lists[0]} and {lists[1]} list the split '{split}'. Name the folder of the one "
            "to use with --split-lists=FOLDER."
        )
    return lists[0] if lists else None


def _image_file(pair: Any, options: DataOptions) -> Path:
    names = getattr(pair, "channels", None) or [
        getattr(getattr(pair, "files", pair), "image_name", "")
    ]
    if len(names) > 1 or not is_image_file(names[0]):
        raise HyperSegError(
            f"'{pair.name}' of {options.path} is not one image file, which predict needs. Write "
            "the dataset as files with 'prepare --format=folder', and predict on those."
        )
    return Path(names[0])
