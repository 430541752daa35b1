"""Scores the published checkpoints on this machine, and times them, beside the paper's figures."""

import argparse
import logging
import os
import platform
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, get_args

import jax
import numpy as np

import hyperseg_jax
from hyperseg_jax import HyperSegError, Segmenter, process
from hyperseg_jax.data.datasets import open_checked
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.errors import suggest
from hyperseg_jax.evaluation.evaluate import describe_protocol, evaluate
from hyperseg_jax.files import user_path, write_text
from hyperseg_jax.formats.sources import FILES
from hyperseg_jax.inference.network import Precision
from hyperseg_jax.inference.profile import profile
from hyperseg_jax.inference.segmenter import Strategy


class Printed(NamedTuple):
    """What the paper reports, on a GeForce GTX 1080 Ti."""

    dataset: str
    split: str
    images: int
    miou: float
    fps: float


PAPER = {
    "cityscapes_m": Printed("cityscapes", "val", 500, 76.2, 36.9),
    "cityscapes_s": Printed("cityscapes", "val", 500, 78.2, 16.1),
    "camvid_s": Printed("camvid", "test", 233, 78.4, 38.0),
    "voc_l": Printed("voc", "val", 1449, 80.6, 26.8),
}
_TABLE = """\
| model | precision | images scored | mIoU | paper's mIoU | fps | paper's fps | fps, batched |
| --- | --- | --- | --- | --- | --- | --- | --- |"""
_METHOD = """\
fps is at batch 1, from upload to download, as in the paper, whose GPU was a GeForce GTX 1080 Ti.
Batched is `predict_many` on frames in memory, on all devices."""


class Report:
    """Written again after each row, so that an interrupted run leaves what it has."""

    def __init__(self, path: Path) -> None:
        self.path, self.failed = path, False
        self._rows: list[str] = []
        self._notes: list[str] = []

    def note(self, text: str) -> None:
        if (line := "- " + " ".join(text.split())) not in self._notes:
            print(line, flush=True)
            self._notes.append(line)

    def attempt(self, what: str, work: Callable[..., Any], *arguments: Any) -> Any:
        """The work's result. If it fails, as on a GPU that lacks a precision, None and a note."""
        try:
            return work(*arguments)
        except (HyperSegError, jax.errors.JaxRuntimeError) as error:
            self.failed = True
            self.note(f"{what} failed: {str(error)[:600]}")
            return None

    def add(self, *cells: Any) -> None:
        self._rows.append("| " + " | ".join("–" if x is None else str(x) for x in cells) + " |")
        print(self._rows[-1], flush=True)
        self.write()

    def write(self) -> None:
        parts = ["# The published checkpoints", _machine(), "\n".join([_TABLE, *self._rows])]
        write_text(self.path, "\n\n".join([*parts, _METHOD, "\n".join(self._notes)]) + "\n")


def measure(name: str, args: argparse.Namespace, report: Report) -> None:
    """Adds a row for each precision. Without the dataset, it has the speed alone."""
    source, printed = args.checkpoints / FILES[name] if args.checkpoints else name, PAPER[name]
    if not (exact := report.attempt(f"Loading {name}", hyperseg_jax.load, source)):
        return
    samples = report.attempt(f"Reading {printed.dataset}", _open, args.data, printed, exact)
    if samples:
        report.note(f"{name} on {printed.split}: {describe_protocol(exact, Strategy())}")
        if len(samples) != printed.images:
            report.note(f"{name}: the paper scores {printed.images:,} images, so do not compare.")
    for precision in args.precisions:
        model, what = Segmenter(exact.card, exact.variables, precision), f"{name} in {precision}"
        scores = samples and report.attempt(what, evaluate, model, samples)
        miou = (scores.images, f"{100 * scores.miou:.2f}") if scores else (None, None)
        single, batched = report.attempt(what, _rates, model, args.frames) or (None, None)
        report.add(name, precision, *miou, printed.miou, single, printed.fps, batched)


def _open(data: Path, printed: Printed, model: Segmenter) -> Any:
    options = DataOptions(str(data / printed.dataset), val_split=printed.split)
    return open_checked(options, model.card.labels, [printed.split])[0].split(printed.split)


def _rates(model: Segmenter, frames: int) -> tuple[str, str]:
    image = np.random.default_rng(0).integers(0, 256, (*model.card.preprocessing.size, 3), np.uint8)
    for _ in range(2):  # The first pass compiles.
        start = time.perf_counter()
        count = sum(1 for _ in model.predict_many([image] * frames * jax.local_device_count()))
        batched = count / (time.perf_counter() - start)
    return f"{profile(model, frames).fps:.1f}", f"{batched:.1f}"


def _machine() -> str:
    device = jax.local_devices()[0]
    runtime = " ".join(device.client.platform_version.split())
    return (
        f"{jax.local_device_count()} × {device.device_kind} ({runtime}), {os.cpu_count()} cores, "
        f"{platform.platform()}; hyperseg-jax {hyperseg_jax.__version__}, JAX {jax.__version__}, "
        f"Python {platform.python_version()}."
    )


def main(argv: Sequence[str] | None = None) -> int:
    """Exits with 1 if the report has gaps."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help=f"default: {' '.join(PAPER)}")
    parser.add_argument(
        "--data", type=user_path, required=True, help="holds voc, cityscapes, camvid"
    )
    parser.add_argument("--output", type=user_path, default="report.md", help="default: report.md")
    parser.add_argument(
        "--checkpoints", type=user_path, help="the .pth files, instead of downloading"
    )
    parser.add_argument("--precisions", nargs="+", choices=get_args(Precision))
    parser.add_argument("--frames", type=int, default=240, help="how many to time (default: 240)")
    args = parser.parse_args(argv)
    for name in set(args.models) - set(PAPER):
        parser.error(f"'{name}' is no published checkpoint. {suggest(name, PAPER)}")
    if args.frames < 1:
        parser.error("--frames must be 1 or more.")
    process.start_jax()
    on_cpu = jax.default_backend() == "cpu"
    args.precisions = args.precisions or (["float32"] if on_cpu else get_args(Precision))
    report = Report(args.output)
    print(_machine(), _TABLE, sep="\n\n")
    for name in args.models or PAPER:
        measure(name, args, report)
    report.write()
    print(f"Wrote {args.output}.")
    return int(report.failed)


if __name__ == "__main__":
    logging.basicConfig(format="%(message)s")
    sys.exit(main())
