"""The scores behind a report, against their plain definitions."""

import json

import numpy as np
import pytest
from scipy import ndimage

from hyperseg_jax import HyperSegError, evaluate
from hyperseg_jax.cli import flags
from hyperseg_jax.evaluation.metrics import count_confusion
from hyperseg_jax.evaluation.picture_scores import score_picture
from hyperseg_jax.evaluation.sampling import nearest_logits
from hyperseg_jax.inference.tiles import ScoreMap
from hyperseg_jax.report import thumbnails
from tests import painted
from tests.report.samples import clean, evaluated, with_square, write_folder


class BlindToRed(painted.Painted):
    def network(self, output, batch, device=None):
        scores = super().network("scores", batch)
        scores[..., 1] = -99
        return scores.argmax(-1).astype(np.uint8) if output == "labels" else scores


@pytest.mark.parametrize("size", [(90, 130), (1, 40), (3, 200)])
def test_a_pictures_counts_and_boundary_iou_follow_the_definitions(size):
    truth, prediction = painted.blobs(size, 0, 9).astype(np.int16), painted.blobs(size, 1, 9)
    truth[:, 5:9] = -1
    picture, edges = score_picture(0, "", truth, prediction, 4)
    matrix = np.zeros((4, 4), int)
    matrix[*picture.cells[:2]] = picture.cells[2]
    np.testing.assert_array_equal(matrix, count_confusion(truth, prediction, 4))
    width = max(1, round(0.02 * np.hypot(*size)))
    for index in range(4):
        masks = [(x == index) & (truth >= 0) for x in (truth, prediction)]
        a, b = (x & ~ndimage.binary_erosion(x, np.ones((3, 3)), width) for x in masks)
        assert edges[:, index].tolist() == [(a & b).sum(), (a | b).sum()]


def test_logits_are_taken_from_the_part_of_the_scores_that_shows_the_picture():
    scores = np.moveaxis(np.indices((8, 8), np.float32), 0, -1)[None]
    found = nearest_logits(
        ScoreMap(scores, 2, (8, 16)), (40, 80), np.array([0, 39]), np.array([40])
    )
    assert found.tolist() == [[[0, 4]], [[3, 4]]]


def test_the_json_has_each_pictures_scores_and_both_models(tmp_path, cli, monkeypatch):
    data = clean(3)
    with_square(data[1], 2, 3)
    models = {"ours": painted.Painted(), "theirs": BlindToRed()}
    monkeypatch.setattr(flags, "model_from", lambda args: models[args.model])
    folder, path = write_folder(tmp_path / "data", {"val": data}), tmp_path / "s.json"
    words = "eval", "--model=ours", "--against=theirs", f"--data={folder}", f"--json={path}"
    status, output = cli(*words)
    assert status == 0, output
    found, (plain, blind) = (
        json.loads(path.read_text()),
        (evaluate(x, data) for x in models.values()),
    )
    assert found.items() >= plain.to_json().items()
    assert found["confusion_matrix"] == plain.matrix.tolist() and plain.matrix[2, 3] == 256
    assert (
        found["recall"]["green"] == 1 - 256 / plain.matrix[2].sum() and found["recall"]["blue"] == 1
    )
    assert found["precision"]["blue"] == 1 - 256 / plain.matrix[:, 3].sum()
    each = [evaluate(models["ours"], [sample]).miou for sample in data]
    assert [x["miou"] for x in found["pictures"]] == pytest.approx(each)
    assert found["miou_interval"][0] < found["miou"] < found["miou_interval"][1] < 1
    assert found["against"]["iou"] == blind.iou and blind.iou["red"] == 0
    assert found["miou_change"] == plain.miou - blind.miou > found["miou_change_interval"][0] > 0
    assert "+100.00" in next(line for line in output.splitlines()[9:] if line.startswith("red"))

    assert "both" in cli(*words, f"--suspects={path}")[1]
    assert "file of the dataset" in cli(*words, f"--suspects={folder}/classes.txt")[1]


def test_models_of_other_classes_are_not_compared():
    with pytest.raises(HyperSegError, match="has the classes a, b, c, d, but the first has back"):
        evaluated(clean(1), against=painted.Painted("abcd"))


def test_each_confusion_is_shown_though_few_pictures_are_held(monkeypatch):
    monkeypatch.setattr(thumbnails, "MOST_SHOWN", 12)
    monkeypatch.setattr(thumbnails, "_HELD_BYTES", 8 * 5 * 64 * 96)
    data = [with_square(sample, 1, 2, 30) for sample in clean(30)]
    data[17] = with_square(clean(1)[0], 3, 0, 2)
    data[9] = with_square(clean(1)[0], 2, 3, 12)
    found = evaluated(data)
    assert len(found.shown) == 12 and {9, 17} < set(found.shown)
    for number, (photo, maps) in found.shown.items():
        np.testing.assert_array_equal(photo, data[number].image)
        np.testing.assert_array_equal(maps[0], data[number].label + 1)


def test_a_large_pictures_thumbnail_keeps_photo_and_labels_together():
    truth = painted.blobs((70, 90)).repeat(37, 0).repeat(37, 1)
    photo, maps = thumbnails.Thumbnail.of(painted.COLOURS[truth], [truth], 4)
    assert 320 < photo.shape[1] <= 640
    assert (painted.COLOURS[maps[0] - 1] == photo).all(-1).mean() > 0.96


def test_a_click_shows_in_a_thumbnail():
    truth = np.full((1300, 1300), -1, np.int16)
    truth[600, 300] = 2
    maps = thumbnails.Thumbnail.of(np.zeros((1300, 1300, 3), np.uint8), [truth], 4, True).maps
    assert maps[0, 200, 100] == 3 and np.count_nonzero(maps) == 49
