"""Draws accuracy against time for a trained run, in each engine, at several input sizes.

docs/tradeoff.png comes from `hyperseg-jax train --config=custom --data=scenes --workdir=runs/scenes
--config.augment.base_scale=2 --config.augment.crop=192,192 --config.train.steps=200
--config.train.batch_size=4` and then `python -m benchmarks.tradeoff runs/scenes 128x128 192x192
256x256 --rounds 2`.
"""

import argparse
import functools
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from benchmarks import engines, runtime, subjects
from benchmarks.harness import THREADS, describe_machine, interleave, print_table

# Each line is the fastest of the engines whose names start so.
_LINES = {
    "our runtime, int8": ("#c2410c", "-"),
    "our runtime, float32": ("#c2410c", "--"),
    "OpenVINO, int8": ("#1d4ed8", "-"),
    "OpenVINO, float32": ("#1d4ed8", "--"),
    "ONNX Runtime, int8": ("#4b5563", "-"),
    "ONNX Runtime, float32": ("#4b5563", "--"),
}
Point = tuple[float, float]  # Milliseconds and mIoU.


def measure(model: Any, dataset: Any, folder: Path, rounds: int) -> dict[str, Point]:
    """Every engine's labels are enlarged alike, to the nearest pixel, and then scored."""
    from hyperseg_jax.evaluation.metrics import Scores, count_confusion
    from hyperseg_jax.export.native_export import spread_over
    from hyperseg_jax.inference.sizes import fit_image

    size, training = model.card.preprocessing.size, dataset.split("train")
    pictures = [fit_image(training[i].image, model.card).pixels for i in spread_over(len(training))]
    engines.export_all(model, pictures, folder)
    names = [name for name in engines.ENGINES if name.startswith(tuple(_LINES))]
    setups = {name: functools.partial(runtime.work, name, folder, size, THREADS) for name in names}
    results, points = interleave(setups, rounds, runs=5), {}
    for line in _LINES:
        name = min((k for k in names if k.startswith(line)), key=lambda k: results[k].median)
        predict, matrix = engines.start(name, folder, THREADS), np.zeros((), np.int64)
        for sample in dataset.split("val"):
            labels = Image.fromarray(predict(fit_image(sample.image, model.card).pixels))
            enlarged = np.asarray(labels.resize(sample.label.shape[::-1], Image.Resampling.NEAREST))
            matrix = matrix + count_confusion(sample.label, enlarged, model.spec.num_classes)
        points[line] = 1000 * results[name].median, 100 * Scores(model.class_names, matrix, 0).miou
    return points


def draw(by_size: dict[str, dict[str, Point]], path: Path) -> None:
    from matplotlib.figure import Figure

    axes = (figure := Figure((7, 3.8), layout="constrained")).subplots()
    for line, (colour, dashes) in _LINES.items():
        times, scores = zip(*(points[line] for points in by_size.values()), strict=True)
        axes.plot(times, scores, dashes, color=colour, marker="o", markersize=4, label=line)
    for size, points in by_size.items():
        where = points["our runtime, int8"]
        axes.annotate(size, where, (-3, 5), textcoords="offset points", ha="right", fontsize=8)
    axes.set(xlabel=f"ms for an image, on {THREADS} cores", ylabel="validation mIoU", ymargin=0.1)
    axes.set_xlim(left=0)
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8)
    figure.savefig(path, dpi=110)


def main() -> None:
    from hyperseg_jax import load
    from hyperseg_jax.cli.flags import size
    from hyperseg_jax.data.datasets import open_checked
    from hyperseg_jax.data.options import DataOptions
    from hyperseg_jax.formats.workdir import data_options

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="a work directory")
    parser.add_argument("sizes", nargs="+", type=size, metavar="HxW")
    parser.add_argument("--output", type=Path, default=Path("docs/tradeoff.png"))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--folder", type=Path, default=subjects.EXPORTS, help="keeps the exports")
    args = parser.parse_args()
    print(describe_machine())
    model, by_size = load(args.run), {}
    dataset, _ = open_checked(DataOptions(**data_options(args.run)), model.card.labels)
    for sides in args.sizes:
        name, resized = "{}×{}".format(*sides), model.with_preprocessing(size=sides, fit="resize")
        folder = args.folder / args.run.resolve().name / "{}x{}".format(*sides)
        by_size[name] = measure(resized, dataset, folder, args.rounds)
    rows = [[k, *("{:.1f} ms, {:.1f}".format(*p[k]) for p in by_size.values())] for k in _LINES]
    print_table(["", *by_size], rows)
    draw(by_size, args.output)


if __name__ == "__main__":
    main()
