"""`predict` on a list or a dataset's split, and the manual's commands for submissions."""

import dataclasses
import json
import re
import shlex
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import hyperseg_jax
from hyperseg_jax.data.datasets import open_dataset
from hyperseg_jax.data.labels import label_set
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.export.plan import probe_images
from hyperseg_jax.formats import workdir
from hyperseg_jax.formats.orbax_model import write_model
from tests import painted, runs, small_models


def make(root, *names):
    """A name with "mask" or "Class" in it gets class indices, and any other a picture."""
    for i, name in enumerate(names):
        path = painted.save(root / name, truth := painted.blobs((64, 64), i))
        if "mask" in name or "Class" in name:
            Image.fromarray(truth).save(path)
    return root


def written(tmp_path):
    return sorted(p.relative_to(tmp_path / "out").as_posix() for p in tmp_path.glob("out/**/*.png"))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("../x/a 1.png\n../x/deep/é.png\n", "utf-8"),
        ("..\\x\\a 1.png\r\n\r\n ..\\x\\deep\\é.png \r\n", "utf-8-sig"),
        ("# chosen\r\n../x/a 1\r\n../x/deep/é\r\n../x/a 1.png", "utf-16"),
        ('Best ones\nid;file name\n1;"../x/a 1.png"\n2;../x/deep/é.png', "cp1252"),
        ("{0}/x/a 1.png\t../x/b.png\n{0}/x/deep/é.png ../x/b.png", "utf-8"),
    ],
)
def test_a_list_however_it_was_saved(text, encoding, predict, tmp_path):
    make(tmp_path, "x/a 1.png", "x/deep/é.png", "x/b.png")
    (tmp_path / "lists").mkdir()
    (tmp_path / "lists/some.TXT").write_bytes(text.format(tmp_path).encode(encoding))
    assert predict(tmp_path / "lists/some.TXT")[0] == 0
    assert written(tmp_path) == ["a 1.png", "deep/é.png"]
    np.testing.assert_array_equal(Image.open(tmp_path / "out/a 1.png"), painted.blobs((64, 64)))


def test_a_bad_line_is_named_and_stops_nothing(predict, tmp_path):
    listed = make(tmp_path, "a.png", "b.png", "b.jpg", "masks/gone.png") / "some.txt"
    listed.write_text("gone.jpg masks/gone.png\na.png\nb\n")
    status, text = predict(listed)
    assert status == 1 and written(tmp_path) == ["a.png"]
    assert re.search("line 1: 'gone.jpg.* names no file in .*\n.*line 3: 'b' fits both", text)
    listed.write_text("\n")
    assert "some.txt lists no picture" in predict(listed)[1]


@pytest.mark.parametrize(
    ("names", "listed"),
    [
        (["test/images/a.png", "test/images/b.png"], ""),
        (["test/images/a.png", "test/images/b.png", "test/masks/a.png"], ""),
        (["test/images/a.png", "test/images/b.png", "test/masks/a.png", "test/masks/b.png"], ""),
        (["train/images/a.png", "train/images/b.png", "train/images/c.png"], "a\nb.png"),
    ],
)
def test_a_split_with_no_labels_or_some_or_all(names, listed, predict, tmp_path):
    root = make(tmp_path / "data", *names, "train/images/t.png", "train/masks/t.png")
    if listed:
        (root / "test.txt").write_text(listed)
    assert predict(f"--data={root}", "--split=test")[0] == 0
    assert written(tmp_path) == ["a.png", "b.png"]


def test_the_runs_own_held_out_pictures(predict, tmp_path, monkeypatch):
    root = make(tmp_path / "data", *(f"{k}/{i}.png" for k in ("images", "masks") for i in range(9)))
    (root / "classes.txt").write_text("\n".join(painted.NAMES))
    stored = {"path": str(root), "val_fraction": 0.4}
    monkeypatch.setattr(workdir, "data_options", lambda _: stored)
    held_out = open_dataset(DataOptions(**stored)).split("val").pairs
    assert predict("--split=val")[0] == 0
    assert written(tmp_path) == sorted(Path(pair.image_name).name for pair in held_out)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "needs an INPUT"),
        (["--data={}"], "--data needs --split"),
        (["--split=val"], "--split needs --data"),
        (["--data={}", "--split=test"], "no pairs in the split 'test'"),
        (["--data={}/gone", "--split=test"], "does not exist"),
        (["--data=scenes", "--split=val"], "not one image file"),
        (["{}/gone.txt"], "Cannot read"),
    ],
)
def test_mistakes(words, message, predict, tmp_path):
    root = make(tmp_path / "data", "images/a.png", "masks/a.png")
    status, text = predict(*(word.format(root) for word in words))
    assert status == 1 and message in text and not written(tmp_path)


