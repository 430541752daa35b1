"""Lists a dataset's files and folders, without the ones that systems and tools leave behind."""

import os
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from hyperseg_jax.errors import HyperSegError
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
        if (real := os.path.realpath(folder)) in above:
            continue
        folders, files = _entries(folder)
        if (count := count + len(files) + 1) > MAX_FILES:
            raise HyperSegError(
                f"{root} holds more than {MAX_FILES:,} files. Point --data at the dataset's folder."
            )
        yield folder, files
        pending += [(folder / name, (*above, real)) for name in reversed(folders)]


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
