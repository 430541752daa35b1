"""Hands the loader's batches to the devices, and times how long they stand idle for one."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from hyperseg_jax.data.feeding.loader import Batches, training_batches
from hyperseg_jax.training import devices
from hyperseg_jax.training.planning import Plan

_POLL_SECONDS = 0.002


class Feed:
    """`idle_seconds` adds up the time in which the devices had nothing to do and no batch."""

    def __init__(self, batches: Batches, step: int) -> None:
        self._batches, self._step = batches, step
        self.idle_seconds = 0.0

    def take(self, *, stop: bool = False, running: Any = None) -> dict[str, Any]:
        """The next batch, on the devices. `running` is an array from their latest step."""
        while running is not None and not running.is_ready():
            if self._batches.wait(_POLL_SECONDS):
                break
        start, is_late = time.monotonic(), not self._batches.wait(0)
        images, labels = next(self._batches)
        self.idle_seconds += is_late * (time.monotonic() - start)
        batch = {"images": images, "labels": labels, "step": np.int32(self._step), "stop": stop}
        self._step += 1
        return devices.distribute(batch)


@contextlib.contextmanager
def feeding(plan: Plan, start: int, *, cached: bool = True) -> Iterator[Feed]:
    """This process's share of the plan's batches, from number `start` on."""
    recipe = plan.recipe
    with training_batches(
        plan.train,
        recipe.augment,
        batch_size=recipe.train.batch_size,
        seed=recipe.seed,
        start_step=start,
        workers=recipe.train.workers,
        shard=devices.process_shard(),
        cache_gb=recipe.train.cache_gb if cached else 0,
        class_pixels=plan.class_pixels,
    ) as batches:
        yield Feed(batches, start)
