"""Keeps decoded samples in memory and then in a temporary file, up to a limit."""

import contextlib
import functools
import logging
import math
import os
import shutil
import tempfile
import threading
from collections.abc import Callable, Sequence
from typing import IO

import numpy as np

from hyperseg_jax.data.feeding import room
from hyperseg_jax.data.sample import Sample

_log = logging.getLogger(__name__)


class SampleCache:
    """Decodes each sample once, for as many as fit in `gigabytes` and in the machine.

    Nothing is evicted: every epoch reads every sample once, so any that are kept save as much as
    any others would.
    """

    def __init__(self, samples: Sequence[Sample], gigabytes: float) -> None:
        self._samples, self._limit = samples, gigabytes * 1e9
        self._kept: dict[int, Callable[[], Sample]] = {}
        self._lock, self._spill = threading.Lock(), _Spill()
        self._usable = room.usable_memory()
        self.bytes = 0

    def __getitem__(self, index: int) -> Sample:
        """The sample. Its label may be int8, and its arrays must not be changed."""
        if kept := self._kept.get(index):
            return kept()
        sample = self._samples[index]
        if self.bytes < self._limit:
            if sample.label.max() <= np.iinfo(np.int8).max:
                sample = sample._replace(label=sample.label.astype(np.int8))
            with self._lock:
                self._keep(index, sample)
        return sample

    def close(self) -> None:
        """Gives the memory and the disk space back."""
        self._kept.clear()
        self._spill.close()

    def _keep(self, index: int, sample: Sample) -> None:
        size = sample.image.nbytes + sample.label.nbytes
        if index in self._kept or self.bytes + size > self._limit:
            return
        in_memory = room.memory_has_room(size, self._usable)
        if kept := (lambda: sample) if in_memory else self._spill.add(sample, size):
            self._kept[index] = kept
            self.bytes += size


class _Spill:
    """A file without a name, so that it goes with the process, however that ends."""

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._is_full = False

    def add(self, sample: Sample, size: int) -> Callable[[], Sample] | None:
        """What reads the sample back. None once the file is a third of the space there was."""
        if self._is_full:
            return None
        try:
            if folder := self._folder:
                self._file = self._file or tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
                if 2 * (self._file.tell() + size) <= shutil.disk_usage(folder).free - size:
                    image, label = (_write(self._file, array) for array in sample[:2])
                    name = sample.name
                    return lambda: Sample(image(), label(), name)
        except OSError:  # As under a quota. Decoding again gives the same samples.
            pass
        self._is_full = True
        _log.info(
            "Memory and the temporary folder hold only part of the decoded images, so the rest "
            "are decoded in every epoch. TMPDIR can name a larger disk."
        )
        return None

    def close(self) -> None:
        if self._file:
            with contextlib.suppress(OSError):  # It would try a failed write again.
                self._file.close()

    @functools.cached_property
    def _folder(self) -> str | None:
        return room.scratch_folder()


def _write(file: IO[bytes], array: np.ndarray) -> Callable[[], np.ndarray]:
    start, dtype, shape = file.tell(), array.dtype, array.shape
    file.write(np.ascontiguousarray(array).data)
    file.flush()
    size = math.prod(shape) * dtype.itemsize
    return lambda: np.frombuffer(os.pread(file.fileno(), size, start), dtype).reshape(shape)
