"""Settings for the whole process, which a command may make but a library should not."""

import atexit
import contextlib
import functools
import gc
import logging
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from hyperseg_jax.cli.idle_gpu import mention_idle_gpu
from hyperseg_jax.files import cache_dir, can_write, plain_path

_log = logging.getLogger(__name__)
_COMPILATION_CACHE_BYTES = 2 << 30
_UNTIL_EXIT = contextlib.ExitStack()
atexit.register(_UNTIL_EXIT.close)


@contextlib.contextmanager
def starting_up() -> Iterator[None]:
    """Holds off the garbage collector while imports make objects that will all stay."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


@functools.cache
def name_unlisted_ids() -> None:
    """Lets a user or group id without an entry, as under `docker run --user`, go by its number.

    JAX's cache and TFDS ask etils for a file's size, and it fails unless the owner has a name.
    """
    if os.name != "posix":
        return
    import grp
    import pwd

    def or_else(look_up: Callable[[int], Any], make_up: Callable[[int], Any]) -> Any:
        def find(number: int) -> Any:
            try:
                return look_up(number)
            except KeyError:
                return make_up(number)

        return find

    pwd.getpwuid = or_else(
        pwd.getpwuid, lambda n: pwd.struct_passwd((str(n), "x", n, n, "", "/", "/bin/sh"))
    )
    grp.getgrgid = or_else(grp.getgrgid, lambda n: grp.struct_group((str(n), "x", n, [])))


def start_jax() -> None:
    """What a command does before it first computes, if it is the run's only process."""
    keep_compiled_programs()
    mention_idle_gpu()


def keep_compiled_programs() -> None:
    """Turns on JAX's persistent compilation cache, unless the user has set it up already."""
    import jax

    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    if not can_write(folder := cache_dir() / "compiled"):
        _log.warning("Cannot write %s, so each start compiles anew. Set HYPERSEG_CACHE.", folder)
        return
    _drop_torn_entries(folder)
    folder.mkdir(parents=True, exist_ok=True)
    jax.config.update(
        "jax_compilation_cache_dir", str(_UNTIL_EXIT.enter_context(plain_path(folder)))
    )
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_compilation_cache_max_size", _COMPILATION_CACHE_BYTES)


def _drop_torn_entries(folder: Path) -> None:
    """JAX writes an entry in place and then its time. It never mends one that a kill has torn."""
    for entry in folder.glob("*-cache"):
        stamp = entry.with_name(entry.name.removesuffix("cache") + "atime")
        with contextlib.suppress(OSError):
            torn = not stamp.exists() or not stamp.stat().st_size
            if torn and time.time() - entry.stat().st_mtime > 2:  # Not one being written.
                entry.unlink()
