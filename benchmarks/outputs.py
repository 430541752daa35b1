"""What a trained model's results cost and keep: polygons, a folder's rate, and a huge raster.

On 2 cores, `predict_many` took 1.0 times as long as a loop over `predict` on 48 CamVid frames, and
1.06 times in batches of 8 (`rate`). The polygons were also opened in labelme 7.9 and pycocotools
2.0.
"""

import argparse
import itertools
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image

import hyperseg_jax
from benchmarks.harness import Result, print_table, timed
from hyperseg_jax.data.datasets import open_checked
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.evaluation.metrics import Scores, count_confusion
from hyperseg_jax.inference.pipeline import Pipeline
from hyperseg_jax.main import main as command
from hyperseg_jax.media.pictures import read_image
from hyperseg_jax.results.image_files import segment_images
from hyperseg_jax.results.outputs import find_inputs
from hyperseg_jax.results.painter import Painter


def polygons(args: argparse.Namespace, files: list[Path], folder: Path) -> None:
    """Each class's IoU between the masks and what our readers make of the polygons."""
    model, rows = hyperseg_jax.load(args.model), []
    masks = dict(zip((path.stem for path in files), model.predict_many(files), strict=True))
    for kind, tolerance in itertools.product(("polygons", "coco"), (0, 1)):
        (own := folder / f"{kind}-{tolerance}").mkdir()
        for path in files:
            (own / path.name).symlink_to(path.resolve())
        flags = f"--model={args.model}", f"--save={kind}", f"--tolerance={tolerance}"
        command(["predict", *flags, f"--output={own}", str(own)])
        dataset, _ = open_checked(DataOptions(str(own)), None, ["all"])
        names = (*model.class_names, "no shape")
        indices = np.array(
            [names.index(n) if n in names else len(names) - 1 for n in (*dataset.labels.names, "")]
        )
        matrix = sum(
            count_confusion(masks[Path(s.name).stem], indices[s.label], len(names))
            for s in dataset.split("all")
        )
        iou = [
            x for x in list(Scores(names, np.asarray(matrix), 0).iou.values())[:-1] if x is not None
        ]
        size = sum(path.stat().st_size for path in own.glob("*.json")) / len(files)
        rows.append(
            [kind, tolerance, f"{np.mean(iou):.3f}", f"{min(iou):.3f}", f"{size / 1e3:.0f}"]
        )
    print_table(["--save", "--tolerance", "mean IoU", "lowest class", "kB an image"], rows)


def rate(args: argparse.Namespace, files: list[Path], folder: Path) -> None:
    """From files to labels, and to masks and overlays on disk."""
    model = hyperseg_jax.load(args.model)
    inputs, painter = find_inputs(list(map(str, files)), folder)[0], Painter(model.card.labels)

    def one_by_one() -> None:
        for item in inputs:
            labels = model.predict(image := read_image(item.source))
            painter.save_mask(item.output(".png"), labels)
            painter.save_overlay(item.output("_overlay.jpg"), image, labels)

    ways: dict[str, Callable[[], object]] = {
        "`predict` in a loop": lambda: [model.predict(path) for path in files],
        "`predict_many`": lambda: list(model.predict_many(files)),
        "`predict_many`, `batch_size=8`": lambda: list(model.predict_many(files, batch_size=8)),
        "a loop that saves masks and overlays": one_by_one,
        "the `predict` command's pipeline": lambda: list(
            segment_images(inputs, Pipeline(model), painter)
        ),
    }
    results = {name: Result() for name in ways}
    for _ in range(1 + args.rounds):
        for name, way in ways.items():
            results[name].seconds.append(timed(way) / len(files))
    rows = [[name, Result(result.seconds[1:]).timing()] for name, result in results.items()]
    print_table(["", "ms an image"], rows)


def raster(args: argparse.Namespace, files: list[Path], folder: Path) -> None:
    """The peak memory for a GeoTIFF that is a mosaic of the images, and whether seams show."""
    _write_mosaic(folder / "in.tif", files, args.side)
    # The child reports its own peak: the one that the system keeps for it may include ours.
    code = (
        "import sys; from hyperseg_jax.main import main; from benchmarks.harness import memory;"
        "assert not main(sys.argv[1:]); print('peak resident MB:', memory('VmHWM') // 10**6)"
    )
    flags = f"--model={args.model}", f"--output={folder}/out", "--save=mask,overlay,polygons,table"
    words = [sys.executable, "-c", code, "predict", *flags, "--window=768x768", f"{folder}/in.tif"]
    seconds = timed(lambda: subprocess.run(words, check=True))
    with (folder / "out/in.geojson").open() as file:
        regions = sum(
            json.loads(line.rstrip(",\n"))["type"] == "Feature"
            for line in file
            if '"geometry"' in line
        )
    print(f"{args.side:,} pixels a side in {seconds:.0f} s, with {regions:,} polygons")
    print(f"Class changes at window edges, over those beside: {_seams(folder / 'out/in.tif'):.2f}")


def _write_mosaic(path: Path, files: list[Path], side: int) -> None:
    import rasterio

    size = Image.open(files[0]).size
    pictures = [np.asarray(Image.fromarray(read_image(file)).resize(size)) for file in files]
    tiles, place = itertools.cycle(pictures), rasterio.Affine(0.5, 0, 500_000, 0, -0.5, 5_000_000)
    shape = {"width": side, "height": side, "count": 3, "dtype": "uint8", "tiled": True}
    with rasterio.open(path, "w", crs="EPSG:32633", transform=place, **shape) as file:
        for top in range(0, side, size[1]):
            strip = np.hstack([next(tiles) for _ in range(0, side, size[0])])[: side - top, :side]
            file.write(np.moveaxis(strip, 2, 0), window=((top, top + len(strip)), (0, side)))


def _seams(path: Path) -> float:
    """1 means that the edges cannot be told. The mosaic's own joins are left out, by the median."""
    import rasterio

    from hyperseg_jax.inference.tiles import layout

    with rasterio.open(path) as file:
        labels = file.read(1)
    starts = np.array([part.start for part, _ in layout(len(labels), 768)])
    edges, ratios = np.concatenate([starts[1:], starts[:-1] + 768]), []
    for view, edge in itertools.product((labels, labels.T), edges):
        changes = (view[edge - 3 : edge + 2] != view[edge - 2 : edge + 3]).mean(1)
        ratios.append(changes[2] / changes[[0, 4]].mean())
    return float(np.median(ratios))


def main() -> None:
    benchmarks = {function.__name__: function for function in (polygons, rate, raster)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=benchmarks)
    parser.add_argument("--model", required=True)
    parser.add_argument("--images", type=Path, required=True, help="a folder of photographs")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--side", type=int, default=20_000, help="of the raster")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        benchmarks[args.what](args, sorted(args.images.iterdir()), Path(folder))


if __name__ == "__main__":
    main()
