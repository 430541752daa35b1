"""Keeps decoded samples in memory, up to a limit."""

import contextlib
import threading
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import psutil

from hyperseg_jax.data.sample import Sample

AUTOMATIC = -1.0
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


class SampleCache:
    """Decodes each sample once, for as many as fit in `gigabytes`.

    Nothing is evicted: every epoch reads every sample once, so any that are kept save as much as
    any others would. With `AUTOMATIC`, it grows while the process holds under half of the memory
    that it may use and a quarter of the machine's is free.
    """

    def __init__(self, samples: Sequence[Sample], gigabytes: float = AUTOMATIC) -> None:
        self._samples, self._gigabytes = samples, gigabytes
        self._kept: dict[int, Sample] = {}
        self._lock = threading.Lock()
        self._usable = usable_memory()
        self.bytes = 0

    def __getitem__(self, index: int) -> Sample:
        """The sample. Its label may be int8, and its arrays must not be changed."""
        if kept := self._kept.get(index):
            return kept
        sample = self._samples[index]
        is_narrow = sample.label.max() <= np.iinfo(np.int8).max
        size = sample.image.nbytes + sample.label.size * (1 if is_narrow else 2)
        with self._lock:
            if index not in self._kept and self._has_room(size):
                label = sample.label.astype(np.int8) if is_narrow else sample.label
                self._kept[index] = sample._replace(label=label)
                self.bytes += size
        return sample

    def _has_room(self, size: int) -> bool:
        if self._gigabytes >= 0:
            return self.bytes + size <= self._gigabytes * 1e9
        machine, held = psutil.virtual_memory(), psutil.Process().memory_info().rss
        return held + size <= self._usable / 2 and machine.available - size >= machine.total / 4


def usable_memory() -> int:
    """The machine's memory in bytes, or the lower limit of a container or a Slurm job."""
    limits = [psutil.virtual_memory().total]
    for file in _limit_files():
        with contextlib.suppress(OSError, ValueError):  # No such file, or "max".
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files() -> list[Path]:
    """Those of this process's control group and the groups above it, in versions 2 and 1."""
    files = []
    for line in _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else ():
        _, controller, name = line.split(":", 2)
        if file := {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller):
            group = Path(name.lstrip("/"))
            files += [_GROUPS / controller / above / file for above in (group, *group.parents)]
    return files
