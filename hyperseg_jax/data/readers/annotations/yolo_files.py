"""Finds YOLO's pictures and label files. The paths in a data.yaml are often another machine's."""

import collections
import os
import re
from pathlib import Path
from typing import Any

from hyperseg_jax.data.labels.class_files import is_class_file
from hyperseg_jax.data.readers.annotations.entries import Annotations, essential
from hyperseg_jax.data.readers.annotations.locating import Locator
from hyperseg_jax.data.readers.naming import SPLITS, parse_folder
from hyperseg_jax.data.readers.text import read_lines
from hyperseg_jax.data.readers.tree import normal, pictures_under


def listed_splits(
    file: Path, settings: dict[str, Any], locator: Locator, found: Annotations
) -> list[tuple[str, str]]:
    """Each picture with its split. Empty if no path leads anywhere: then the folders decide."""
    pictures: dict[tuple[str, str], None] = {}
    lost = []
    for key in (key for key in settings if key in SPLITS and settings[key] not in ("null", "~")):
        split = SPLITS[key]
        with essential(file, f"'{key}'"):
            given = [settings[key]] if isinstance(settings[key], str) else list(settings[key])
            places = {text: _place(text, file, settings, locator.root) for text in given if text}
        for text, place in places.items():
            paths = _pictures(place, split, locator, found) if place else []
            if not place:
                paths = [path for path in locator.pictures if locator.split_of(path) == split]
            pictures |= dict.fromkeys((path, split) for path in paths)
            if not paths:
                lost.append((split, f"{file}, '{key}': there are no pictures at '{text}'."))
    has_train = any(split == "train" for _, split in pictures)
    is_followed = has_train or (pictures and "train" not in dict(lost))
    for split, text in lost:
        more = " Nothing is downloaded." if "download" in settings else ""
        (found.notes if split == "test" else found.warnings).append(text + more)
    return list(pictures) if is_followed else []


def _place(text: str, file: Path, settings: dict[str, Any], root: Path) -> Path | None:
    """The longest ending of the path that exists in the dataset; failing that, the path itself."""
    base = settings.get("path") if isinstance(settings.get("path"), str) else ""
    whole = os.path.join(str(base), text).replace("\\", "/")
    parts = [part for part in whole.split("/") if part not in ("", ".", "..") and ":" not in part]
    # Without its split's name, "valid/images" would fit any folder of images.
    named = [at for at, part in enumerate(parts) if parse_folder(part).split][-1:]
    last = named[0] if named and named[0] >= len(parts) - 2 else len(parts) - 1
    for start in range(max(last, 0) + 1):
        for top in (file.parent, root):
            if os.path.exists(place := top.joinpath(*parts[start:])):
                return place
    is_local = "://" not in whole and not whole.startswith("//")
    return file.parent / whole if is_local and os.path.exists(file.parent / whole) else None


def _pictures(place: Path, split: str, locator: Locator, found: Annotations) -> list[str]:
    if place.is_dir():
        return pictures_under(place)
    pictures = []
    for number, line in read_lines(place, found.notes) if place.is_file() else ():
        if len(fits := locator.find(line, place, split)) == 1:
            pictures += fits
        else:
            what = f"fits {len(fits)} pictures" if fits else "was not found"
            text = f"{place}, line {number}: '{line}' {what}. Correct or remove the line."
            found.faults.append((place, text))
    return pictures


class LabelFiles:
    """A picture's labels are where its last folder "images" is "labels", or else the nearest."""

    def __init__(self, texts: list[Path], locator: Locator) -> None:
        self.locator = locator
        self.files = [p for p in texts if p.suffix.lower() == ".txt" and not is_class_file(p)]
        self.by_place = {self._place(path): path for path in self.files}
        self.by_stem = collections.defaultdict(list)
        for path in self.files:
            for name in locator.spellings(normal(path.stem))[: 1 + ("%" in path.stem)]:
                self.by_stem[name].append(path)
        self.stems = collections.Counter(normal(Path(p).stem) for p in locator.pictures)
        self.claimed = {self._usual(path) for path in locator.pictures}
        self.taken = {self.of(path) for path in locator.pictures}

    def of(self, picture: str) -> Path | None:
        if found := self._usual(picture):
            return found
        stem = normal(Path(picture).stem)
        outside = Path(re.sub(r"^(.*[/\\])images(?=[/\\])", r"\1labels", picture))
        if not self.stems[stem] and (path := outside.with_suffix(".txt")).is_file():
            return path
        named = (
            path for name in self.locator.spellings(stem) for path in self.by_stem.get(name, [])
        )
        near = [path for path in dict.fromkeys(named) if path not in self.claimed]
        if self.stems[stem] > 1:
            split = self.locator.split_of(picture)
            near = [path for path in near if split and self.locator.split_of(path) == split]
        return near[0] if len(near) == 1 else None

    def without_picture(self) -> list[tuple[Path, str]]:
        """Only in folders where most files are labels: others hold lists and notes."""
        counts = collections.Counter(path.parent for path in self.files)
        paired = collections.Counter(path.parent for path in self.taken if path)
        return [
            (path, f"{path} has no picture. Add it, or remove this file.")
            for path in self.files
            if path not in self.taken
            and (2 * paired[path.parent] >= counts[path.parent] or "labels" in path.parts[-3:])
            and looks_like_labels(path)
        ]

    def _usual(self, picture: str) -> Path | None:
        place = self._place(picture)
        in_labels = re.sub("^(.*/|)images/", r"\1labels/", place)
        return self.by_place.get(in_labels) or self.by_place.get(place)

    def _place(self, path: str | Path) -> str:
        *folders, name = self.locator.parts(path)
        return "/".join([*map(str.casefold, folders), os.path.splitext(name)[0]])


def looks_like_labels(path: Path) -> bool:
    """Whether the file begins with a class number and coordinates."""
    try:
        with path.open("rb") as file:
            head = file.read(256).replace(b"\0", b"")
    except OSError:
        return False
    return bool(re.match(rb"[\s\xef\xbb\xbf\xfe\xff]*\d+(\.0*)?([ \t]+[-+\d.,e]+){4}", head))
