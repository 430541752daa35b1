"""Measures a model on this device."""

import dataclasses
import math
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hyperseg_jax.inference.native import NativeSegmenter
from hyperseg_jax.inference.segmenter import Segmenter
from hyperseg_jax.models.cost import Cost, model_cost
from hyperseg_jax.ops.native.library import active_build


@dataclasses.dataclass(frozen=True)
class Profile:
    """`working_bytes` is what one pass needs beside the weights. `seconds` has one time a frame."""

    device: str
    size: tuple[int, int]
    parts: dict[str, Cost]
    weight_bytes: int
    working_bytes: int
    seconds: list[float]

    @property
    def fps(self) -> float:
        return 1 / statistics.median(self.seconds)

    def to_json(self) -> dict[str, Any]:
        parts = {name: cost._asdict() for name, cost in self.parts.items()}
        return dataclasses.asdict(self) | parts["total"] | {"parts": parts, "fps": self.fps}

    def to_text(self) -> str:
        lines = [f"{'part':<10}{'parameters':>12}{'multiply-adds':>17}"]
        lines += [
            f"{k:<10}{c.parameters:>12,}{c.multiply_adds:>17,}" for k, c in self.parts.items()
        ]
        low, middle, high = 1000 * np.percentile(self.seconds, (25, 50, 75))
        return "\n".join(
            [
                *lines,
                f"Input {self.size[0]}x{self.size[1]} on {self.device}.",
                f"Memory: {self.weight_bytes / 1e6:.1f} MB of weights, and "
                f"{self.working_bytes / 1e6:.1f} MB for one pass.",
                f"Speed: {self.fps:.1f} frames per second ({middle:.1f} ms, quartiles {low:.1f} to "
                f"{high:.1f}, {len(self.seconds)} frames), from upload to download at batch 1.",
            ]
        )


def profile(model: Segmenter, frames: int = 50) -> Profile:
    """Times 8-bit images on the host to class indices on the host, as the paper does."""
    size = model.card.preprocessing.size
    image = np.random.default_rng(0).integers(0, 256, (*size, 3), np.uint8)
    name, weights, working, run = (
        _in_runtime(model, image) if isinstance(model, NativeSegmenter) else _in_jax(model, image)
    )
    seconds = []
    for _ in range(3 + frames):
        start = time.perf_counter()
        run()
        seconds.append(time.perf_counter() - start)
    return Profile(name, size, model_cost(model.spec, size), weights, working, seconds[3:])


# The device's name, the bytes of the weights and of one pass, and the pass.
_Subject = tuple[str, int, int, Callable[[], Any]]


def _in_jax(model: Segmenter, image: np.ndarray) -> _Subject:
    batch, device = image[None], jax.local_devices()[0]
    memory = model.network.compile("labels", batch).memory_analysis()
    name = f"{device.device_kind}, {model.precision}"
    working = memory.temp_size_in_bytes + memory.output_size_in_bytes + batch.nbytes
    if device.platform == "cpu":
        name += f", kernels {active_build() or 'off'}"
        working += _kernel_scratch_bytes(model) if active_build() else 0
    weights = memory.argument_size_in_bytes - batch.nbytes
    return name, weights, working, lambda: np.asarray(model.network("labels", batch))


def _in_runtime(model: NativeSegmenter, image: np.ndarray) -> _Subject:
    own = model.native.model
    name = f"the runtime, {model.precision}, kernels {own.instruction_set}, {own.threads} threads"
    return (
        name,
        model.native.file_bytes,
        own.profile(image)[1],
        lambda: own.predict(image, fit=False),
    )


def _kernel_scratch_bytes(model: Segmenter) -> int:
    """The largest depth-wise output, which the kernels keep outside XLA's memory."""
    pixels, largest = math.prod(model.card.preprocessing.size) // 4, 0
    for block in getattr(model.spec.encoder, "blocks", ()):
        pixels //= block.stride**2
        largest = max(largest, 4 * pixels * block.hidden)
    return largest
