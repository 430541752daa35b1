"""Users' paths, atomic writes, and the place of the per-user cache."""

import contextlib
import functools
import json
import logging
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import platformdirs

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files.drafts import new_draft

PathLike = str | os.PathLike[str]
RUN_MARKER = ".hyperseg-run"
"""The file that marks a work directory, whose pictures are nobody's data."""

_log = logging.getLogger(__name__)
# Patterns, backslashes, URL schemes, TensorStore's lock suffix, and bytes that are not UTF-8.
_MISREAD = re.compile(r"[*?\[\\\ud800-\udfff]|\w\w:(/|$)|\.__lock")


def user_path(path: PathLike) -> Path:
    """`path` with `~` expanded. An unknown `~name` is an ordinary name, as in a shell."""
    return Path(os.path.expanduser(path))


@contextlib.contextmanager
def plain_path(folder: PathLike) -> Iterator[Path]:
    """An absolute path to an existing folder, for Orbax, TensorStore and TFDS.

    They refuse `..`, and read `[1]` in a folder's name as a pattern, after which a save is
    incomplete without an error. Such a folder is reached through a temporary link.
    """
    real = Path(folder).resolve()
    if not _MISREAD.search(real.as_posix()):
        yield real
        return
    with tempfile.TemporaryDirectory(prefix="hyperseg-") as place:
        try:
            (link := Path(place, "link")).symlink_to(real, target_is_directory=True)
        except OSError as error:
            raise HyperSegError(
                f"Cannot use {real}: its path has a character such as [ or *, and no link to it "
                f"can be made ({error.strerror}). Rename the folder."
            ) from error
        yield link


def can_write(folder: Path) -> bool:
    """Whether files can be made in `folder`, which may not exist yet."""
    folder = folder.absolute()
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    return nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)


def cache_dir() -> Path:
    """Where downloads, compiled programs and dataset checks are kept. It may not exist yet."""
    if chosen := os.environ.get("HYPERSEG_CACHE"):
        return user_path(chosen)
    with contextlib.suppress(RuntimeError):  # There is no home.
        usual = platformdirs.user_cache_path("hyperseg-jax")
        if usual.is_absolute() and (can_write(usual) or os.path.isdir(usual)):
            return usual
    return _temporary_cache()


@functools.cache
def _temporary_cache() -> Path:
    """For a user without a home. Programs are run from the cache, so nobody else may write it."""
    user = os.getuid() if hasattr(os, "getuid") else 0
    folder = Path(tempfile.gettempdir(), f"hyperseg-jax-{user}")
    with contextlib.suppress(FileExistsError):
        folder.mkdir(mode=0o700)
    if (status := folder.lstat()).st_uid != user or status.st_mode & 0o022:
        folder = Path(tempfile.mkdtemp(prefix="hyperseg-jax-"))
    _log.warning(
        "The home folder cannot be written, so the cache is in %s. HYPERSEG_CACHE chooses another.",
        folder,
    )
    return folder


@contextlib.contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Words the system's errors inside the block as a failure to write `path`."""
    try:
        yield
    except OSError as error:
        raise HyperSegError(
            f"Cannot write {path}: {error.strerror or error}. "
            "Check the path, its permissions and the free space."
        ) from error


@contextlib.contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yields a hidden sibling of `path` to write, and renames it to `path` on success.

    The sibling keeps the suffix, for writers that choose a format by it. It may be made a folder.
    The writer must raise an error after a short write, as Python's files do and many in C do not.
    """
    target = user_path(path)
    if _is_stream(target):
        raise HyperSegError(f"Cannot write {target}: it is a device or a pipe. Give a file's path.")
    with writing(target), new_draft(target.parent, target.suffix) as draft:
        with known_as(draft, target):
            yield draft
        os.replace(draft, target)


@contextlib.contextmanager
def known_as(draft: Path, target: Path) -> Iterator[None]:
    """Has the errors inside the block name `target`, since the user has never heard of `draft`."""
    try:
        yield
    except HyperSegError as error:
        error.args = (str(error).replace(str(draft), str(target)),)
        raise


@contextlib.contextmanager
def atomic_text(path: PathLike, encoding: str) -> Iterator[Callable[[str], None]]:
    """Yields a function that adds to a text file, which appears when the block ends.

    Once a write has failed, so do all later ones and the block's end, whoever caught the error.
    """
    failures: list[HyperSegError] = []

    def write(text: str) -> None:
        if not failures:
            try:
                with writing(path):
                    file.write(text)
            except HyperSegError as error:
                failures.append(error)
        if failures:
            raise failures[0]

    with atomic_path(path) as draft:
        file = draft.open("w", encoding=encoding, errors="backslashreplace", newline="")
        try:
            yield write
            write("")
        except BaseException:
            with contextlib.suppress(OSError):  # It would hide the first error.
                file.close()
            raise
        file.close()


def write_bytes(path: PathLike, data: bytes | memoryview) -> None:
    """Writes a file atomically."""
    with atomic_path(path) as draft:
        draft.write_bytes(data)


def write_text(path: PathLike, text: str) -> None:
    """Writes UTF-8 text atomically, or straight to a pipe or a device such as /dev/stdout."""
    target = user_path(path)
    place = contextlib.nullcontext(target) if _is_stream(target) else atomic_path(target)
    with writing(target), place as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def write_json(path: PathLike, value: Any) -> None:
    """Writes indented JSON atomically."""
    write_text(path, json.dumps(value, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def _is_stream(path: Path) -> bool:
    return os.path.exists(path) and not (path.is_file() or path.is_dir())
