"""Tunes glibc's allocator for training on a CPU."""

import ctypes
import os
import platform
from importlib import metadata
from pathlib import Path

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8
_keeping = False


def keep_freed_memory() -> None:
    """Stops glibc from returning memory to the system. Call it before any thread starts.

    XLA allocates a step's working memory anew for every step. On a CPU, faulting it in again can
    take as long as the step. HYPERSEG_KEEP_MEMORY=0 leaves the allocator alone.
    """
    if platform.libc_ver()[0] != "glibc" or os.environ.get("HYPERSEG_KEEP_MEMORY") == "0":
        return
    if metadata.entry_points(group="jax_plugins") and os.environ.get("JAX_PLATFORMS") != "cpu":
        return  # An accelerator has its own allocator.
    global _keeping
    _keeping = True
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_M_ARENA_MAX, 1)  # Only the main arena can hold a block of over 64 MB.
    mallopt(_M_MMAP_MAX, 0)
    mallopt(_M_TRIM_THRESHOLD, -1)


def keeps_freed_memory() -> bool:
    """Whether `keep_freed_memory` has taken effect."""
    return _keeping


class GrowthGuard:
    """Bounds what `keep_freed_memory` keeps.

    When a small allocation lands in the gap that a step has left, the next step takes fresh memory,
    and the gap would stay resident. Call `check` after each step.
    """

    def __init__(self) -> None:
        self._settled_pages = 0

    def check(self) -> None:
        """Returns all free memory to the system if the process has grown by a fifth."""
        if not _keeping:
            return
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        self._settled_pages = self._settled_pages or pages
        if pages > 1.2 * self._settled_pages:
            ctypes.CDLL(None).malloc_trim(0)
            self._settled_pages = 0
