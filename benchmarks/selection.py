"""Compares the pictures that `select` chooses with random and evenly spaced ones.

FOLDER holds the datasets of benchmarks/datasets.py. Each of CamVid's three recordings is held out
in turn, and the pictures come from the other two. The potholes' own validation photos are scored,
and a third of the nuclei.

By default a linear probe stands in for training: logistic regression on the last layer of DINOv2
at about 252×336, which labels whole patches and is scored on pixels. In each draw a random four
fifths of the pictures are on offer, and k-means has another seed. ± is the standard error.

With `--train`, `select` itself chooses, and `custom` is trained on the pictures. Any
`--config.KEY=VALUE` is passed on to it.
"""

import argparse
import dataclasses
import itertools
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

import hyperseg_jax
from benchmarks import datasets
from benchmarks.harness import print_table
from hyperseg_jax.config.options import TeacherOptions
from hyperseg_jax.data.datasets import open_checked
from hyperseg_jax.data.opened import Dataset
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.sample import Sample
from hyperseg_jax.data.writers import write_folder
from hyperseg_jax.media.footage import evenly
from hyperseg_jax.terminal import track
from hyperseg_jax.training.active_learning.coverage import Patches, coverage_order
from hyperseg_jax.training.active_learning.descriptors import descriptors, patch_features
from hyperseg_jax.training.dinov2 import Encoder, read_encoder

RECORDINGS = ("0001TP", "0006R0", "0016E5")
TASKS = [*(f"camvid-11/{name}" for name in RECORDINGS), "yolo-potholes", "nuclei"]
_ON_OFFER, _BALANCE, _WEIGHT_DECAY, _ITERATIONS = 0.8, 0.3, 1e-3, 40


class Probed(NamedTuple):
    """A picture's patches: what `select` sees, what the probe sees, and each class's pixels."""

    descriptors: Patches
    features: np.ndarray
    pixels: np.ndarray


def open_task(folder: Path, task: str) -> Dataset:
    """Its "train" split has the pictures to choose from, and its "val" split those to score."""
    name, _, recording = task.partition("/")
    dataset, _ = open_checked(DataOptions(str(folder / name), **datasets.DATASETS[name]))
    pairs = sorted(dataset.split("train+val").pairs, key=lambda pair: Path(pair.name).name)
    if recording:
        held_out = {pair for pair in pairs if Path(pair.name).name.startswith(recording)}
    else:
        held_out = set(pairs[::3] if name == "nuclei" else dataset.split("val").pairs)
    return with_splits(dataset, *([p for p in pairs if (p in held_out) == x] for x in (0, 1)))


def with_splits(dataset: Dataset, train: Sequence[Any], val: Sequence[Any]) -> Dataset:
    source = dataclasses.replace(dataset.source, splits={"train": list(train), "val": list(val)})
    return dataclasses.replace(dataset, source=source)


