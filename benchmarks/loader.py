"""Training crops a second on the paper's recipes: our loader beside PyTorch's DataLoader.

The manual's figures are medians of three rounds, on 16 PNGs of 2048×1024 tiled from CamVid frames
(for Cityscapes), 6 CamVid frames of 960×720, and 4 VOC pairs. The cache's file stays in the page
cache, so a slow disk would lower that column.
"""

import argparse
import contextlib
import functools
import itertools
import math
import statistics
import time
from collections.abc import Iterator, Sequence
from typing import Any
from unittest import mock

import numpy as np
from PIL import Image, ImageEnhance

from benchmarks.harness import THREADS, print_table
from hyperseg_jax.config.loader import load_config
from hyperseg_jax.data.datasets import open_dataset
from hyperseg_jax.data.feeding.augment import augment
from hyperseg_jax.data.feeding.loader import training_batches
from hyperseg_jax.data.options import Augmentation, DataOptions
from hyperseg_jax.data.sample import IGNORE, Sample

_BATCH = 8


def usual_augment(sample: Sample, options: Augmentation, rng: np.random.Generator) -> Sample:
    """The same steps as torchvision's transforms take them, with Pillow: scale first, then crop."""
    image, label = Image.fromarray(sample.image), Image.fromarray(sample.label.astype(np.uint8))
    if rng.random() < options.scale_probability:
        factor = rng.uniform(*options.scale)
        size = round(image.width * factor), round(image.height * factor)
        image = image.resize(size, Image.Resampling.BICUBIC)
        label = label.resize(size, Image.Resampling.NEAREST)
    height, width = map(min, options.crop, image.size[::-1])
    top, left = (int(rng.integers(n + 1)) for n in (image.height - height, image.width - width))
    image, label = (x.crop((left, top, left + width, top + height)) for x in (image, label))
    if options.jitter:
        image = _usual_jitter(image, options.jitter, rng)
    if angle := rng.uniform(-options.rotate, options.rotate):
        image = image.rotate(angle, Image.Resampling.BILINEAR)
        label = label.rotate(angle, fillcolor=IGNORE % 256)
    if rng.random() < 0.5:
        image, label = (x.transpose(Image.Transpose.FLIP_LEFT_RIGHT) for x in (image, label))
    padding = (0, options.crop[0] - height), (0, options.crop[1] - width)
    labels = np.pad(np.asarray(label), padding, constant_values=IGNORE % 256)
    return Sample(np.pad(np.asarray(image), (*padding, (0, 0))), labels, sample.name)


def _usual_jitter(image: Image.Image, strength: float, rng: np.random.Generator) -> Image.Image:
    for kind in (ImageEnhance.Brightness, ImageEnhance.Contrast, ImageEnhance.Color):
        image = kind(image).enhance(rng.uniform(1 - strength, 1 + strength))
    hue, *others = image.convert("HSV").split()
    shift = np.uint8(round(255 * rng.uniform(-strength, strength)) % 256)
    return Image.merge("HSV", (Image.fromarray(np.asarray(hue) + shift), *others)).convert("RGB")


class Crops:
    """A PyTorch dataset of many epochs."""

    def __init__(self, samples: Sequence[Sample], transform: Any, options: Augmentation) -> None:
        self.samples, self.transform, self.options = samples, transform, options

    def __len__(self) -> int:
        return 1 << 30

    def __getitem__(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        sample = self.samples[number % len(self.samples)]
        return self.transform(sample, self.options, np.random.default_rng(number))[:2]


@contextlib.contextmanager
def pytorch(samples: Sequence[Sample], options: Augmentation, *, helped: bool) -> Iterator[Any]:
    """`helped` gives it our augmentation, and every sample decoded beforehand."""
    from torch.utils.data import DataLoader

    crops: Any = (
        Crops(list(samples), augment, options) if helped else Crops(samples, usual_augment, options)
    )
    yield iter(DataLoader(crops, _BATCH, num_workers=THREADS))


_ours = functools.partial(training_batches, batch_size=_BATCH, seed=0)


@contextlib.contextmanager
def _spilling(samples: Sequence[Sample], options: Augmentation) -> Iterator[Any]:
    with (
        mock.patch("hyperseg_jax.data.feeding.loader.memory_has_room", return_value=False),
        _ours(samples, options) as batches,
    ):
        yield batches


LOADERS: dict[str, Any] = {
    "ours": _ours,
    "ours, cached in the file": _spilling,
    "ours, no cache": functools.partial(_ours, cache_gb=0),
    "DataLoader": functools.partial(pytorch, helped=False),
    "DataLoader, with our cache and augmentation": functools.partial(pytorch, helped=True),
}


def rate(loader: Any, samples: Sequence[Sample], options: Augmentation, crops: int) -> float:
    """Crops a second after the first epoch, taken as fast as they come."""
    count = math.ceil(crops / _BATCH / THREADS) * THREADS  # Whole turns of DataLoader's workers.
    with loader(samples, options) as batches:
        for _ in itertools.islice(batches, math.ceil(len(samples) / _BATCH / THREADS) * THREADS):
            pass
        start = time.perf_counter()
        for _ in itertools.islice(batches, count):
            pass
        return count * _BATCH / (time.perf_counter() - start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recipes", nargs="*", default=["cityscapes_m", "cityscapes_s"])
    parser.add_argument("--data", required=True, help="the recipes' dataset, or pairs of its size")
    parser.add_argument("--images", type=int, default=16, help="how many of its pairs to use")
    parser.add_argument("--crops", type=int, default=128, help="how many to time in each round")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    samples, rows = open_dataset(DataOptions(path=args.data)).split("all")[: args.images], []
    for name in args.recipes:
        options = Augmentation(**load_config(name).augment.to_dict())
        rounds = [
            [rate(loader, samples, options, args.crops) for loader in LOADERS.values()]
            for _ in range(args.rounds)
        ]
        medians = map(statistics.median, zip(*rounds, strict=True))
        rows.append([name, *(f"{median / THREADS:.0f}" for median in medians)])
    print_table([f"crops a second per core, on {THREADS}", *LOADERS], rows)


if __name__ == "__main__":
    main()
