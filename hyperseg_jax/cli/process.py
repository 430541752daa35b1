"""Settings for the whole process, which a command may make but a library should not."""

import ctypes
import os
import platform
from importlib import metadata

from hyperseg_jax.files import cache_dir

_COMPILATION_CACHE_BYTES = 2 << 30
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8


def keep_compiled_programs() -> None:
    """Turns on JAX's persistent compilation cache, unless the user has set it up already."""
    import jax

    if jax.config.jax_compilation_cache_dir is None:
        jax.config.update("jax_compilation_cache_dir", str(cache_dir() / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.config.update("jax_compilation_cache_max_size", _COMPILATION_CACHE_BYTES)


def keep_freed_memory() -> None:
    """Stops glibc from returning memory to the system. Call it before any thread starts.

    XLA allocates a step's working memory anew for every step. On a CPU, faulting it in again can
    take as long as the step. HYPERSEG_KEEP_MEMORY=0 leaves the allocator alone.
    """
    if platform.libc_ver()[0] != "glibc" or os.environ.get("HYPERSEG_KEEP_MEMORY") == "0":
        return
    if metadata.entry_points(group="jax_plugins") and os.environ.get("JAX_PLATFORMS") != "cpu":
        return  # An accelerator has its own allocator.
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_M_ARENA_MAX, 1)  # Only the main arena can hold a block of over 64 MB.
    mallopt(_M_MMAP_MAX, 0)
    mallopt(_M_TRIM_THRESHOLD, -1)
