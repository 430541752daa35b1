"""Keeps a picture whose labels may have gone astray from counting as background."""

import os
from pathlib import Path

from hyperseg_jax.data.readers.annotations.entries import Annotations, Entry
from hyperseg_jax.data.readers.annotations.locating import Locator
from hyperseg_jax.data.readers.annotations.yolo_files import looks_like_labels
from hyperseg_jax.data.readers.folder_faults import labels_astray


def without_doubtful(entries: list[Entry], found: Annotations, locator: Locator) -> list[Entry]:
    """Where labels have no picture, the pictures with no labels become a fault of `found`."""
    stems = {os.path.splitext(path)[0] for path in locator.pictures}
    faulty = {
        file
        for file, _ in found.faults
        if str(file.with_suffix("")) not in stems
        and (file.suffix.lower() != ".txt" or looks_like_labels(file))
    }
    by_name = found.layout not in ("labelme", "yolo")
    lost = {locator.split_of(file, by_name): file for file in sorted(faulty)}
    lost |= {entry.split: entry.file for entry in entries if entry.shapes and not entry.path}
    kept: list[Entry] = []
    doubtful: dict[Path, list[str]] = {}
    for entry in entries:
        if entry.is_implied:
            file = (
                lost.get(entry.split, lost.get(""))
                if entry.split
                else min(lost.values(), default=None)
            )
        else:
            file = entry.file if entry.file in faulty and entry.path and not entry.shapes else None
        if file:
            doubtful.setdefault(file, []).append(entry.path)
        else:
            kept.append(entry)
    found.faults += [(file, labels_astray(paths, str(file))) for file, paths in doubtful.items()]
    return kept
