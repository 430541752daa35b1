"""What smoothing over time does to flicker, accuracy and trails, and what it costs.

`clips` films labelled pictures with simulated cameras, and lets an object cross them. `footage`
takes a split whose pictures are a video's frames, as CamVid's val is. `speed` has random weights.
"""

import argparse
import collections
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import hyperseg_jax as hs
from benchmarks import clips, subjects
from benchmarks.clips import Labelled, Shot
from benchmarks.harness import THREADS, describe_machine, print_table, timed
from hyperseg_jax.data.datasets import open_checked
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.inference.loader import runtime

_SPEEDS = 8, 16, 32  # Of the object, in pixels a frame.
_AGES = 4  # A trail is followed for so many frames.


class Tally:
    """Adds up the clips of one kind."""

    def __init__(self, classes: int) -> None:
        self.confusion = np.zeros((classes, classes), np.int64)
        self.flips, self.trail = np.zeros(2, np.int64), np.zeros((2, _AGES), np.int64)

    def add(self, shots: Sequence[Shot], masks: Sequence[np.ndarray], label: int) -> None:
        """`label` is the class of the moving object."""
        classes = len(self.confusion)
        for shot, mask in zip(shots, masks, strict=True):
            known = shot.mask < classes
            pairs = classes * shot.mask[known].astype(int) + mask[known]
            self.confusion += np.bincount(pairs, minlength=classes**2).reshape(classes, classes)
        for (before, old), (shot, new) in itertools.pairwise(zip(shots, masks, strict=True)):
            back = functools.partial(clips.seen, view=np.linalg.inv(before.view) @ shot.view)
            still = (back((~before.covered).astype(np.uint8)) > 0) & ~shot.covered
            still &= back(before.mask) == shot.mask
            self.flips += (back(old) != new)[still].sum(), still.sum()
        for now in range(_AGES, len(shots)):
            free = shots[now].mask != label
            for age in range(_AGES):
                left = free & shots[now - 1 - age].covered
                self.trail[:, age] += (masks[now][left] == label).sum(), left.sum()
                free &= ~left

    @property
    def miou(self) -> float:
        hits = np.diag(self.confusion)
        union = self.confusion.sum(0) + self.confusion.sum(1) - hits
        return 100 * np.mean(hits[union > 0] / union[union > 0])


def compare(model: hs.Segmenter, films: Iterable[tuple[str, Iterable[Shot]]], label: int) -> None:
    """A flip is a point of the scene whose true class stays, and whose label changes."""
    tallies: dict[str, list[Tally]] = collections.defaultdict(
        lambda: [Tally(len(model.class_names)) for _ in range(2)]
    )
    for kind, film in films:
        shots = list(film)
        for tally, smooth in zip(tallies[kind], (False, True), strict=True):
            masks = model.predict_many((shot.pixels for shot in shots), smooth=smooth)
            tally.add(shots, list(masks), label)
    rows, trails = [], []
    for kind, pair in tallies.items():
        plain, steady = (100 * tally.flips[0] / tally.flips[1] for tally in pair)
        flips = f"{plain:.2f} → {steady:.2f}", f"{1 - steady / plain:.0%}"
        rows.append([kind, *flips, " → ".join(f"{tally.miou:.2f}" for tally in pair)])
        if pair[0].trail.any():
            shares = (100 * tally.trail[0] / tally.trail[1] for tally in pair)
            trails.append([kind, *map("{:.1f} → {:.1f}".format, *shares)])
    print_table(["", "flips, % of pixels a frame", "fewer", "mIoU"], rows)
    if trails:
        print("Of the pixels that the object left so many frames ago, the % that have its class.\n")
        print_table(["", *map(str, range(1, _AGES + 1))], trails)


