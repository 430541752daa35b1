"""YOLO segmentation: a text file of polygons per picture, and perhaps a data.yaml.

The paths in a data.yaml are often another machine's. Saved predictions add a confidence to each
line, and a track's number.
"""

import collections
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

from hyperseg_jax.data.labels.class_files import (
    is_class_file,
    listed_names,
    read_class_file,
    usual_descriptions,
)
from hyperseg_jax.data.labels.named_classes import given_rows
from hyperseg_jax.data.labels.shapes import Shape, box_corners, brief, numbers, points
from hyperseg_jax.data.options import FROM_MASKS
from hyperseg_jax.data.readers.annotations.entries import Annotations, Entry, essential
from hyperseg_jax.data.readers.annotations.locator import Locator
from hyperseg_jax.data.readers.text_files import read_lines, read_text, read_yaml
from hyperseg_jax.data.readers.tree import SPLITS, normalise_unicode, parse_folder, pictures_under
from hyperseg_jax.errors import HyperSegError, counted, summarise

_MARGIN = 0.5
"""How far outside the picture, as a fraction of its side, a polygon may reach."""


def read_yolo(
    descriptions: list[Path],
    texts: list[Path],
    locator: Locator,
    classes: str,
    is_first_reading: bool = False,
) -> Annotations:
    """`texts` are the files that could be labels or class lists; `classes` is `--classes`."""
    found = Annotations("yolo", is_relative=True, fills_boxes=False)
    file, settings = _description(descriptions, found)
    names = _names(file, settings, texts, classes, locator.root, found)
    found.classes = dict.fromkeys(names.values())
    splits = listed_splits(file, settings, locator, found) if file else []
    labels = LabelFiles(texts, locator)
    pictures = splits or [(path, "") for path in locator.pictures]
    matched = [(path, split, labels.of(path)) for path, split in pictures]
    labelled = {os.path.dirname(path) for path, _, label in matched if label}
    labelled |= {split for _, split, label in matched if label and split}
    for path, split, label in matched:
        if labelled & {os.path.dirname(path), split}:
            entry = Entry(label or Path(path), os.path.basename(path), split=split, path=path)
            entry.is_implied = not label
            found.entries.append(entry)
    with_files = [entry for entry in found.entries if not entry.is_implied]
    add_shapes(found, with_files, names, takes_predictions=not is_first_reading)
    found.faults += labels.without_picture()
    if not names:
        used = {shape.label for entry in found.entries for shape in entry.shapes}
        found.classes = dict.fromkeys(sorted(used, key=lambda name: (len(name), name)))
    return found


def _description(files: list[Path], found: Annotations) -> tuple[Path | None, dict[str, Any]]:
    usual = usual_descriptions(files)
    if not usual:
        return None, {}
    file = min(usual, key=lambda file: len(file.parts))
    settings = read_yaml(file, found.notes)
    if not isinstance(settings, dict):
        raise HyperSegError(f"{file} should hold keys such as 'train', 'val' and 'names'.")
    if "kpt_shape" in settings:
        raise HyperSegError(f"{file} describes key points. Export the outlines as segmentation.")
    for other in (other for other in usual if other != file and other.name == file.name):
        theirs = read_yaml(other, [])
        if isinstance(theirs, dict) and listed_names(other, theirs) != listed_names(file, settings):
            raise HyperSegError(
                f"{file} and {other} name different classes. Point --data at one dataset."
            )
    found.notes.append(f"The classes and splits come from {file}.")
    return file, settings


def _names(
    file: Path | None,
    settings: dict[str, Any],
    texts: list[Path],
    classes: str,
    root: Path,
    found: Annotations,
) -> dict[int, str]:
    """The name of each class number; empty if nothing names them."""
    if file and (names := listed_names(file, settings)):
        if settings.get("nc", str(len(names))) != str(len(names)):
            found.warnings.append(f"{file} has {len(names)} names, but 'nc' says otherwise.")
        return names
    lists = [path for path in texts if is_class_file(path) or path.suffix == ".names"]
    if classes == FROM_MASKS or not (classes or lists):
        return {}
    if classes:
        rows = given_rows(str(root), classes, found.notes)[0]
    else:
        rows = read_class_file(lists[0], found.notes)
        found.notes.append(f"The classes come from {lists[0]}.")
    return {i if row.value is None else row.value: row.name for i, row in enumerate(rows)}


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
            for name in locator.spellings(normalise_unicode(path.stem))[: 1 + ("%" in path.stem)]:
                self.by_stem[name].append(path)
        self.stems = collections.Counter(normalise_unicode(Path(p).stem) for p in locator.pictures)
        self.claimed = {self._usual(path) for path in locator.pictures}
        self.taken = {self.of(path) for path in locator.pictures}

    def of(self, picture: str) -> Path | None:
        if found := self._usual(picture):
            return found
        stem = normalise_unicode(Path(picture).stem)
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


