"""Users' paths, atomic writes, and the place of the per-user cache."""

import contextlib
import functools
import json
import logging
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import platformdirs

from hyperseg_jax.errors import HyperSegError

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
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yields a hidden sibling of `path` to write, and renames it to `path` on success.

    The sibling keeps the suffix, for writers that choose a format by it. It may be made a folder.
    """
    target = user_path(path)
    if _is_stream(target):
        raise HyperSegError(f"Cannot write {target}: it is a device or a pipe. Give a file's path.")
    draft = target.parent / f".partial-{uuid.uuid4().hex[:12]}{target.suffix}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        os.replace(draft, target)
    except OSError as error:
        raise HyperSegError(
            f"Cannot write {target}: {error.strerror or error}. "
            "Check the path, its permissions and the free space."
        ) from error
    finally:
        if os.path.isdir(draft):
            shutil.rmtree(draft, ignore_errors=True)
        with contextlib.suppress(OSError):
            draft.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Writes UTF-8 text atomically, or straight to a pipe or a device such as /dev/stdout."""
    target = user_path(path)
    with contextlib.nullcontext(target) if _is_stream(target) else atomic_path(target) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def write_json(path: PathLike, value: Any) -> None:
    """Writes indented JSON atomically."""
    write_text(path, json.dumps(value, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def _is_stream(path: Path) -> bool:
    return os.path.exists(path) and not (path.is_file() or path.is_dir())
