"""The endless, resumable stream of training batches, and its cache of decoded samples."""

import collections
import contextlib
import functools
import itertools
import logging
import math
import os
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from pathlib import Path
from typing import IO

import grain
import numpy as np
import psutil

from hyperseg_jax.data.feeding import augment
from hyperseg_jax.data.feeding.augment import augment_into
from hyperseg_jax.data.options import DEFAULT_CACHE_GB, Augmentation
from hyperseg_jax.data.sample import Sample, Stored, is_sparse
from hyperseg_jax.errors import HyperSegError

Batch = tuple[np.ndarray, np.ndarray]
_Started = tuple[Batch, list[futures.Future[None]]]
_MOST_DEFAULT_WORKERS = 32
_log = logging.getLogger(__name__)
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


class Batches(Iterator[Batch]):
    """Keeps `ahead` batches under way, and gives them in order."""

    def __init__(self, start: Callable[[int], _Started], first: int, ahead: int) -> None:
        self._starting = map(start, itertools.count(first))
        self._started = collections.deque(itertools.islice(self._starting, ahead))

    def __next__(self) -> Batch:
        batch, crops = self._started.popleft()
        self._started.append(next(self._starting))
        for crop in crops:
            crop.result()
        return batch

    def wait(self, seconds: float) -> bool:
        """Whether the next batch is ready, or becomes so within this time."""
        return not futures.wait(self._started[0][1], seconds).not_done


@contextlib.contextmanager
def training_batches(
    samples: Sequence[Sample],
    augmentation: Augmentation,
    *,
    batch_size: int,
    seed: int,
    start_step: int = 0,
    workers: int = 0,
    shard: tuple[int, int] = (0, 1),
    cache_gb: float = DEFAULT_CACHE_GB,
    class_pixels: Sequence[int] = (),
) -> Iterator[Batches]:
    """Gives an endless iterator of BxHxWx3 uint8 images and BxHxW int16 labels.

    Batch k depends on `seed` and k alone, and the first is number `start_step`. `batch_size` is
    global: `shard=(index, count)` gives one process its contiguous part of each batch. The
    `workers` (0: one per core) are threads, since rendering releases the interpreter's lock.
    A dataset's split is decoded into a `SampleCache` of `cache_gb`. `augmentation.rare` needs the
    `class_pixels` of the samples. If they are sparse, each crop lies on a label and drops none.
    """
    _check(len(samples), batch_size, seed, start_step, workers, shard)
    if augmentation.rare and not any(class_pixels):
        raise HyperSegError("augment.rare needs class_pixels: each class's count in the samples.")
    share, threads = batch_size // shard[1], workers or default_workers()
    order = _sample_order(len(samples), seed)
    decoded = SampleCache(samples, cache_gb if isinstance(samples, Stored) else 0)
    sparse = is_sparse(samples)
    pool = futures.ThreadPoolExecutor(threads, "loader")

    def load(position: int, image: np.ndarray, label: np.ndarray) -> None:
        rng, index, spot = np.random.default_rng((seed, position)), order[position], None
        read = functools.cache(decoded.__getitem__)  # A random sample must match its spot.
        if augmentation.rare and rng.random() < augmentation.rare:
            index, spot = augment.find_spot(
                lambda i: read(i).label, index, len(samples), class_pixels, rng
            )
        augment_into(image, label, read(index), augmentation, rng, spot, sparse=sparse)

    def start(step: int) -> _Started:
        images = np.empty((share, *augmentation.crop, 3), np.uint8)
        labels = np.empty(images.shape[:-1], np.int16)
        first = step * batch_size + shard[0] * share
        crops = [pool.submit(load, first + i, images[i], labels[i]) for i in range(share)]
        return (images, labels), crops

    try:
        yield Batches(start, start_step, ahead=math.ceil(2 * max(share, threads) / share))
    finally:
        pool.shutdown(cancel_futures=True)
        decoded.close()


def _sample_order(count: int, seed: int) -> grain.MapDataset:
    """The sample's index at each position of the stream."""
    # Grain adds the epoch to its seed, so neighbouring seeds would share their orders.
    shuffle_seed = int(np.random.SeedSequence(seed).generate_state(1)[0])
    return grain.MapDataset.range(count).shuffle(shuffle_seed).repeat()


def default_workers() -> int:
    """One per core that this process may use, up to 32."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_DEFAULT_WORKERS)


def _check(
    samples: int, batch_size: int, seed: int, start_step: int, workers: int, shard: tuple[int, int]
) -> None:
    index, count = shard
    if not samples:
        raise HyperSegError("There are no samples to train on. Check data.train_split.")
    if not 0 <= index < count:
        raise HyperSegError(f"shard must be (index, count) with 0 <= index < count, not {shard}.")
    if batch_size < 1 or batch_size % count:
        raise HyperSegError(
            f"The batch size must be a positive multiple of the number of processes ({count}), "
            f"not {batch_size}."
        )
    for name, value in (("seed", seed), ("start_step", start_step), ("workers", workers)):
        if value < 0:
            raise HyperSegError(f"{name} must be 0 or more, not {value}.")


class SampleCache:
    """Decodes each sample once, for as many as fit in `gigabytes` and in the machine.

    Nothing is evicted: every epoch reads every sample once, so any that are kept save as much as
    any others would. The cache changes no pixel of any batch, but a file that is edited during a
    run may be seen only after a restart. Volatile samples are never kept.
    """

    def __init__(self, samples: Sequence[Sample], gigabytes: float) -> None:
        self._samples, self._limit = samples, gigabytes * 1e9
        self._kept: dict[int, Callable[[], Sample]] = {}
        self._lock, self._spill = threading.Lock(), _Spill()
        self._usable = usable_memory()
        self.bytes = 0

    def __getitem__(self, index: int) -> Sample:
        """The sample. Its label may be int8, and its arrays must not be changed."""
        if kept := self._kept.get(index):
            return kept()
        sample = self._samples[index]
        is_volatile = isinstance(self._samples, Stored) and self._samples.is_volatile(index)
        if self.bytes < self._limit and not is_volatile:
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
        in_memory = memory_has_room(size, self._usable)
        if kept := (lambda: sample) if in_memory else self._spill.add(sample, size):
            self._kept[index] = kept
            self.bytes += size


class _Spill:
    """A file without a name, so that it goes with the process, however that ends. POSIX only."""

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
        return scratch_folder()


def _write(file: IO[bytes], array: np.ndarray) -> Callable[[], np.ndarray]:
    start, dtype, shape = file.tell(), array.dtype, array.shape
    file.write(np.ascontiguousarray(array).data)
    file.flush()
    size = math.prod(shape) * dtype.itemsize
    return lambda: np.frombuffer(os.pread(file.fileno(), size, start), dtype).reshape(shape)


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