def submit(name, labels, cli):
    """Saves a model as `runs/NAME`, and runs the manual's commands for it."""
    spec = dataclasses.replace(small_models.TINY, num_classes=len(labels.names))
    model = small_models.segmenter(spec)
    Path("runs").mkdir()
    write_model(Path("runs", name), dataclasses.replace(model.card, labels=labels), model.variables)
    page = (runs.ROOT / "docs/predict.md").read_text(encoding="utf-8")
    (commands,) = re.findall(rf"hyperseg-jax (predict --model=runs/{name} .*)\n(.*)", page)
    words, packing = map(shlex.split, commands)
    status, text = cli(*words)
    assert status == 0, text
    subprocess.run([sys.executable if word == "python" else word for word in packing], check=True)
    return hyperseg_jax.load(f"runs/{name}")


def save_pictures(paths):
    for path, image in zip(paths, probe_images(len(paths), (48, 96)), strict=True):
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(path)


@pytest.mark.parametrize("has_trainval", [False, True])
def test_a_voc_submission(has_trainval, tmp_path, monkeypatch, cli, request):
    monkeypatch.chdir(tmp_path)
    voc, ids = Path("data/voc/VOCdevkit/VOC2012"), ["2008_000006", "2011_003270"]
    save_pictures([voc / f"JPEGImages/{name}.jpg" for name in (*ids, "2007_000032")])
    (lists := voc / "ImageSets/Segmentation").mkdir(parents=True)
    (lists / "test.txt").write_text("\n".join(ids))
    (voc / "ImageSets/Main").mkdir()
    (voc / "ImageSets/Main/test.txt").write_text("2007_000032")
    if has_trainval:
        make(voc, "SegmentationClass/2007_000032.png")
        (lists / "train.txt").write_text("2007_000032")
    model = submit("voc", label_set.VOC, cli)
    with tarfile.open("voc.tgz") as archive:
        masks = {m.name: Image.open(archive.extractfile(m)).copy() for m in archive if m.isfile()}
    assert sorted(masks) == [f"results/VOC2012/Segmentation/comp6_test_cls/{n}.png" for n in ids]
    for name, mask in masks.items():
        assert mask.mode == "P" and mask.getpalette()[3:6] == [128, 0, 0]
        want = model.predict(voc / f"JPEGImages/{Path(name).stem}.jpg")
        np.testing.assert_array_equal(mask, want)
    assert request.getfixturevalue("predict")(lists / "test.txt")[0] == 0
    assert written(tmp_path) == [f"{name}.png" for name in ids]


def test_a_cityscapes_submission(tmp_path, monkeypatch, cli):
    from cityscapesscripts.evaluation import evalPixelLevelSemanticLabeling as official
    from cityscapesscripts.helpers.labels import trainId2label

    monkeypatch.chdir(tmp_path)
    frames = ["test/berlin/berlin_000000_000019", "test/bonn/bonn_000001_000019"]
    others = ["val/ulm/ulm_000000_000019"]
    images = [
        Path(f"data/cityscapes/leftImg8bit/{name}_leftImg8bit.png") for name in frames + others
    ]
    truths = [Path(f"data/cityscapes/gtFine/{n}_gtFine_labelIds.png") for n in frames + others]
    save_pictures(images + truths)
    model = submit("cityscapes", label_set.CITYSCAPES, cli)
    with zipfile.ZipFile("cityscapes.zip") as archive:
        names = sorted(name for name in archive.namelist() if not name.endswith("/"))
        archive.extractall("unpacked")
    assert names == [f"{name.replace('test', 'submission')}_leftImg8bit.png" for name in frames]
    label_ids = np.array([trainId2label[i].id for i in range(19)], np.uint8)
    for name, image, truth in zip(names, images, truths, strict=False):
        mask, want = Image.open(f"unpacked/{name}"), label_ids[model.predict(image)]
        assert mask.mode == "L" and len(np.unique(want)) > 1
        np.testing.assert_array_equal(mask, want)
        Image.fromarray(want).save(truth)

    settings = {"predictionPath": "unpacked", "predictionWalk": None, "exportFile": "./s.json"}
    for key, value in (settings | {"evalInstLevelScore": False, "quiet": True}).items():
        monkeypatch.setattr(official.args, key, value)
    monkeypatch.setattr(np, "in1d", np.isin, raising=False)
    files = [str(path) for path in truths[:2]]
    official.evaluateImgLists(
        [official.getPrediction(official.args, f) for f in files], files, official.args
    )
    assert json.loads(Path("s.json").read_text())["averageScoreClasses"] == 1
