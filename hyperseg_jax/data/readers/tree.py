"""Lists a dataset's files and folders, without the ones that systems and tools leave behind."""

import glob
import os
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import RUN_MARKER
from hyperseg_jax.media.picture_files import is_image_file

MAX_FILES = 5_000_000
_JUNK = frozenset({"__macosx", "__pycache__", "@eadir", "$recycle.bin", "lost+found"})
_SEARCH_DEPTH = 4


def walk(root: Path) -> Iterator[tuple[Path, list[str]]]:
    """Each folder from `root` down with its file names, sorted. Links are followed, loops not."""
    pending: list[tuple[Path, tuple[str, ...]]] = [(root, ())]
    count = 0
    while pending:
        folder, above = pending.pop()
        is_run = above and os.path.exists(folder / RUN_MARKER)
        if (real := os.path.realpath(folder)) in above or is_run:
            continue
        folders, files = _entries(folder)
        if (count := count + len(files) + 1) > MAX_FILES:
            raise HyperSegError(
                f"{root} holds more than {MAX_FILES:,} files. Point --data at the dataset's folder."
            )
        yield folder, files
        pending += [(folder / name, (*above, real)) for name in reversed(folders)]


class Listing:
    """The files under a dataset's folder, walked once for all the readers."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.folders = list(walk(root))
        self._others = _other_files(self.folders)

    def pictures(self) -> list[str]:
        """The paths of the pictures."""
        return _pictures(self.folders)

    def files(self, pattern: str = "") -> list[Path]:
        """The files that are no pictures; with `pattern`, those that it names or that lie in it."""
        if not pattern:
            return self._others
        named = self.named(pattern)
        inside = (file for path in named if path.is_dir() for file in _other_files(walk(path)))
        return [*(path for path in named if path.is_file()), *inside]

    def named(self, pattern: str) -> list[Path]:
        """What a path or a wildcard names; failing that, the folders of that name at any depth."""
        literal = self.root / os.path.expanduser(pattern)
        if os.path.exists(literal):
            return [literal]
        matches = [self.root / found for found in sorted(glob.glob(pattern, root_dir=self.root))]
        name = normal(pattern.rstrip("/"))
        return matches or [folder for folder, _ in self.folders if normal(folder.name) == name]


def pictures_under(folder: Path) -> list[str]:
    """The paths of the pictures in a folder and below it."""
    return _pictures(walk(folder))


def find_folders(root: Path, *children: str) -> list[Path]:
    """The folders at or a few levels below `root` that have all these subfolders, nearest first."""
    found, level = [], [root]
    for _ in range(_SEARCH_DEPTH):
        below = []
        for folder in level:
            names = _entries(folder)[0]
            if set(children) <= set(names):
                found.append(folder)
            else:
                below += [folder / name for name in names]
        level = below
    return found


def files_by_stem(folder: Path, suffix: str = "") -> dict[str, str]:
    """The paths of the pictures (or the files with `suffix`) in `folder`, by their stem."""
    return {
        normal(os.path.splitext(name)[0]): os.path.join(folder, name)
        for name in (_entries(folder)[1] if folder.is_dir() else ())
        if (name.lower().endswith(suffix) if suffix else is_image_file(name))
    }


def normal(name: str) -> str:
    """One spelling for accented letters, which macOS and Linux store differently."""
    return unicodedata.normalize("NFC", name)


def _pictures(folders: Iterable[tuple[Path, list[str]]]) -> list[str]:
    return [os.path.join(f, name) for f, names in folders for name in names if is_image_file(name)]


def _other_files(folders: Iterable[tuple[Path, list[str]]]) -> list[Path]:
    return [f / name for f, names in folders for name in names if not is_image_file(name)]


def _entries(folder: Path) -> tuple[list[str], list[str]]:
    folders: list[str] = []
    files: list[str] = []
    try:
        with os.scandir(folder) as entries:
            for entry in entries:
                if not entry.name.startswith(".") and entry.name.lower() not in _JUNK:
                    is_folder = os.path.isdir(entry) if entry.is_symlink() else entry.is_dir()
                    (folders if is_folder else files).append(entry.name)
    except OSError as error:
        raise HyperSegError(
            f"Cannot list {folder}: {error.strerror}. Check its permissions."
        ) from None
    return sorted(folders), sorted(files)
