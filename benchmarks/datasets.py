"""Trains `custom` on five kinds of data, so that a change of its defaults is judged by all.

Each run is the command that a user types. Any `--config.KEY=VALUE` is passed on to it.

FOLDER holds camvid-11 (SegNet's 11 classes at 360×480, as JPEG), yolo-potholes (640×640; one
cut-off label file is skipped), nuclei, aerial (one of its six classes scores almost 0) and drive.
camvid-11/0006R0 trains on two recordings (266 frames) and scores the third (101).

The manual's half-size runs are `--seeds 0 1 --config.augment.crop=128,128`, with `--only
camvid-11/0006R0 --config.augment.base_scale=0.5 --config.train.steps=1000` or `--only yolo-potholes
--config.augment.base_scale=0.2 --config.train.steps=400`. Its variant is train.dice=1,
train.backbone_rate=0.5 and train.dropout=True; at full size, its one seed scored 73.1 on CamVid's
val and 65.7 on its test. The teacher is scored on every third CamVid frame and every second pothole
photo.
"""

import argparse
import dataclasses
import json
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import hyperseg_jax
from benchmarks.harness import THREADS, print_table
from hyperseg_jax.data.datasets import open_checked
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.writers import write_folder
from hyperseg_jax.evaluation.evaluate import evaluate
from hyperseg_jax.evaluation.metrics import Scores

# Each dataset's folder, and the `data` keys that it needs. After a slash comes a recording that is
# held out: CamVid's own validation frames are a stretch of a training video, and flatter a model.
DATASETS: dict[str, dict[str, Any]] = {
    "camvid-11": {},
    "camvid-11/0006R0": {},
    "yolo-potholes": {"skip_bad": True},
    "nuclei": {},
    "aerial": {"classes": "from-masks"},
    "drive": {"masks": "1st_manual"},
}


def with_recording_held_out(data: dict[str, Any], recording: str, folder: Path) -> dict[str, Any]:
    """The training pairs alone. Those whose names start with `recording` become the validation."""
    if not folder.exists():
        dataset, _ = open_checked(DataOptions(**data))
        splits: dict[str, list[Any]] = {"train": [], "val": []}
        for pair in dataset.split("train").pairs:
            splits["val" if Path(pair.name).name.startswith(recording) else "train"].append(pair)
        source = dataclasses.replace(dataset.source, splits=splits)
        write_folder(dataclasses.replace(dataset, source=source), folder)
    return {"path": str(folder)}


def with_few_masks(data: dict[str, Any], count: int, folder: Path) -> tuple[dict[str, Any], Path]:
    """A dataset with `count` evenly spaced training pairs, and a folder of the other pictures."""
    labelled, others = folder / "labelled", folder / "unlabelled"
    if not labelled.exists():
        dataset, _ = open_checked(DataOptions(**data))
        pairs: list[Any] = sorted(dataset.split("train").pairs, key=lambda pair: pair.name)
        kept = np.linspace(5, len(pairs) - 6, count).astype(int)
        rest = [pair for i, pair in enumerate(pairs) if i not in kept]
        others.mkdir(parents=True)
        for image in (Path(pair.image_name) for pair in rest):
            (others / image.name).symlink_to(image.absolute())
        write_folder(dataset.without(rest), labelled)
    return {"path": str(labelled)}, others


def train(data: dict[str, Any], run: Path, flags: list[str]) -> float:
    """The seconds from the command's start to its end. It is scored only at its last step."""
    if run.exists():
        raise SystemExit(f"{run} exists already. Choose another --output.")
    command = [sys.executable, "-m", "hyperseg_jax.main", "--config=custom", f"--workdir={run}"]
    keys = [f"--config.data.{key}={value}" for key, value in data.items()]
    start = time.monotonic()
    subprocess.run([*command, *keys, "--config.train.eval_every=0", *flags], check=True)
    return time.monotonic() - start


def cells(steps: int, seconds: float, scores: Scores) -> list[Any]:
    ious = {name: 100 * iou for name, iou in scores.iou.items() if iou is not None}
    each = ", ".join(f"{name} {iou:.1f}" for name, iou in ious.items())
    return [steps, f"{seconds:.0f}", f"{100 * scores.miou:.1f}", each]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("folder", type=Path, help="holds the datasets")
    parser.add_argument("--output", type=Path, default=Path("runs/datasets"))
    parser.add_argument("--only", nargs="+", choices=DATASETS, default=list(DATASETS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--few", type=int, metavar="N", help="keep only N training masks")
    parser.add_argument("--teach", action="store_true", help="with --few: the rest is unlabelled")
    parser.add_argument("--unet", action="store_true", help="then train a U-Net for as long")
    args, flags = parser.parse_known_args()
    if args.teach and not args.few:
        parser.error("--teach needs --few")

    rows = []
    for name in args.only:
        folder, _, recording = name.partition("/")
        data, more = {"path": str(args.folder / folder), **DATASETS[name]}, flags
        place = args.output / name.replace("/", "-")
        if recording:
            data = with_recording_held_out(data, recording, place)
        if args.few:
            data, others = with_few_masks(data, args.few, Path(f"{place}-{args.few}"))
            more = [*flags, f"--unlabelled={others}"] if args.teach else flags
        dataset, report = open_checked(DataOptions(**data))
        for seed in args.seeds:
            run = Path(f"{place}-seed{seed}")
            seconds = train(data, run, [f"--config.seed={seed}", *more])
            config = json.loads((run / "config.json").read_text())
            scores = evaluate(hyperseg_jax.load(run, checkpoint="last"), dataset.split("val"))
            rows.append([name, "custom", seed, *cells(config["train"]["steps"], seconds, scores)])
            if args.unet:
                from benchmarks import unet

                steps, scores = unet.train_and_score(config, dataset, report, seconds)
                rows.append([name, "U-Net", seed, *cells(steps, seconds, scores)])
    print(f"{THREADS} threads; {' '.join(flags)}\n")
    print_table(["data", "model", "seed", "steps", "seconds", "mIoU", "IoU"], rows)


if __name__ == "__main__":
    main()
