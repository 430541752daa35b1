"""The cost of training crops on the paper's recipes: our loader beside PyTorch's DataLoader.

Every loader makes the same crops of the same pictures, in every round, so chance favours none.

The manual's figures are medians of three rounds, on 8 PNGs of 2048×1024 tiled from CamVid frames
(for Cityscapes), and 4 VOC pairs. The cache's file stays in the page cache, so a slow disk would
lower that column.
"""

import argparse
import contextlib
import functools
import itertools
import math
import os
import statistics
import time
import types
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import psutil
from PIL import Image, ImageEnhance

from benchmarks.harness import THREADS, print_table
from hyperseg_jax.config.loader import load_config
from hyperseg_jax.data.datasets import open_dataset
from hyperseg_jax.data.feeding import kernel
from hyperseg_jax.data.feeding.augment import augment, uses_kernel
from hyperseg_jax.data.feeding.loader import _sample_order, training_batches
from hyperseg_jax.data.options import Augmentation, DataOptions
from hyperseg_jax.data.sample import IGNORE, Sample

_BATCH, _SEED = 8, 0


def usual_augment(sample: Sample, options: Augmentation, rng: np.random.Generator) -> Sample:
    """The same steps as torchvision's transforms take them, with Pillow: scale first, then crop.

    It draws from `rng` as `augment` does.
    """
    image, label = Image.fromarray(sample.image), Image.fromarray(sample.label.astype(np.uint8))
    if rng.random() < options.scale_probability:
        factor = rng.uniform(*options.scale)
        size = round(image.width * factor), round(image.height * factor)
        image = image.resize(size, Image.Resampling.BICUBIC)
        label = label.resize(size, Image.Resampling.NEAREST)
    height, width = map(min, options.crop, image.size[::-1])
    spare = image.height - options.crop[0], image.width - options.crop[1]
    top, left = (min(int(rng.integers(abs(n) + 1)), max(n, 0)) for n in spare)
    image, label = (x.crop((left, top, left + width, top + height)) for x in (image, label))
    angle = rng.uniform(-options.rotate, options.rotate)
    if options.jitter:
        image = _usual_jitter(image, options.jitter, rng)
    if angle:
        image = image.rotate(angle, Image.Resampling.BILINEAR)
        label = label.rotate(angle, fillcolor=IGNORE % 256)
    if rng.random() < 0.5:
        image, label = (x.transpose(Image.Transpose.FLIP_LEFT_RIGHT) for x in (image, label))
    padding = (0, options.crop[0] - height), (0, options.crop[1] - width)
    labels = np.pad(np.asarray(label), padding, constant_values=IGNORE % 256)
    return Sample(np.pad(np.asarray(image), (*padding, (0, 0))), labels, sample.name)


def _usual_jitter(image: Image.Image, strength: float, rng: np.random.Generator) -> Image.Image:
    kinds = ImageEnhance.Brightness, ImageEnhance.Contrast, ImageEnhance.Color
    for step in rng.permutation(4):
        if step < len(kinds):
            image = kinds[step](image).enhance(rng.uniform(1 - strength, 1 + strength))
        else:
            image = _usual_hue(image, rng.uniform(-strength, strength))
    return image


def _usual_hue(image: Image.Image, turns: float) -> Image.Image:
    hue, *others = image.convert("HSV").split()
    shift = np.uint8(round(255 * turns) % 256)
    return Image.merge("HSV", (Image.fromarray(np.asarray(hue) + shift), *others)).convert("RGB")


