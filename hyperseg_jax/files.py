"""Atomic writes, and the place of the per-user cache."""

import contextlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import platformdirs

from hyperseg_jax.errors import HyperSegError

PathLike = str | os.PathLike[str]


def cache_dir() -> Path:
    """Where downloads, compiled programs and dataset checks are kept. It may not exist yet."""
    chosen = os.environ.get("HYPERSEG_CACHE")
    return Path(chosen).expanduser() if chosen else platformdirs.user_cache_path("hyperseg-jax")


@contextlib.contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yields a hidden sibling of `path` to write, and renames it to `path` on success.

    The sibling keeps the suffix, for writers that choose a format by it. It may be made a folder.
    """
    target = Path(path)
    draft = target.with_name(f".partial-{uuid.uuid4().hex[:12]}{target.suffix}")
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
    """Writes UTF-8 text atomically."""
    with atomic_path(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def write_json(path: PathLike, value: Any) -> None:
    """Writes indented JSON atomically."""
    write_text(path, json.dumps(value, indent=2, ensure_ascii=False, allow_nan=False) + "\n")
