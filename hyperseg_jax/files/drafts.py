"""Hidden names for unfinished outputs, and the removal of those that a killed command has left.

A draft is `.partial-MARK` with any ending. Its writer holds a lock on `.partial-MARK-lock`, which
the system releases however the process ends. The mark begins with the writer's machine, since some
shared file systems show a lock only on the machine that took it.
"""

import contextlib
import functools
import os
import platform
import re
import shutil
import sys
import time
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path

if sys.platform != "win32":
    import fcntl

ABANDONED_AFTER_SECONDS = 24 * 3600
"""Where no lock can tell, a draft is stale once it has not changed for this long."""
_SWEEP_EVERY_SECONDS = 60
_LOCK = "-lock"
# Earlier releases named no machine, and took no lock.
_NAME = re.compile(r"(\.partial-(?:[0-9a-f]{6}-[0-9a-f]{6}-)?[0-9a-f]{12})(?:-lock|\..*)?", re.S)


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