class Crops:
    """A PyTorch dataset of many epochs, with our loader's order and random numbers."""

    def __init__(self, samples: Sequence[Sample], transform: Any, options: Augmentation) -> None:
        self.samples, self.transform, self.options = samples, transform, options
        self.order = _sample_order(len(samples), _SEED)

    def __len__(self) -> int:
        return 1 << 30

    def __getitem__(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        sample, rng = self.samples[self.order[number]], np.random.default_rng((_SEED, number))
        return self.transform(sample, self.options, rng)[:2]


@contextlib.contextmanager
def pytorch(samples: Sequence[Sample], options: Augmentation, *, helped: bool) -> Iterator[Any]:
    """`helped` gives it our augmentation, and every sample decoded beforehand."""
    from torch.utils.data import DataLoader

    crops: Any = (
        Crops(list(samples), augment, options) if helped else Crops(samples, usual_augment, options)
    )
    yield iter(DataLoader(crops, _BATCH, num_workers=THREADS))


_ours = functools.partial(training_batches, batch_size=_BATCH, seed=_SEED)


@contextlib.contextmanager
def _ours_with(patch: Any, samples: Sequence[Sample], options: Augmentation) -> Iterator[Any]:
    with patch, _ours(samples, options) as batches:
        yield batches


_NO_MEMORY = mock.patch("hyperseg_jax.data.feeding.loader.memory_has_room", return_value=False)
_NO_KERNEL = mock.patch.dict(os.environ, HYPERSEG_KERNELS="off")
LOADERS: dict[str, Any] = {
    "ours": _ours,
    "ours, without the kernel": functools.partial(_ours_with, _NO_KERNEL),
    "ours, cached in the file": functools.partial(_ours_with, _NO_MEMORY),
    "ours, no cache": functools.partial(_ours, cache_gb=0),
    "DataLoader": functools.partial(pytorch, helped=False),
    "DataLoader, with our cache and augmentation": functools.partial(pytorch, helped=True),
}


class Cost(NamedTuple):
    """Seconds a crop: on the clock, of CPU time in all processes, and of ours in the kernel."""

    wall: float
    cpu: float
    kernel: float


@contextlib.contextmanager
def _kernel_times() -> Iterator[list[float]]:
    """The CPU time of each call to the kernel, which never holds the GIL."""
    seconds, render = [], kernel._library().hyperseg_render_crop

    def timed(job: Any) -> int:
        start = time.thread_time()
        status = render(job)
        seconds.append(time.thread_time() - start)
        return status

    library = types.SimpleNamespace(hyperseg_render_crop=timed)
    with mock.patch.object(kernel, "_library", lambda: library):
        yield seconds


def _clocks(kernel_times: list[float]) -> np.ndarray:
    workers = sum(sum(child.cpu_times()[:2]) for child in psutil.Process().children())
    return np.array([time.perf_counter(), time.process_time() + workers, sum(kernel_times)])


def cost(loader: Any, samples: Sequence[Sample], options: Augmentation, crops: int) -> Cost:
    """After the first epoch, with the batches taken as fast as they come."""
    count = math.ceil(crops / _BATCH / THREADS) * THREADS  # Whole turns of DataLoader's workers.
    with _kernel_times() as kernel_times, loader(samples, options) as batches:
        for _ in itertools.islice(batches, math.ceil(len(samples) / _BATCH / THREADS) * THREADS):
            pass
        start = _clocks(kernel_times)
        for _ in itertools.islice(batches, count):
            pass
        return Cost(*(_clocks(kernel_times) - start) / (count * _BATCH))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipes", nargs="*", default=["cityscapes_m", "cityscapes_s"])
    parser.add_argument("--data", required=True, help="the recipes' dataset, or pairs of its size")
    parser.add_argument("--images", type=int, default=16, help="how many of its pairs to use")
    parser.add_argument("--crops", type=int, default=128, help="how many to time in each round")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    if not uses_kernel():
        parser.error("the augmentation kernel is not in use. It needs AVX2 and pip install -e .")
    samples = open_dataset(DataOptions(path=args.data)).split("all")[: args.images]
    rates, times, needs = [], [], []
    for name in args.recipes:
        options = Augmentation(**load_config(name).augment.to_dict())
        rounds = [
            [cost(loader, samples, options, args.crops) for loader in LOADERS.values()]
            for _ in range(args.rounds)
        ]
        medians = [Cost(*row) for row in np.median(rounds, axis=0)]
        rates.append([name, *(f"{1 / median.wall / THREADS:.0f}" for median in medians)])
        times.append([name, *(f"{1000 * median.cpu:.2f}" for median in medians)])
        held = statistics.median(1 - ours.kernel / ours.cpu for ours, *_ in rounds)
        needs.append([name, f"{100 * medians[0].cpu:.2f}", f"{held:.0%}"])
    print_table([f"crops a second per core, on {THREADS}", *LOADERS], rates)
    print_table(["CPU milliseconds a crop", *LOADERS], times)
    print_table(["ours", "cores for 100 crops a second", "holds the GIL, at most"], needs)


if __name__ == "__main__":
    main()
