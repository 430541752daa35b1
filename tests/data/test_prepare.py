import os
import sys

import numpy as np
import pytest
from PIL import Image

from hyperseg_jax.cli import prepare
from hyperseg_jax.data.datasets import open_checked
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.errors import HyperSegError
from tests.data.annotated import coco, dump, expected, make
from tests.data.helpers import label, labels_of, make_folder, opened, photo, run_command, save
from tests.data.test_deep_pictures import TWELVE_BITS, deep_folder, images_of


def as_folder(data, output, *flags):
    return run_command(prepare, f"--data={data}", f"--output={output}", "--format=folder", *flags)


def test_annotations_become_plain_pngs(tmp_path):
    make(tmp_path / "data", "coco")
    assert as_folder(tmp_path / "data", tmp_path / "out", "--ignore=crop") == 0
    assert (tmp_path / "out/classes.txt").read_text("utf-8") == "background\nwéed\n"
    masks = sorted((tmp_path / "out").glob("*/masks/*.png"), key=lambda path: path.name)
    assert {path.parts[-3] for path in masks} == {"train", "val"} and len(masks) == 3
    for number, path in enumerate(masks):
        with Image.open(path) as mask, Image.open(path.parents[1] / "images" / path.name) as image:
            np.testing.assert_array_equal(mask, np.array([0, 255, 1])[expected("coco")])
            np.testing.assert_array_equal(image, photo(number))


@pytest.mark.parametrize(
    "names", [("a, b", "# c"), ("1", "2"), ("x;y", 'z"|'), tuple(map(str, range(300)))]
)
def test_any_class_names_are_read_back(tmp_path, names):
    make(tmp_path / "data", "coco")
    dump(
        tmp_path / "data/annotations.json", coco(["0.png", "1.png"], categories=[*enumerate(names)])
    )
    as_folder(tmp_path / "data", tmp_path / "out")
    copy = opened(tmp_path / "out")
    assert copy.labels.names == ("background", *names)
    np.testing.assert_array_equal(labels_of(copy), [expected("coco")] * 2)


def test_images_of_one_name_stay_apart(tmp_path):
    for tile in range(4):
        make_folder(tmp_path / f"data/train/tile {tile}", [label()])
    make_folder(tmp_path / "data/val", [label()])
    as_folder(tmp_path / "data", tmp_path / "out")
    assert len(opened(tmp_path / "out").split("train")) == 4


def test_camvids_frames_with_other_classes_keep_them(tmp_path):
    for split, frame in (("train", "0001TP_006690"), ("val", "0016E5_07959")):
        save(tmp_path / f"data/{split}/{frame}.png", photo(len(split)))
        save(tmp_path / f"data/{split}annot/{frame}.png", label())
    as_folder(tmp_path / "data", tmp_path / "out", "--classes=a,b,c")
    assert opened(tmp_path / "out").labels.names == ("a", "b", "c")


def test_nothing_is_overwritten_and_nothing_is_left_half_written(tmp_path, monkeypatch):
    data = make_folder(tmp_path / "data", [label()] * 3)
    (tmp_path / "empty [1]").mkdir()
    os.symlink(tmp_path / "empty [1]", tmp_path / "link")
    as_folder(f"{data}/", f"{data}/../link/")
    assert sorted(os.listdir(tmp_path / "empty [1]")) == ["classes.txt", "train", "val"]
    for output, message in ((tmp_path / "link", "exists already"), (data / "out", "inside")):
        with pytest.raises(HyperSegError, match=message):
            as_folder(data, output)
    monkeypatch.setattr(Image.Image, "save", lambda *_, **__: os.stat(tmp_path / "full"))
    with pytest.raises(HyperSegError, match="Cannot write"):
        as_folder(data, tmp_path / "new")
    assert sorted(os.listdir(tmp_path)) == ["data", "empty [1]", "link"]


def test_deep_pictures_are_scaled_once_and_the_rule_is_kept(tmp_path, capsys):
    data = deep_folder(tmp_path / "data", [TWELVE_BITS[..., ::-1]] * 2)
    as_folder(data, tmp_path / "folder", "--bands=3,2,1")
    assert "needs --bands=3,2,1 --value-range=0,4095" in capsys.readouterr().out
    run_command(prepare, f"--data={data}", f"--output={tmp_path}/tfds", "--bands=3,2,1")
    bands = opened(data, bands="3,2,1").bands
    assert opened(tmp_path / "tfds").bands == bands
    records = open_checked(DataOptions(f"{tmp_path}/tfds"), None, ["all"], bands)[0]
    for copy in (opened(tmp_path / "folder"), records):
        np.testing.assert_array_equal(images_of(copy), [photo()] * 2)
    np.testing.assert_array_equal(records.split("all").with_bands(bands)[0].image, photo())


def test_without_array_record_the_folder_is_offered(tmp_path, monkeypatch):
    for name in [
        "array_record",
        *(name for name in sys.modules if name.startswith("array_record")),
    ]:
        monkeypatch.setitem(sys.modules, name, None)
    data = make_folder(tmp_path / "data", [label()] * 2)
    with pytest.raises(HyperSegError, match="array_record.*Windows.*--format=folder"):
        run_command(prepare, f"--data={data}", f"--output={tmp_path}/out")
    assert as_folder(data, tmp_path / "out") == 0
