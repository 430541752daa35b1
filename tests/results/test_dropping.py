"""--min-area and --min-confidence."""

import csv
import json

import numpy as np
import pytest
from PIL import Image

from hyperseg_jax import HyperSegError
from hyperseg_jax.inference import tiles
from hyperseg_jax.inference.regions import RegionFilter, find_regions
from hyperseg_jax.results import image_files
from tests import painted

NO_BACKGROUND = "soil", "red", "green", "blue"


def scene():
    """A sure red square with a speck and a hole, a speck beside it, and an unsure blue square."""
    truth = np.zeros((64, 64), np.uint8)
    truth[5:30, 5:30], truth[40:60, 40:60] = 1, 3
    specked = truth.copy()
    specked[10:13, 10:13], specked[20, 20], specked[50, 5:14] = 2, 0, 1
    image = painted.COLOURS[specked]
    image[truth == 3] = 25, 25, 150
    return image, specked, truth


@pytest.mark.parametrize(("names", "dropped"), [(painted.NAMES, 0), (NO_BACKGROUND, 255)])
def test_every_result_agrees(names, dropped, predict, tmp_path):
    image, _, truth = scene()
    Image.fromarray(image).save(tmp_path / "a.png")
    flags = "--min-area=10", "--min-confidence=0.65", "--opacity=1"
    words = *flags, "--save=mask,overlay,table,coco,cutout", tmp_path / "a.png"
    assert predict(*words, names=names)[0] == 0
    out, expected = tmp_path / "out", np.where(truth == 3, dropped, truth)
    np.testing.assert_array_equal(Image.open(out / "a.png"), expected)
    np.testing.assert_array_equal(
        np.array(Image.open(out / "a_cutout.png"))[..., 3], 255 * (truth == 1)
    )
    overlay = np.array(Image.open(out / "a_overlay.jpg"), int)
    assert np.abs(overlay[11, 11] - painted.COLOURS[1]).max() < 20
    assert np.abs(overlay[50, 50] - (image[50, 50] if dropped else painted.COLOURS[0])).max() < 20
    rows = list(csv.DictReader((out / "areas.csv").read_text().splitlines()))
    assert [row["regions"] for row in rows] == ["1", "1", "0", "0"]
    assert [int(row["pixels"]) for row in rows] == [(expected == i).sum() for i in range(4)]
    assert json.loads((out / "coco.json").read_text())["annotations"][-1]["area"] == 625
    assert not (out / "a_confidence.png").exists()


def test_from_python(monkeypatch):
    monkeypatch.setattr(tiles, "TILE", (64, 64))
    (image, specked, truth), model = scene(), painted.Painted()
    specked[20, 20] = 1
    np.testing.assert_array_equal(model.predict(image, min_area=9), specked, strict=True)
    how, expected = {"min_area": 10, "min_confidence": 0.65}, np.uint8(truth == 1)
    labels, confidence = model.predict_with_confidence(image, **how)
    np.testing.assert_array_equal(confidence == 0, labels != model.predict(image))
    others = model.predict(image, **how), model.stream(**how).predict(image)
    for found in (labels, *others, *model.predict_many([image], **how)):
        np.testing.assert_array_equal(found, expected, strict=True)
    assert painted.Painted(NO_BACKGROUND).predict(image, min_confidence=0.65)[50, 50] == -1


@pytest.mark.parametrize("seed", range(4))
def test_no_small_region_is_left_and_large_ones_and_gaps_stay(seed):
    labels = painted.blobs((50, 70), seed, 1 + seed / 2).astype(np.int16)
    labels[20:23], labels[21, 30] = -1, 2
    regions = find_regions(labels)[0]
    large = np.bincount(regions.ravel())[regions] >= 25
    result, _ = RegionFilter(25).apply(labels, None, painted.Painted().card.labels)
    np.testing.assert_array_equal(result[large], labels[large])
    assert not large.all() and result[21, 30] == 0  # An island has nothing to join.
    result[21, 30] = -1
    assert np.bincount(find_regions(result)[0].ravel()).min() >= 25


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--min-area=-1", "whole number of pixels"),
        ("--min-confidence=80", "from 0 to 1"),
        ("--min-confidence=nan", "from 0 to 1"),
        ("--min-area=5", "never in memory whole"),
        ("--smooth", "every input is a picture"),
    ],
)
def test_refusals(flag, message, predict, tmp_path, monkeypatch):
    for limit in ("HUGE_PIXELS", "MAX_PIXELS"):
        monkeypatch.setattr(image_files, limit, 1000)
    status, text = predict(flag, painted.save(tmp_path / "a.png", painted.rings()))
    assert status == 1 and message in text and not list(tmp_path.glob("out/*"))


def test_an_area_is_not_a_share():
    with pytest.raises(HyperSegError, match="whole number of pixels"):
        painted.Painted().predict(scene()[0], min_area=0.01)