class _File(NamedTuple):
    entry: Entry
    text: str

    def lines(self) -> list[tuple[int, list[str]]]:
        split = (line.partition("#")[0].split() for line in self.text.splitlines())
        return [(number, fields) for number, fields in enumerate(split, 1) if fields]


def add_shapes(
    found: Annotations, entries: list[Entry], names: dict[int, str], takes_predictions: bool
) -> None:
    """Reads each entry's file. What ends every line of a file is judged by the other files too."""
    doubtful, filled = [], 0
    for entry in entries:
        with entry.reading("as a whole"):
            lines = (file := _File(entry, read_text(entry.file, found.notes))).lines()
            filled += bool(lines)
            if takes_predictions and lines and (_have_one_more(lines) or _end_in_tracks(lines)):
                doubtful.append(file)
            else:
                _add(entry, lines, names)
    tracked = filter(_end_in_tracks, map(_File.lines, doubtful))
    highest = [max(int(fields[-1]) for _, fields in lines) for lines in tracked]
    is_usual = len(doubtful) > 1 and 2 * len(doubtful) > filled
    is_tracked = 2 * len(highest) > filled and max(highest) > 1
    predicted = []
    for file in doubtful:
        lines = file.lines()
        if has_tracks := is_tracked and _end_in_tracks(lines):
            lines = [(number, fields[:-1]) for number, fields in lines]
        # One line with a number too many may as well be one that was cut off.
        is_whole = len(lines) > 1 or is_usual or (len(doubtful) > 1 and file.text[-1] in "\r\n")
        has_confidence = _have_one_more(lines) and is_whole
        _add(file.entry, lines, names, has_confidence)
        if (has_tracks or has_confidence) and not file.entry.problem:
            predicted.append(str(file.entry.file))
    if predicted:
        found.warnings.append(
            f"The lines of {counted(len(predicted), 'label file')} end with a confidence or a "
            f"track's number, so they are a model's predictions: {summarise(predicted, 2)}. "
            "Every line is read, however low its confidence."
        )


def _have_one_more(lines: list[tuple[int, list[str]]]) -> bool:
    return all(len(fields) % 2 == 0 and len(fields) >= 6 for _, fields in lines)


def _end_in_tracks(lines: list[tuple[int, list[str]]]) -> bool:
    """A whole number right after a box could as well be its angle."""
    return all(len(fields) > 6 and re.fullmatch(r"[1-9]\d{0,8}", fields[-1]) for _, fields in lines)


def _add(
    entry: Entry,
    lines: list[tuple[int, list[str]]],
    names: dict[int, str],
    has_confidence: bool = False,
) -> None:
    for number, fields in lines:
        with entry.reading(f"line {number}"):
            if has_confidence and not 0 <= numbers(fields[-1:])[0] <= 1:
                raise ValueError(f"its last number, {fields[-1]}, is no confidence from 0 to 1")
            entry.shapes.append(_shape(fields[:-1] if has_confidence else fields, names))


def _shape(fields: list[str], names: dict[int, str]) -> Shape:
    index = re.fullmatch(r"(\d{1,5})(\.0*)?", fields[0])
    if not index or (names and int(index[1]) not in names):
        listed = summarise([f"{number} ({name})" for number, name in names.items()])
        known = f"; the classes are {listed}" if names else ""
        raise ValueError(f"{brief(fields[0])} is not the number of a class{known}")
    label = names.get(int(index[1]), f"class_{int(index[1])}")
    if len(fields) % 2 == 0 or len(fields) < 5:
        raise ValueError(
            f"its {len(fields) - 1} coordinates make no polygon; it may be cut off, or end with a "
            "confidence that other lines lack"
        )
    corners = points(fields[1:])
    if corners.min() < -_MARGIN or corners.max() > 1 + _MARGIN:
        raise ValueError("its coordinates are not fractions of the picture's sides, from 0 to 1")
    if len(corners) > 2:
        return Shape(label, "outlined", (corners,))
    centre, half = corners[0], corners[1] / 2
    return Shape(label, "polygons", (box_corners(*centre - half, *centre + half),), is_box=True)
