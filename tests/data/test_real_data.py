"""Opt-in: HYPERSEG_TEST_DATA names a folder with samples of public datasets."""

import os
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.data.helpers import checked, labels_of, opened


def folder(name):
    root = os.environ.get("HYPERSEG_TEST_DATA")
    if not root or not Path(root, name).is_dir():
        pytest.skip(f"HYPERSEG_TEST_DATA has no folder {name}")
    return Path(root, name)


@pytest.mark.parametrize(
    ("name", "classes", "offer", "options"),
    [
        ("camvid-11", 11, "", {}),
        ("camvid-colour", 11, "", {}),
        ("camvid-colour", 32, "", {"layout": "folder"}),
        ("voc", 21, "", {}),
        ("labelme", 21, "", {}),
        ("cvat", 2, "", {}),
        ("pets", 3, "", {}),
        ("membrane", 2, "", {}),
        ("sbd", 21, "--train-split=val", {"train_split": "val"}),
        ("roboflow", 12, "--skip-bad", {"skip_bad": True}),
        ("aerial", 6, "--classes=from-masks", {"classes": "from-masks"}),
        ("yolo-potholes", 2, "--skip-bad", {"skip_bad": True}),
        ("coco-cvat", 24, "", {}),
        ("coco-2017", 81, "", {}),
        ("labelme-json", 7, "", {}),
        ("via-kudzu", 2, "", {}),
        ("cvat-xml", 5, "--skip-bad", {"skip_bad": True}),
        ("nuclei", 2, "", {}),
        ("drive", 2, "", {"masks": "1st_manual"}),
        ("floods", 2, "", {"images": "S2", "bands": "4,3,2"}),
    ],
)
def test_it_works_as_it_is_or_with_the_flag_offered(name, classes, offer, options):
    if offer:
        assert offer in checked(folder(name)).refusal()
    report = checked(folder(name), **options)
    assert (report.problems, len(report.classes)) == ((), classes)


def test_camvids_two_forms_agree():
    indexed = opened(folder("camvid-11")).split("val")
    by_frame = {pair.name.split("/")[1]: index for index, pair in enumerate(indexed.pairs)}
    for sample in opened(folder("camvid-colour")).split("all"):
        expected = indexed[by_frame[sample.name.split("/")[1]]].label
        halved = Image.fromarray(sample.label.astype(np.int32)).resize((480, 360), 0)
        assert (np.asarray(halved) == expected).mean() > 0.98


def test_labelmes_polygons_give_its_exported_masks():
    exported = opened(folder("labelme"))
    painted = labels_of(opened(folder("labelme-json"), exported.labels))
    for ours, theirs in zip(painted, labels_of(exported), strict=True):
        assert (ours != theirs).sum() <= 1


@pytest.mark.filterwarnings("ignore:__array__ implementation:DeprecationWarning")
@pytest.mark.parametrize("name", ["coco-2017", "coco-cvat"])
def test_cocos_objects_are_those_of_pycocotools(name):
    from pycocotools.coco import COCO

    theirs, dataset = COCO(next(folder(name).rglob("*.json"))), opened(folder(name))
    ours = {Path(sample.name).name: sample.label for sample in dataset.split("all")}
    for key, image in theirs.imgs.items():
        wanted = np.zeros((image["height"], image["width"]), int)
        for item in sorted(
            theirs.imgToAnns[key], key=lambda item: -int(theirs.annToMask(item).sum())
        ):
            index = dataset.labels.names.index(theirs.cats[item["category_id"]]["name"])
            wanted[theirs.annToMask(item) > 0] = index
        np.testing.assert_array_equal(ours[Path(image["file_name"]).stem], wanted)
