"""CPU time and memory to open and check annotations of each format, at two sizes.

Each picture is 128×128, with ten polygons of 24 vertices.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image

from hyperseg_jax.data.checking.check import check_dataset
from hyperseg_jax.data.datasets import open_dataset
from hyperseg_jax.data.options import DataOptions

_SIDE, _PER_PICTURE, _VERTICES, _CLASSES = 128, 10, 24, 80
Shapes = list[tuple[int, np.ndarray]]
"""One picture's polygons, each with its class."""


def _coco(root: Path, pictures: list[Shapes]) -> None:
    size = {"height": _SIDE, "width": _SIDE}
    document = {
        "images": [{"id": i, "file_name": f"{i}.png", **size} for i in range(len(pictures))],
        "annotations": [
            {"image_id": i, "category_id": key, "segmentation": [points.ravel().tolist()]}
            for i, shapes in enumerate(pictures)
            for key, points in shapes
        ],
        "categories": [{"id": key, "name": f"c{key}"} for key in range(_CLASSES)],
    }
    (root / "instances.json").write_text(json.dumps(document))


def _yolo(root: Path, pictures: list[Shapes]) -> None:
    for i, shapes in enumerate(pictures):
        rows = ([key, *(points / _SIDE).round(6).ravel().tolist()] for key, points in shapes)
        (root / f"{i}.txt").write_text("\n".join(" ".join(map(str, row)) for row in rows))


def _labelme(root: Path, pictures: list[Shapes]) -> None:
    for i, shapes in enumerate(pictures):
        listed = [{"label": f"c{key}", "points": points.tolist()} for key, points in shapes]
        (root / f"{i}.json").write_text(json.dumps({"shapes": listed, "imagePath": f"{i}.png"}))


def _via(root: Path, pictures: list[Shapes]) -> None:
    def region(key: int, points: np.ndarray) -> dict[str, object]:
        x, y = points.astype(int).T.tolist()
        shape = {"name": "polygon", "all_points_x": x, "all_points_y": y}
        return {"shape_attributes": shape, "region_attributes": {"class": f"c{key}"}}

    document = {
        str(i): {"filename": f"{i}.png", "regions": [region(*shape) for shape in shapes]}
        for i, shapes in enumerate(pictures)
    }
    (root / "via.json").write_text(json.dumps(document))


def _cvat(root: Path, pictures: list[Shapes]) -> None:
    lines = ["<annotations>"]
    for i, shapes in enumerate(pictures):
        lines.append(f'<image name="{i}.png" width="{_SIDE}" height="{_SIDE}">')
        for key, points in shapes:
            text = ";".join(f"{x},{y}" for x, y in points.tolist())
            lines.append(f'<polygon label="c{key}" points="{text}"/>')
        lines.append("</image>")
    (root / "annotations.xml").write_text("\n".join([*lines, "</annotations>"]))


_WRITERS: dict[str, Callable[[Path, list[Shapes]], None]] = {
    "coco": _coco,
    "yolo": _yolo,
    "labelme": _labelme,
    "via": _via,
    "cvat": _cvat,
}


def _generate(root: Path, layout: str, count: int) -> None:
    rng, shape = np.random.default_rng(0), (count // _PER_PICTURE, _PER_PICTURE)
    angles = np.linspace(0, 2 * np.pi, _VERTICES, endpoint=False)
    ring = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    points = rng.uniform(20, 108, (*shape, 1, 2)) + ring * rng.uniform(
        8, 20, (*shape, _VERTICES, 1)
    )
    keys = rng.integers(_CLASSES, size=shape).tolist()
    _WRITERS[layout](
        root, [list(zip(*own, strict=True)) for own in zip(keys, points.round(2), strict=True)]
    )
    Image.new("RGB", (_SIDE, _SIDE)).save(root / "0.png")
    for i in range(1, shape[0]):
        os.link(root / "0.png", root / f"{i}.png")


def _measure(folder: str, with_check: bool) -> list[float]:
    """Seconds to open, MiB that the peak grew by, and seconds to check."""
    unit = 2**20 if sys.platform == "darwin" else 2**10
    before, start = _peak(), time.process_time()
    # With a range given and nothing to hold out, opening decodes no picture.
    dataset = open_dataset(DataOptions(folder, val_split="train", value_range="0,255"))
    opened = time.process_time()
    if with_check and (problems := check_dataset(dataset).problems):
        raise RuntimeError(problems)
    return [opened - start, (_peak() - before) / unit, time.process_time() - opened]


def _peak() -> int:
    """On Linux, getrusage would count the memory of the process that started this one."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _row(layout: str, count: int, with_check: bool) -> str:
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as cache:
        _generate(Path(folder), layout, count)
        command = [sys.executable, "-m", "benchmarks.annotations", f"--measure={folder}"]
        command += ["--check", layout] if with_check else ["--check"]
        output = subprocess.check_output(command, env=os.environ | {"HYPERSEG_CACHE": cache})
    opening, memory, checking = json.loads(output)
    checked = f"{checking:.1f} s" if with_check else ""
    return f"| {layout} | {count:,} | {opening:.2f} s | {memory:.0f} MiB | {checked} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--formats", nargs="+", choices=_WRITERS, default=list(_WRITERS))
    parser.add_argument("--counts", nargs="+", type=int, default=[10_000, 100_000])
    parser.add_argument("--check", nargs="*", default=["coco"], help="the formats to check too")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        print(json.dumps(_measure(args.measure, bool(args.check))))
        return
    print("| format | polygons | to open | peak memory added | to check |\n|---|---|---|---|---|")
    for layout in args.formats:
        for count in args.counts:
            print(_row(layout, count, layout in args.check), flush=True)


if __name__ == "__main__":
    main()
