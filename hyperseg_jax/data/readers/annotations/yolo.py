"""YOLO segmentation: a text file of polygons per picture, and perhaps a data.yaml."""

import os
import re
from pathlib import Path
from typing import Any

from hyperseg_jax.data.labels.class_files import is_class_file, read_class_file
from hyperseg_jax.data.labels.named import given_rows
from hyperseg_jax.data.labels.shapes import Shape, box_corners, brief, points
from hyperseg_jax.data.options import FROM_MASKS
from hyperseg_jax.data.readers.annotations.entries import Annotations, Entry, class_name, essential
from hyperseg_jax.data.readers.annotations.locating import Locator
from hyperseg_jax.data.readers.annotations.yolo_files import LabelFiles, listed_splits
from hyperseg_jax.data.readers.documents import read_yaml
from hyperseg_jax.data.readers.text import read_text
from hyperseg_jax.errors import HyperSegError, summarise

_USUAL_NAMES = ("data", "dataset")
_MARGIN = 0.5
"""How far outside the picture, as a fraction of its side, a polygon may reach."""


def read_yolo(
    descriptions: list[Path], texts: list[Path], locator: Locator, classes: str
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
            found.entries.append(entry)
            if label:
                _add_shapes(found, entry, names)
    found.faults += labels.without_picture()
    if not names:
        used = {shape.label for entry in found.entries for shape in entry.shapes}
        found.classes = dict.fromkeys(sorted(used, key=lambda name: (len(name), name)))
    return found


def _description(files: list[Path], found: Annotations) -> tuple[Path | None, dict[str, Any]]:
    usual = [file for file in files if file.stem.casefold() in _USUAL_NAMES] or files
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
        if isinstance(theirs, dict) and _listed_names(other, theirs) != _listed_names(
            file, settings
        ):
            raise HyperSegError(
                f"{file} and {other} name different classes. Point --data at one dataset."
            )
    found.notes.append(f"The classes and splits come from {file}.")
    return file, settings


def _listed_names(file: Path, settings: dict[str, Any]) -> dict[int, str]:
    listed = settings.get("names") or []
    with essential(file, "'names'"):
        pairs = list(listed.items() if isinstance(listed, dict) else enumerate(listed))
        if isinstance(listed, str) or not all(str(number).isdecimal() for number, _ in pairs):
            raise ValueError("it is no list of names, nor a mapping from numbers to names")
        return dict(sorted((int(number), class_name(name)) for number, name in pairs))


def _names(
    file: Path | None,
    settings: dict[str, Any],
    texts: list[Path],
    classes: str,
    root: Path,
    found: Annotations,
) -> dict[int, str]:
    """The name of each class number; empty if nothing names them."""
    if file and (names := _listed_names(file, settings)):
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


def _add_shapes(found: Annotations, entry: Entry, names: dict[int, str]) -> None:
    with entry.reading("as a whole"):
        for number, line in enumerate(read_text(entry.file, found.notes).splitlines(), 1):
            if fields := line.partition("#")[0].split():
                with entry.reading(f"line {number}"):
                    entry.shapes.append(_shape(fields, names))


def _shape(fields: list[str], names: dict[int, str]) -> Shape:
    index = re.fullmatch(r"(\d{1,5})(\.0*)?", fields[0])
    if not index or (names and int(index[1]) not in names):
        listed = summarise([f"{number} ({name})" for number, name in names.items()])
        known = f"; the classes are {listed}" if names else ""
        raise ValueError(f"{brief(fields[0])} is not the number of a class{known}")
    label = names.get(int(index[1]), f"class_{int(index[1])}")
    if len(fields) % 2 == 0 or len(fields) < 5:
        raise ValueError(f"its {len(fields) - 1} coordinates make no polygon; it may be cut off")
    corners = points(fields[1:])
    if corners.min() < -_MARGIN or corners.max() > 1 + _MARGIN:
        raise ValueError("its coordinates are not fractions of the picture's sides, from 0 to 1")
    if len(corners) > 2:
        return Shape(label, "outlined", (corners,))
    centre, half = corners[0], corners[1] / 2
    return Shape(label, "polygons", (box_corners(*centre - half, *centre + half),), is_box=True)
