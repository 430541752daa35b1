"""Finds each annotation's picture and split, though its path comes from another machine."""

import collections
import functools
import os
import shlex
import urllib.parse
from collections.abc import Iterable
from pathlib import Path

from hyperseg_jax.data.readers.annotations.entries import Annotations, Entry
from hyperseg_jax.data.readers.tree import (
    normalise_unicode,
    parse_folder,
    shared_start,
    without_extension,
)
from hyperseg_jax.errors import HyperSegError, summarise
from hyperseg_jax.media.discovery import is_result
from hyperseg_jax.media.picture_files import is_image_file


class Locator:
    """The pictures of a dataset, by every ending of their paths.

    With `unescapes`, a name that fits no picture may be escaped as in an address, or the picture's.
    """

    def __init__(self, root: Path, pictures: Iterable[str], unescapes: bool = False) -> None:
        self.root = root
        self.unescapes = unescapes
        self.pictures = list(pictures)
        self._is_result = functools.cache(is_result)
        self._top = os.path.join(root, "")
        self._by_place = {os.path.normpath(path): path for path in self.pictures}
        self._by_ending: dict[str, list[str]] = collections.defaultdict(list)
        for path in self.pictures:
            parts = [part.casefold() for part in self.parts(path)]
            parts[-1] = without_extension(parts[-1])
            for start in range(len(parts)):
                self._by_ending["/".join(parts[start:])].append(path)

    def parts(self, path: str | Path) -> list[str]:
        """The names on the way from the dataset's folder to `path`."""
        text = str(path)
        inside = text[len(self._top) :] if text.startswith(self._top) else None
        parts = (inside or os.path.relpath(text, self.root)).split(os.sep)
        return [normalise_unicode(part) for part in parts if part not in ("..", ".", "")]

    def split_of(self, path: str | Path, by_name: bool = False) -> str:
        """The split that the folders of `path` mention, or (`by_name`) the file's own name."""
        parts = self.parts(path)[:-1] + [Path(path).stem] * by_name
        splits = (parse_folder(part).split for part in reversed(parts))
        return next(filter(None, splits), "")

    def find(self, name: str, file: Path, split: str, *, anywhere: bool = True) -> list[str]:
        """The best fits for a picture that `file` names. Only an exact path may lead outside."""
        name = name.replace("\\", "/")
        if "://" in name:
            name = urllib.parse.unquote(name.partition("://")[2].partition("?")[0])
        beside = os.path.join(file.parent, name)
        for path in (beside, os.path.join(file.parent, "images", name)):
            if known := self._by_place.get(os.path.normpath(path)):
                return [known]
        leads_out = anywhere and "../" in name and is_image_file(name)
        if leads_out and os.path.isfile(beside):
            return [beside]
        if found := next(filter(None, map(self._by_name, self.spellings(name))), None):
            ranks = [self.closeness(path, file, split) for path in found] if found[1:] else [()]
            best = max(ranks)
            return [path for path, rank in zip(found, ranks, strict=True) if rank == best]
        # A path that begins with two slashes would make Windows call another machine.
        is_local = anywhere and is_image_file(name) and not name.startswith("//")
        return [beside] if is_local and os.path.isfile(beside) else []

    def spellings(self, name: str) -> list[str]:
        """The name, and then what it may have been before or after it was escaped."""
        if not self.unescapes:
            return [name]
        escaped = urllib.parse.quote(name, errors="surrogatepass")
        return list(dict.fromkeys([name, normalise_unicode(urllib.parse.unquote(name)), escaped]))

    def closeness(self, path: str, file: Path, split: str) -> tuple[int, ...]:
        """How well a picture's place fits an annotation file's: the greater the better."""
        parts, own = self.parts(path), self.split_of(path)
        shared = len(shared_start([parts[:-1], self.parts(file)[:-1]]))
        roles = {parse_folder(part).role for part in parts[shared:-1]}
        named_alike = any(part.casefold() in file.stem.casefold() for part in parts[shared:-1])
        agreement = 0 if not (own and split) else 1 if own == split else -1
        return agreement, shared, not roles & {"mask", "other"}, named_alike, "image" in roles

    def _by_name(self, name: str) -> list[str]:
        parts = [part for part in normalise_unicode(name).split("/") if part not in ("", ".", "..")]
        file = parts[-1] if parts else ""
        folded = [part.casefold() for part in (*parts[:-1], without_extension(file))]
        for start in range(len(folded)):
            found = self._by_ending.get("/".join(folded[start:]), [])
            found = [path for path in found if not self._is_result(path)]
            for spell in (str, str.casefold) if is_image_file(file) else ():
                if same := [
                    p for p in found if spell(normalise_unicode(os.path.basename(p))) == spell(file)
                ]:
                    return same
            if found and not is_image_file(file):
                return found
        return []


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
