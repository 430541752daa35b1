import json
from pathlib import Path

import numpy as np
import pytest
import shapely
from PIL import Image, ImageDraw
from pycocotools.coco import COCO

from hyperseg_jax.data.datasets import open_checked
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.results import writer
from hyperseg_jax.results.polygons import trace
from tests import painted

SPECKS = np.random.default_rng(0).integers(0, 4, (30, 40), np.uint8)
MAPS = {"rings": painted.rings(), "specks": SPECKS, "blobs": painted.blobs((120, 160), 1, 8)}
# pycocotools hands NumPy a buffer in an outdated way.
pytestmark = pytest.mark.filterwarnings("ignore:__array__ implementation")


def as_labelme_fills_it(path, names):
    stored = json.loads(path.read_text())
    picture = Image.new("L", (stored["imageWidth"], stored["imageHeight"]))
    values = {"_background_": 0, "__ignore__": 255} | {name: i for i, name in enumerate(names)}
    for shape in stored["shapes"]:
        draw, value = getattr(ImageDraw.Draw(picture), shape["shape_type"]), values[shape["label"]]
        draw([tuple(point) for point in shape["points"]], outline=value, fill=value)
    return np.asarray(picture)


def lowest_iou(a, b):
    return min(((a == i) & (b == i)).sum() / ((a == i) | (b == i)).sum() for i in np.unique(a))


@pytest.mark.parametrize("name", MAPS)
@pytest.mark.parametrize(("tolerance", "least"), [(0, 1), (1, 0.95)])
def test_both_formats_give_the_labels_back(name, tolerance, least, predict, tmp_path):
    painted.save(tmp_path / "in/deep/a.png", truth := MAPS[name])
    assert predict("--save=polygons,coco", f"--tolerance={tolerance}", tmp_path / "in")[0] == 0
    filled = as_labelme_fills_it(tmp_path / "out/deep/a.json", painted.NAMES)
    assert lowest_iou(truth, filled) >= least

    coco, filled = COCO(tmp_path / "out/coco.json"), np.zeros_like(truth)
    assert coco.imgs[1]["file_name"] == "deep/a.png"
    for annotation in coco.anns.values():
        label = painted.NAMES.index(coco.cats[annotation["category_id"]]["name"])
        filled[(mask := coco.annToMask(annotation)) > 0] = label
        if not tolerance:
            box = Image.fromarray(mask).getbbox()
            assert annotation["bbox"] == [*box[:2], box[2] - box[0], box[3] - box[1]]
            assert annotation["area"] == mask.sum()
    assert lowest_iou(truth, filled) >= least


def test_no_edge_moves_further_than_the_tolerance():
    labels = painted.blobs((300, 300), 2, 30)
    exact = trace(labels, 0)
    for tolerance in (0.5, 2):
        pairs = list(zip(exact, trace(labels, tolerance), strict=True))
        assert all(b.polygon.is_valid for _, b in pairs)
        moved = max(shapely.hausdorff_distance(a.polygon, b.polygon) for a, b in pairs)
        assert tolerance / 2 < moved <= tolerance + 1e-5


def test_only_enclosed_background_is_a_shape(predict, tmp_path):
    predict("--save=polygons", painted.save(tmp_path / "a.png", painted.rings()))
    labels = [s["label"] for s in json.loads((tmp_path / "out/a.json").read_text())["shapes"]]
    assert sorted(labels) == ["_background_", "_background_", "blue", "green", "red", "red"]


def test_without_a_background_class_what_no_shape_covers_is_ignored(predict, tmp_path):
    names, truth = ("sky", 'r"é<d', "green", "blue"), MAPS["blobs"]
    predict("--save=polygons,coco", painted.save(tmp_path / "a.png", truth), names=names)
    filled = as_labelme_fills_it(tmp_path / "out/a.json", names)
    assert 0 < (filled == 255).mean() < 0.02 and lowest_iou(truth, filled) > 0.95
    categories = COCO(tmp_path / "out/coco.json").cats
    assert {i: c["name"] for i, c in categories.items()} == dict(enumerate(names, 1))


def test_the_image_is_found_from_a_linked_output(predict, tmp_path):
    (tmp_path / "far/away").mkdir(parents=True)
    (tmp_path / "out").symlink_to(tmp_path / "far/away")
    predict("--save=polygons", image := painted.save(tmp_path / "in/a.png", painted.rings()))
    stored = json.loads((tmp_path / "out/a.json").read_text())
    assert stored["imagePath"] == "../../in/a.png" and (
        tmp_path / "out" / stored["imagePath"]
    ).samefile(image)


@pytest.mark.parametrize("file", ["a.json", "coco.json"])
def test_corrections_are_not_overwritten(file, predict, tmp_path):
    words = "--save=polygons,coco", f"--output={tmp_path}", painted.save(tmp_path / "a.png", SPECKS)
    assert predict(*words)[0] == predict(*words)[0] == 0
    saved_again = json.dumps(json.loads((tmp_path / file).read_text()), indent=2)
    (tmp_path / file).write_text(saved_again)
    status, text = predict(*words)
    assert status == 1 and "--overwrite" in text and (tmp_path / file).read_text() == saved_again
    assert predict(*words, "--overwrite")[0] == 0


def test_names_that_would_collide(predict, tmp_path):
    images = [painted.save(tmp_path / name, SPECKS) for name in ("coco.png", "x/a.png", "y/a.png")]
    assert predict("--save=polygons,coco", *images)[0] == 0
    names = [image["file_name"] for image in COCO(tmp_path / "out/coco.json").imgs.values()]
    assert len(set(names)) == 3 and (tmp_path / "out/coco.png.json").exists()


def test_the_size_limit(predict, tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "MAX_TRACED_PIXELS", 1000)
    status, text = predict("--save=mask,coco", painted.save(tmp_path / "a.png", SPECKS))
    assert status == 1 and "at most 1,000 pixels" in text and not (tmp_path / "out").exists()


@pytest.mark.parametrize("radius", [2, 6, 12, 20, 35, 60])
def test_round_objects_of_any_size_keep_their_area(radius, predict, tmp_path):
    truth = (np.hypot(*(np.indices((128, 128)) - 63.3)) < radius).astype(np.uint8)
    predict("--save=polygons", painted.save(tmp_path / "a.png", truth))
    assert lowest_iou(truth, as_labelme_fills_it(tmp_path / "out/a.json", painted.NAMES)) > 0.95


@pytest.mark.parametrize("layout", ["labelme", "coco"])
@pytest.mark.parametrize("names", [painted.NAMES, ("sky", "road", "car", "tree")])
def test_our_own_readers_close_the_loop(layout, names, predict, tmp_path):
    for name, truth in MAPS.items():
        painted.save(tmp_path / f"{name}.png", truth)
    kind = {"labelme": "polygons", "coco": "coco"}[layout]
    assert predict(f"--save={kind}", f"--output={tmp_path}", tmp_path, names=names)[0] == 0
    dataset, _ = open_checked(DataOptions(str(tmp_path)), None, ["all"])
    indices = np.array([*(names.index(n) if n in names else -1 for n in dataset.labels.names), -1])
    assert len(dataset.split("all")) == 3
    for sample in dataset.split("all"):
        assert lowest_iou(MAPS[Path(sample.name).stem], indices[sample.label]) >= 0.95
