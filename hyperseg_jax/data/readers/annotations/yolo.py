"""YOLO segmentation: a text file of polygons per picture, and perhaps a data.yaml."""

import os
from pathlib import Path
from typing import Any

from hyperseg_jax.data.labels.class_files import is_class_file, read_class_file
from hyperseg_jax.data.labels.named import given_rows
from hyperseg_jax.data.options import FROM_MASKS
from hyperseg_jax.data.readers.annotations.entries import Annotations, Entry
from hyperseg_jax.data.readers.annotations.locating import Locator
from hyperseg_jax.data.readers.annotations.yolo_files import LabelFiles, listed_splits
from hyperseg_jax.data.readers.annotations.yolo_lines import add_shapes
from hyperseg_jax.data.readers.descriptions import listed_names, usual_descriptions
from hyperseg_jax.data.readers.documents import read_yaml
from hyperseg_jax.errors import HyperSegError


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
