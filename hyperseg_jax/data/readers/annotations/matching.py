"""Gives each entry of the annotations its picture and its split."""

import os
import shlex
from pathlib import Path

from hyperseg_jax.data.readers.annotations.entries import Annotations, Entry
from hyperseg_jax.data.readers.annotations.locating import Locator
from hyperseg_jax.errors import HyperSegError, summarise


def match_entries(found: Annotations, locator: Locator, embedded: str = "auto") -> list[Entry]:
    """The entries, each with a `path` or a `problem`. No two in a split share a picture."""
    is_per_picture = found.layout in ("labelme", "yolo")
    file_splits: dict[Path, str] = {}
    for entry in found.entries:
        if entry.file not in file_splits:
            file_splits[entry.file] = locator.split_of(entry.file, by_name=not is_per_picture)
        entry.split = entry.split or file_splits[entry.file]
        if not entry.path:
            _locate(entry, locator, is_per_picture, embedded)
    entries = _without_repeats(found, locator)
    for entry in entries:
        entry.split = entry.split or (locator.split_of(entry.path) if entry.path else "")
    return entries


def _locate(entry: Entry, locator: Locator, is_per_picture: bool, embedded: str) -> None:
    fits = locator.find(entry.picture, entry.file, entry.split)
    is_exact = len(fits) == 1 and os.path.dirname(fits[0]) == str(entry.file.parent)
    if is_per_picture and not is_exact:  # Both files may have been renamed since.
        twins = locator.find(entry.file.stem, entry.file, entry.split, anywhere=False)
        beside = [path for path in twins if os.path.dirname(path) == str(entry.file.parent)]
        follows_path = fits and "/" in entry.picture.replace("\\", "/")
        fits = fits if follows_path else beside or fits or twins
    if entry.is_embedded:
        entry.twin = _twin(entry, fits, locator)
    # What labelme embeds of a TIFF is an 8-bit rendering, without the other bands.
    has_original = len(fits) == 1 and fits[0].lower().endswith((".tif", ".tiff"))
    if embedded == "ignore" and entry.twin:
        entry.is_embedded, fits = False, [entry.twin]
    entry.is_embedded &= embedded == "use" or not has_original
    if entry.is_embedded:
        entry.path, entry.copy = str(entry.file), fits[0] if fits else ""
    elif len(fits) == 1:
        entry.path = fits[0]
    elif fits:
        entry.problem = (
            f"{entry.file}: '{entry.picture}' fits several pictures: {summarise(fits)}. "
            "Name their folder with --images=FOLDER."
        )
    else:
        entry.problem = _missing(entry)


def _twin(entry: Entry, fits: list[str], locator: Locator) -> str:
    """A file that was copied for the next picture may still name the first one."""
    if len(fits) == 1 and Path(fits[0]).stem == entry.file.stem:
        return fits[0]
    namesakes = locator.find(entry.file.stem, entry.file, entry.split, anywhere=False)
    beside = [path for path in namesakes if os.path.dirname(path) == str(entry.file.parent)]
    if len(beside) == 1:
        return beside[0]
    # A name such as 1.jpg may well mean a picture of another folder.
    is_near = len(fits) == 1 and os.path.dirname(fits[0]) == str(entry.file.parent)
    return fits[0] if is_near else ""


def _missing(entry: Entry) -> str:
    return (
        f"{entry.file}: the picture '{entry.picture}' is missing. "
        "Add it, or name its folder with --images=FOLDER."
    )


def _without_repeats(found: Annotations, locator: Locator) -> list[Entry]:
    """Entries with a split come first: a file of everything may lie beside its parts."""
    owners: dict[str, Entry] = {}
    entries: list[Entry] = []
    repeated: dict[Path, None] = {}
    for entry in sorted(found.entries, key=lambda entry: not entry.split):
        first = owners.setdefault(entry.path, entry) if entry.path else entry
        if first is entry or found.layout == "yolo":
            entries.append(entry)
        elif (first.file, first.split) == (entry.file, entry.split):
            first.shapes += entry.shapes
            first.problem = first.problem or entry.problem
        elif first.split and not entry.split:
            repeated[entry.file] = None
        elif _settle(first, entry, locator, found.layout):
            entries.append(entry)
            owners[entry.path or first.path] = entry if entry.path else first
        else:
            repeated[entry.file] = None
    if repeated:
        files = summarise(list(map(str, repeated)))
        found.notes.append(f"Entries that repeat those of other files are left out of {files}.")
    return entries


def _settle(first: Entry, second: Entry, locator: Locator, layout: str) -> bool:
    """Two files claim one picture. Returns whether the second is more than a copy."""
    if first.split == second.split and _content(first) == _content(second):
        return False
    ranks = [locator.closeness(e.path, e.file, e.split)[:2] for e in (first, second)]
    if ranks[0] != ranks[1] and _content(first) != _content(second):
        # The farther file means a picture of the same name that is not there.
        farther = first if ranks[0] < ranks[1] else second
        farther.path, farther.problem = "", _missing(farther)
    elif first.split == second.split:
        chosen = first.file.parent if layout == "labelme" else first.file
        choice = shlex.quote(os.path.relpath(chosen, locator.root))
        text = f"{first.file} and {second.file} both label {first.path}."
        if layout != "labelme" or first.file.parent != second.file.parent:
            raise HyperSegError(f"{text} Choose the files to use, as in --masks={choice}.")
        first.problem = second.problem = f"{text} Remove one, or correct its imagePath."
    return True


def _content(entry: Entry) -> list[object]:
    return [(s.label, s.frame, [part.tobytes() for part in s.parts]) for s in entry.shapes]
