"""The endless, resumable stream of training batches."""

import collections
import contextlib
import itertools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures

import grain
import numpy as np

from hyperseg_jax.data.feeding import rare
from hyperseg_jax.data.feeding.augment import augment_into
from hyperseg_jax.data.feeding.cache import SampleCache
from hyperseg_jax.data.feeding.options import DEFAULT_CACHE_GB, Augmentation
from hyperseg_jax.data.sample import Sample, Stored
from hyperseg_jax.errors import HyperSegError

Batch = tuple[np.ndarray, np.ndarray]
_Started = tuple[Batch, list[futures.Future[None]]]
_MOST_DEFAULT_WORKERS = 32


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
    `workers` (0: one per core) are threads, since Pillow and NumPy release the interpreter's lock.
    A dataset's split is decoded into a `SampleCache` of `cache_gb`. `augmentation.rare` needs the
    `class_pixels` of the samples.
    """
    _check(len(samples), batch_size, seed, start_step, workers, shard)
    if augmentation.rare and not any(class_pixels):
        raise HyperSegError("augment.rare needs class_pixels: each class's count in the samples.")
    share, threads = batch_size // shard[1], workers or default_workers()
    # Grain adds the epoch to its seed, so neighbouring seeds would share their orders.
    shuffle_seed = int(np.random.SeedSequence(seed).generate_state(1)[0])
    order = grain.MapDataset.range(len(samples)).shuffle(shuffle_seed).repeat()
    decoded = SampleCache(samples, cache_gb if isinstance(samples, Stored) else 0)
    pool = futures.ThreadPoolExecutor(threads, "loader")

    def load(position: int, image: np.ndarray, label: np.ndarray) -> None:
        rng, index, spot = np.random.default_rng((seed, position)), order[position], None
        if augmentation.rare and rng.random() < augmentation.rare:
            index, spot = rare.find_spot(
                lambda i: decoded[i].label, index, len(samples), class_pixels, rng
            )
        augment_into(image, label, decoded[index], augmentation, rng, spot)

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
