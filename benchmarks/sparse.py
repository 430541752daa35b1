"""Accuracy against labelled pixels: `custom` on clicks and strokes simulated from full masks.

FOLDER holds the datasets of `benchmarks.datasets`. Only the training masks are thinned, and each
run is scored at its last step on full masks. Any `--config.KEY=VALUE` is passed on to the command.

`--labels` takes "full", a number of clicks a picture, and "strokes". Clicks are single pixels,
drawn uniformly over the picture; one that meets Void is lost. Each region of at least 200 pixels
gets one stroke: a straight line, a pixel wide, through its innermost point. The run's seed draws
both.
"""

import argparse
import dataclasses
import json
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage

import hyperseg_jax
from benchmarks.datasets import DATASETS, cells, train, with_recording_held_out
from benchmarks.harness import THREADS, print_table
from hyperseg_jax.data.datasets import open_checked
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.writers import write_folder
from hyperseg_jax.evaluation.evaluate import evaluate

UNLABELLED = 255
_SMALLEST_REGION = 200
_DIRECTIONS = 8
_LENGTH = 0.8  # Of the way to the region's border, on each side.


def clicks(mask: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`mask` at `count` pixels, and unlabelled elsewhere."""
    chosen = rng.choice(mask.size, min(count, mask.size), replace=False)
    sparse = np.full_like(mask, UNLABELLED)
    sparse.flat[chosen] = mask.flat[chosen]
    return sparse


def strokes(mask: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`mask` along one line in each region: the longest of a few in random directions."""
    sparse = np.full_like(mask, UNLABELLED)
    for value in np.setdiff1d(mask, [UNLABELLED]):
        regions = ndimage.label(mask == value)[0]
        for number, box in enumerate(ndimage.find_objects(regions), 1):
            inside = np.pad(regions[box] == number, 1)
            if inside.sum() >= _SMALLEST_REGION:
                depth = ndimage.distance_transform_edt(inside)
                centre = np.array(np.unravel_index(depth.argmax(), depth.shape))
                angles = (rng.random() + np.arange(_DIRECTIONS)) * np.pi / _DIRECTIONS
                line = max((_line(inside, centre, angle) for angle in angles), key=len)
                sparse[box][*(line - 1).T] = value
    return sparse


def _line(inside: np.ndarray, centre: np.ndarray, angle: float) -> np.ndarray:
    """The rows and columns of a line through `centre`. `inside` has a border of False."""
    step = np.array([np.sin(angle), np.cos(angle)])
    steps = np.arange(max(inside.shape))[:, None] * step / np.abs(step).max()
    halves = []
    for way in (steps, -steps):
        pixels = np.clip(np.rint(centre + way).astype(int), 0, np.array(inside.shape) - 1)
        halves.append(pixels[: round(_LENGTH * inside[*pixels.T].argmin())])
    return np.concatenate(halves)


def thinned(full: Path, labels: str, seed: int) -> Path:
    """A copy of a prepared folder, with `labels` simulated from its training masks."""
    folder, rng = Path(f"{full}-{labels}-data{seed}"), np.random.default_rng(seed)
    shutil.copytree(full, folder, dirs_exist_ok=True)
    for path in sorted(folder.glob("train/masks/*.png")):
        mask = np.asarray(Image.open(path))
        sparse = strokes(mask, rng) if labels == "strokes" else clicks(mask, int(labels), rng)
        Image.fromarray(sparse).save(path)
    return folder


def prepared(root: Path, name: str, place: Path) -> Path:
    """The dataset as a folder of full masks."""
    folder, _, recording = name.partition("/")
    data = {"path": str(root / folder), **DATASETS[name]}
    if recording:
        with_recording_held_out(data, recording, place)
    elif not place.exists():
        write_folder(open_checked(DataOptions(**data))[0], place)
    return place


@dataclasses.dataclass(frozen=True)
class Trial:
    full: Path
    labels: str
    seed: int
    teach: bool

    def row(self, flags: Sequence[str]) -> list[Any]:
        """Trains and scores."""
        is_sparse = self.labels != "full"
        folder = thinned(self.full, self.labels, self.seed) if is_sparse else self.full
        data: dict[str, Any] = {"path": str(folder), "sparse": is_sparse}
        taught = [f"--unlabelled={folder}"] * (self.teach and is_sparse)
        run = Path(f"{self.full}-{self.labels}{'-taught' * len(taught)}-seed{self.seed}")
        seconds = train(data, run, [f"--config.seed={self.seed}", *taught, *flags])
        dataset, report = open_checked(DataOptions(**data))
        pixels = sum(report.train_class_pixels) / report.splits["train"]
        steps = json.loads((run / "config.json").read_text())["train"]["steps"]
        scores = evaluate(hyperseg_jax.load(run, checkpoint="last"), dataset.split("val"))
        return [self.labels, f"{pixels:,.0f}", self.seed, *cells(steps, seconds, scores)]


def _labels(text: str) -> str:
    if not (text in ("full", "strokes") or (text.isdecimal() and int(text))):
        raise argparse.ArgumentTypeError(f"'{text}' is not full, strokes or a number of clicks")
    return text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("folder", type=Path, help="holds the datasets")
    parser.add_argument("--output", type=Path, default=Path("runs/sparse"))
    parser.add_argument("--data", choices=DATASETS, default="camvid-11/0006R0")
    every = ["full", "10", "100", "1000", "strokes"]
    parser.add_argument("--labels", nargs="+", type=_labels, default=every)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--teach", action="store_true", help="pseudo-labels fill the pictures")
    args, flags = parser.parse_known_args()

    full = prepared(args.folder, args.data, args.output / args.data.replace("/", "-"))
    trials = [Trial(full, kind, seed, args.teach) for kind in args.labels for seed in args.seeds]
    rows = [trial.row(flags) for trial in trials]
    print(f"{args.data}; {THREADS} threads; {' '.join(flags)}\n")
    print_table(["labels", "pixels a picture", "seed", "steps", "seconds", "mIoU", "IoU"], rows)


if __name__ == "__main__":
    main()
