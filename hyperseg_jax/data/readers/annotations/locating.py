"""Finds the picture that an annotation means, though its path comes from another machine."""

import collections
import functools
import os
import urllib.parse
from collections.abc import Iterable
from pathlib import Path

from hyperseg_jax.data.readers.naming import parse_folder, shared_start, without_extension
from hyperseg_jax.data.readers.tree import normal
from hyperseg_jax.media.picture_files import is_image_file
from hyperseg_jax.media.provenance import is_result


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
        return [normal(part) for part in parts if part not in ("..", ".", "")]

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
        return list(dict.fromkeys([name, normal(urllib.parse.unquote(name)), escaped]))

    def closeness(self, path: str, file: Path, split: str) -> tuple[int, ...]:
        """How well a picture's place fits an annotation file's: the greater the better."""
        parts, own = self.parts(path), self.split_of(path)
        shared = len(shared_start([parts[:-1], self.parts(file)[:-1]]))
        roles = {parse_folder(part).role for part in parts[shared:-1]}
        named_alike = any(part.casefold() in file.stem.casefold() for part in parts[shared:-1])
        agreement = 0 if not (own and split) else 1 if own == split else -1
        return agreement, shared, not roles & {"mask", "other"}, named_alike, "image" in roles

    def _by_name(self, name: str) -> list[str]:
        parts = [part for part in normal(name).split("/") if part not in ("", ".", "..")]
        file = parts[-1] if parts else ""
        folded = [part.casefold() for part in (*parts[:-1], without_extension(file))]
        for start in range(len(folded)):
            found = self._by_ending.get("/".join(folded[start:]), [])
            found = [path for path in found if not self._is_result(path)]
            for spell in (str, str.casefold) if is_image_file(file) else ():
                if same := [p for p in found if spell(normal(os.path.basename(p))) == spell(file)]:
                    return same
            if found and not is_image_file(file):
                return found
        return []
