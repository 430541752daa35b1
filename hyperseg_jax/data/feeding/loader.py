"""The endless, resumable stream of training batches."""

import contextlib
import os
from collections.abc import Iterator, Sequence

import grain
import numpy as np

from hyperseg_jax.data.feeding.augment import augment
from hyperseg_jax.data.feeding.options import Augmentation
from hyperseg_jax.data.sample import Sample
from hyperseg_jax.errors import HyperSegError

Batch = tuple[np.ndarray, np.ndarray]
_ENDLESS = 2**48
_MOST_DEFAULT_WORKERS = 32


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
) -> Iterator[Iterator[Batch]]:
    """Gives an endless iterator of BxHxWx3 uint8 images and BxHxW int16 labels.

    Batch k depends on `seed` and k alone, and the first is number `start_step`. `batch_size` is
    global: `shard=(index, count)` gives one process its contiguous part of each batch. The
    `workers` (0: one per core) are threads, since Pillow and NumPy release the interpreter's lock.
    """
    _check(len(samples), batch_size, seed, start_step, workers, shard)
    index, count = shard
    share = batch_size // count
    # Grain adds the epoch to its seed, so neighbouring seeds would share their orders.
    shuffle_seed = int(np.random.SeedSequence(seed).generate_state(1)[0])
    order = grain.MapDataset.range(len(samples)).shuffle(shuffle_seed).repeat()

    def load(number: int) -> Sample:
        step, offset = divmod(number, share)
        position = step * batch_size + index * share + offset
        rng = np.random.default_rng((seed, position))
        return augment(samples[order[position]], augmentation, rng)

    threads = workers or default_workers()
    reading = grain.ReadOptions(threads, prefetch_buffer_size=2 * max(share, threads))
    numbers = grain.MapDataset.range(start_step * share, _ENDLESS)
    crops = iter(numbers.map(load).to_iter_dataset(reading))
    try:
        yield _batches(crops, share)
    finally:
        crops.close()
        # Grain cancels its queue but does not wait for the samples that are being read.
        if executor := getattr(crops, "_executor", None):
            executor.shutdown(wait=True)


def default_workers() -> int:
    """One per core that this process may use, up to 32."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_DEFAULT_WORKERS)


def _batches(crops: Iterator[Sample], size: int) -> Iterator[Batch]:
    while True:
        batch = [next(crops) for _ in range(size)]
        yield np.stack([crop.image for crop in batch]), np.stack([crop.label for crop in batch])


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
