"""Users' paths, the per-user cache, and atomic writes through hidden drafts.

A draft is `.partial-MARK` with any ending. Its writer holds a lock on `.partial-MARK-lock`, which
the system releases however the process ends, so that a later command can remove what a killed one
has left. The mark begins with the writer's machine, since some shared file systems show a lock only
on the machine that took it.
"""

import contextlib
import functools
import json
import logging
import os
import platform
import re
import shutil
import sys
import tempfile
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import platformdirs

from hyperseg_jax.errors import HyperSegError

ABANDONED_AFTER_SECONDS = 24 * 3600
"""Where no lock can tell, a draft is stale once it has not changed for this long."""
_SWEEP_EVERY_SECONDS = 60
_LOCK = "-lock"
# Earlier releases named no machine, and took no lock.
_NAME = re.compile(r"(\.partial-(?:[0-9a-f]{6}-[0-9a-f]{6}-)?[0-9a-f]{12})(?:-lock|\..*)?", re.S)
PathLike = str | os.PathLike[str]
RUN_MARKER = ".hyperseg-run"
"""The file that marks a work directory, whose pictures are nobody's data."""
_log = logging.getLogger(__name__)
# Patterns, backslashes, URL schemes, TensorStore's lock suffix, and bytes that are not UTF-8.
_MISREAD = re.compile(r"[*?\[\\\ud800-\udfff]|\w\w:(/|$)|\.__lock")

if sys.platform != "win32":
    import fcntl


def user_path(path: PathLike) -> Path:
    """`path` with `~` expanded. It is no pattern, and an unknown `~name` is an ordinary name."""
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


@contextlib.contextmanager
def new_draft(folder: Path, suffix: str = "") -> Iterator[Path]:
    """Yields an unused path in `folder`, and in the end removes what is still there."""
    folder.mkdir(parents=True, exist_ok=True)
    _sweep_once(folder.absolute(), time.monotonic() // _SWEEP_EVERY_SECONDS)
    with _claim(folder) as stem:
        try:
            yield folder / f"{stem}{suffix}"
        except BaseException:
            for path in _drafts_in(folder).get(stem, ()):  # Orbax makes a sibling of its own.
                if not path.name.endswith(_LOCK):
                    _remove(path)
            raise
        finally:
            _remove(folder / f"{stem}{suffix}")


def is_draft(name: str) -> bool:
    """Whether a file or folder of this name is a draft, or a draft's lock."""
    return bool(_NAME.fullmatch(name))


def remove_stale(folder: Path) -> bool:
    """Removes the drafts of commands that have ended. Tells whether one is surely still writing."""
    in_use = False
    for stem, paths in _drafts_in(folder).items():
        with contextlib.ExitStack() as stack:
            is_held = _is_held(folder / f"{stem}{_LOCK}", stack)
            in_use |= bool(is_held)
            if (is_held is False and _is_from_here(stem)) or (not is_held and _is_old(paths)):
                for path in sorted(paths, key=lambda path: path.name.endswith(_LOCK)):
                    _remove(path)
    return in_use


@functools.lru_cache(maxsize=1024)
def _sweep_once(folder: Path, period: float) -> None:
    """Listing a folder for each of its many results would take quadratic time."""
    remove_stale(folder)


@contextlib.contextmanager
def _claim(folder: Path) -> Iterator[str]:
    """Yields the stem of a new draft, whose lock is held."""
    while True:
        stem = ".partial-{}-{}-{}".format(*_machine(), uuid.uuid4().hex[:12])
        lock = folder / f"{stem}{_LOCK}"
        try:
            with lock.open("xb") as file:
                # A sweep may have come between the making of the file and its locking.
                if _take(file.fileno()) is not False and lock.exists():
                    yield stem
                    return
        finally:
            _remove(lock)


def _take(descriptor: int) -> bool | None:
    """Whether the lock was free, and is now ours. None if the file system has no locks."""
    if sys.platform == "win32":
        return None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True


def _is_held(lock: Path, stack: contextlib.ExitStack) -> bool | None:
    """None if it cannot be told. A lock that is free is taken until `stack` ends."""
    try:
        taken = _take(stack.enter_context(lock.open("r+b")).fileno())
    except FileNotFoundError:
        return False
    except OSError:
        return None
    return None if taken is None else not taken


@functools.cache
def _machine() -> tuple[str, str]:
    """The host's name outlasts a restart, and the kernel's id is the same in all its containers."""
    host = kernel = os.fsencode(platform.node())
    with contextlib.suppress(OSError):
        kernel = Path("/proc/sys/kernel/random/boot_id").read_bytes()
    return f"{zlib.crc32(host) >> 8:06x}", f"{zlib.crc32(kernel) >> 8:06x}"


def _is_from_here(stem: str) -> bool:
    return any(a == b for a, b in zip(stem.split("-")[1:-1], _machine(), strict=False))


def _is_old(paths: list[Path]) -> bool:
    limit = time.time() - ABANDONED_AFTER_SECONDS
    try:
        return all(
            part.lstat().st_mtime < limit
            for path in paths
            for part in (path, *(path.rglob("*") if path.is_dir() else ()))
        )
    except OSError:
        return False


def _drafts_in(folder: Path) -> dict[str, list[Path]]:
    """By their stems. We make no links, so a link is someone else's."""
    found: dict[str, list[Path]] = {}
    with contextlib.suppress(OSError):
        for name in os.listdir(folder):
            if (match := _NAME.fullmatch(name)) and not os.path.islink(folder / name):
                found.setdefault(match[1], []).append(folder / name)
    return found


def _remove(path: Path) -> None:
    if os.path.isdir(path):
        shutil.rmtree(path, ignore_errors=True)
    with contextlib.suppress(OSError):
        path.unlink()