def probed(sample: Sample, classes: int, encoder: Encoder, cache: Path) -> Probed:
    if not (path := cache / f"{sample.name.replace('/', '-')}.npy").exists():
        cache.mkdir(parents=True, exist_ok=True)
        np.save(path, patch_features(encoder, sample.image))
    features, label = np.load(path), sample.label
    rows, cols = (np.arange(n) * k // n for n, k in zip(label.shape, features.shape, strict=False))
    codes = (rows[:, None] * features.shape[1] + cols) * classes + label
    last = features[..., -encoder.spec.width :].reshape(-1, encoder.spec.width)
    pixels = np.bincount(codes[label >= 0], minlength=len(last) * classes).reshape(-1, classes)
    return Probed(descriptors(features), last.copy(), pixels.astype(np.float32))


def stacked(pictures: Sequence[Probed]) -> tuple[np.ndarray, np.ndarray]:
    features = np.concatenate([picture.features for picture in pictures], dtype=np.float32)
    return features, np.concatenate([picture.pixels for picture in pictures])


def probe_miou(train: Sequence[Probed], val: tuple[np.ndarray, np.ndarray]) -> float:
    """The classes are weighted as `custom` weights them."""
    x, pixels = stacked(train)
    x -= (mean := x.mean(0))
    targets = pixels / np.maximum(pixels.sum(0), 1) ** _BALANCE
    targets /= targets.sum()
    weights, classes = targets.sum(1, keepdims=True), pixels.shape[1]

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        matrix = flat.reshape(-1, classes).astype(np.float32)
        logs = special.log_softmax(x @ matrix[1:] + 10 * matrix[0], axis=1)
        errors = weights * np.exp(logs) - targets
        gradient = np.vstack([10 * errors.sum(0), (errors.T @ x).T + _WEIGHT_DECAY * matrix[1:]])
        penalty = _WEIGHT_DECAY / 2 * np.square(matrix[1:]).sum()
        return float(penalty - (targets * logs).sum()), gradient.ravel().astype(float)

    start, options = np.zeros((x.shape[1] + 1) * classes), {"maxiter": _ITERATIONS}
    best = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x
    matrix = best.reshape(-1, classes).astype(np.float32)
    answers = (val[0] @ matrix[1:] + 10 * matrix[0] - mean @ matrix[1:]).argmax(1)
    confusion = val[1].T.astype(float) @ np.eye(classes)[answers]
    hits, true = confusion.diagonal(), confusion.sum(1)
    return 100 * float(np.mean(hits[true > 0] / (true + confusion.sum(0) - hits)[true > 0]))


def probe_scores(
    dataset: Dataset, count: int, draws: int, cache: Path
) -> Iterator[tuple[str, float]]:
    encoder, classes = read_encoder(TeacherOptions().encoder), len(dataset.labels.names)
    pool, val = (
        [probed(x, classes, encoder, cache) for x in track(samples, "Encoding", len(samples))]
        for samples in map(dataset.split, ("train", "val"))
    )
    scored = stacked(val)
    for draw in range(draws):
        rng = np.random.default_rng(draw)
        shuffled = rng.permutation(len(pool))[: round(_ON_OFFER * len(pool))]
        offered = sorted(shuffled)
        order = coverage_order([pool[i].descriptors for i in offered], seed=draw)
        ways = {f"{count} chosen": [offered[i] for i in itertools.islice(order, count)]}
        ways[f"{count} evenly spaced"] = evenly(offered, count)
        ways |= {f"{n} random": list(shuffled[:n]) for n in (count, count * 3 // 2, count * 2)}
        for way, indices in ways.items():
            yield way, probe_miou([pool[i] for i in indices], scored)


def training_scores(
    dataset: Dataset, count: int, draws: int, folder: Path, flags: list[str]
) -> Iterator[tuple[str, float]]:
    """A draw has its own seed for training and its own random pictures, but the same chosen."""
    pool: Sequence[Any] = dataset.split("train").pairs
    by_file = {Path(pair.image_name).absolute(): pair for pair in pool}
    chosen = hyperseg_jax.select_pictures(list(by_file), count, folder / "chosen")
    for draw in range(draws):
        shuffled = [pool[i] for i in np.random.default_rng(draw).permutation(len(pool))]
        ways = {f"{count} chosen": [by_file[picture.source] for picture in chosen]}
        ways |= {f"{n} random": shuffled[:n] for n in (count, count * 3 // 2)}
        for way, pairs in ways.items():
            place = folder / f"{way.replace(' ', '-')}-{draw}"
            few = with_splits(dataset, pairs, dataset.split("val").pairs[:1])
            data = {"path": str(write_folder(few, place / "data"))}
            datasets.train(data, place / "run", [f"--config.seed={draw}", *flags])
            model = hyperseg_jax.load(place / "run", checkpoint="last")
            miou = 100 * hyperseg_jax.evaluate(model, dataset.split("val")).miou
            print(f"{folder.name}, {way}, draw {draw}: {miou:.1f}", flush=True)
            yield way, miou


def with_error(scores: Sequence[float]) -> str:
    error = statistics.stdev(scores) / len(scores) ** 0.5
    return f"{statistics.mean(scores):.1f} ± {error:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("folder", type=Path, help="holds the datasets")
    parser.add_argument("--output", type=Path, default=Path("runs/selection"))
    parser.add_argument("--only", nargs="+", choices=TASKS, default=TASKS)
    parser.add_argument("--count", type=int, default=16)
    parser.add_argument("--draws", type=int, default=20, help="at least 2")
    parser.add_argument("--train", action="store_true", help="train `custom`, not the probe")
    args, flags = parser.parse_known_args()
    rows = []
    for task in args.only:
        dataset = open_task(args.folder, task)
        if args.train:
            place = args.output / task.replace("/", "-")
            found = training_scores(dataset, args.count, args.draws, place, flags)
        else:
            cache = args.output / "features" / task.partition("/")[0]
            found = probe_scores(dataset, args.count, args.draws, cache)
        scores: dict[str, list[float]] = {}
        for way, miou in found:
            scores.setdefault(way, []).append(miou)
        sizes = "/".join(str(len(dataset.split(name))) for name in ("train", "val"))
        rows.append([task, sizes, *map(with_error, scores.values())])
    print_table(["data", "offered/scored", *scores], rows)


if __name__ == "__main__":
    main()
