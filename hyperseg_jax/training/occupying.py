"""Makes a work directory, holds it for one run, and takes it away again if the run never began."""

import contextlib
import itertools
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import filelock

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.formats import workdir

_LOCK = ".lock"


@contextlib.contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Holds `folder` against a second run. A killed run lets go of it."""
    is_new = not (folder / workdir.MARKER).exists() and not workdir.saved_steps(folder)
    if is_new and (taken := [name for name in workdir.CONTENTS if (folder / name).exists()]):
        raise HyperSegError(
            f"{folder} is not a work directory, and training would overwrite its {taken[0]}. "
            "Choose a new --workdir."
        )
    missing = list(itertools.takewhile(lambda p: not os.path.lexists(p), (folder, *folder.parents)))
    folder.mkdir(parents=True, exist_ok=True)
    lock = _acquire(folder)
    try:
        (folder / workdir.MARKER).touch()
        yield
    except BaseException:
        if is_new and not _has_results(folder):
            _clear(folder, lock, missing)
        raise
    finally:
        lock.release()


def _acquire(folder: Path) -> filelock.BaseFileLock:
    lock = filelock.FileLock(folder / _LOCK)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise HyperSegError(
            f"Another run is using {folder}: it holds {lock.lock_file}. "
            "Stop it, or choose another --workdir."
        ) from None
    return lock


def _has_results(folder: Path) -> bool:
    metrics = folder / workdir.METRICS
    return bool(workdir.saved_steps(folder)) or (
        metrics.exists() and len(metrics.read_bytes().splitlines()) > 1
    )


def _clear(folder: Path, lock: filelock.BaseFileLock, made: list[Path]) -> None:
    """Removes only what the run has put there, and the folders it `made`, if they are empty."""
    with contextlib.suppress(OSError):
        for path in (folder / name for name in (*workdir.CONTENTS, workdir.MARKER)):
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
        lock.release()
        (folder / _LOCK).unlink(missing_ok=True)
    for path in made:
        with contextlib.suppress(OSError):
            path.rmdir()
