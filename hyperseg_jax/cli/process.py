"""Settings for the whole process, which a command may make but a library should not."""

import contextlib
import gc
import time
from collections.abc import Iterator
from pathlib import Path

from hyperseg_jax.files import cache_dir

_COMPILATION_CACHE_BYTES = 2 << 30


@contextlib.contextmanager
def starting_up() -> Iterator[None]:
    """Holds off the garbage collector while imports make objects that will all stay."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def keep_compiled_programs() -> None:
    """Turns on JAX's persistent compilation cache, unless the user has set it up already."""
    import jax

    if jax.config.values["jax_compilation_cache_dir"] is None:
        _drop_torn_entries(folder := cache_dir() / "compiled")
        jax.config.update("jax_compilation_cache_dir", str(folder))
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