def simulated(scenes: Sequence[Labelled], count: int, label: int) -> Iterable[tuple[str, Any]]:
    """The objects are the largest of their class that are under a third of a picture wide."""
    things = (clips.cut_out(scene, label) for scene in scenes)
    narrow = [thing for thing in things if 3 * thing[1].shape[1] < scenes[0][1].shape[1]]
    narrow.sort(key=lambda thing: thing[1].sum(), reverse=True)
    for seed in range(count):
        scene = scenes[(2 * seed + 1) * len(scenes) // (2 * count)]
        for kind, camera in clips.CAMERAS.items():
            yield kind, clips.film(scene, camera, seed)
        for speed in _SPEEDS:
            film = clips.film_crossing(scene, narrow[seed % len(narrow)], label, speed, seed)
            yield f"an object at {speed} pixels a frame", film


def accuracy(args: argparse.Namespace) -> None:
    model = hs.load(args.model)
    split = open_checked(DataOptions(path=args.data))[0].split(args.split)
    samples = (split[i] for i in np.argsort([pair.name for pair in split.pairs]))
    scenes = [(sample.image, sample.label.astype(np.uint8)) for sample in samples]
    if args.what == "footage":
        film = [Shot(*scene, np.eye(3), np.zeros(scene[1].shape, bool)) for scene in scenes]
        compare(model, [("footage", film)], -1)
    else:
        label = model.class_names.index(args.object)
        compare(model, simulated(scenes, args.scenes, label), label)


def speed(args: argparse.Namespace) -> None:
    """Plain and smoothed frames take turns, and each pair gives a ratio."""
    size = subjects.DEPLOYED[args.subject]
    folder = subjects.exports(args.subject, args.folder, ["float32.hsg", "int8.hsg"])
    scene = subjects.picture(size), np.zeros(size, np.uint8)
    frames = [shot.pixels for shot in clips.film(scene, clips.CAMERAS["hand-held"], 0, 10)]
    engines: dict[str, Callable[[], Any]] = {
        "JAX, float32": lambda: subjects.deployed_model(args.subject),
        "the runtime, float32": lambda: runtime().load(folder / "float32.hsg", THREADS),
        "the runtime, int8": lambda: runtime().load(folder / "int8.hsg", THREADS),
        "hyperseg_jax.load, int8": lambda: hs.load(folder / "int8.hsg"),
    }
    rows = []
    for name, start in engines.items():
        model = start()
        pair, seconds = (model, model.stream()), np.zeros((3 + args.frames, 2))
        for i, frame in zip(range(len(seconds)), itertools.cycle(frames + frames[::-1])):
            for side in (i % 2, 1 - i % 2):
                seconds[i, side] = timed(functools.partial(pair[side].predict, frame))
        plain, steady = 1000 * seconds[3:].T
        low, middle, high = np.percentile(steady / plain - 1, (25, 50, 75))
        times = f"{np.median(plain):.1f} → {np.median(steady):.1f}"
        rows.append([name, times, f"{middle:.1%} ({low:.1%} to {high:.1%})"])
    print(describe_machine("jax"))
    print_table([args.subject, "ms a frame", "more time: median (quartiles)"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("clips", "footage", "speed"))
    parser.add_argument("--model", help="of at most 255 classes")
    parser.add_argument("--data", help="a dataset with the model's classes")
    parser.add_argument("--split", default="val")
    parser.add_argument("--scenes", type=int, default=6, help="how many pictures are filmed")
    parser.add_argument("--object", default="car", help="the class of the moving object")
    parser.add_argument("--subject", choices=list(subjects.DEPLOYED), default="camvid_fast")
    parser.add_argument("--frames", type=int, default=100, help="how many are timed")
    parser.add_argument("--folder", type=Path, default=subjects.EXPORTS, help="keeps the exports")
    args = parser.parse_args()
    if args.what != "speed" and not (args.model and args.data):
        parser.error(f"{args.what} needs --model and --data")
    (speed if args.what == "speed" else accuracy)(args)


if __name__ == "__main__":
    main()
