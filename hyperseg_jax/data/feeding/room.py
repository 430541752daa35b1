"""How much memory and scratch disk a cache may take without harming the run or its neighbours."""

import contextlib
import os
import tempfile
from pathlib import Path

import psutil

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def memory_has_room(size: int, usable: int) -> bool:
    """Whether this process stays under half of `usable`, with a quarter of the machine's free."""
    machine, held = psutil.virtual_memory(), psutil.Process().memory_info().rss
    return held + size <= usable / 2 and machine.available - size >= machine.total / 4


def scratch_folder() -> str | None:
    """A temporary folder that is on a disk. One that is in memory would count against its limit."""
    if os.name != "posix":
        return None
    kinds = {Path(part.mountpoint): part.fstype for part in psutil.disk_partitions(all=True)}
    for folder in (Path(tempfile.gettempdir()).resolve(), Path("/var/tmp")):
        kind = next((kinds[path] for path in (folder, *folder.parents) if path in kinds), "")
        if kind not in ("tmpfs", "ramfs") and os.access(folder, os.W_OK):
            return str(folder)
    return None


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
