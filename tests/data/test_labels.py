"""Stored classes, and reading a folder as the classes of a model."""

import json

import numpy as np
import pytest

from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.labels.label_set import CAMVID, CAMVID_RELEASE, CITYSCAPES, VOC
from hyperseg_jax.errors import HyperSegError
from tests.data.helpers import COLOURS, label, labels_of, make_folder, opened, paletted, write

TWO, THREE = label(2), label(3)


def trained_on(tmp_path, masks, **options):
    labels = opened(make_folder(tmp_path / "training", masks), **options).labels
    return LabelSet.from_json(json.loads(json.dumps(labels.to_json())))


def decoded(tmp_path, mask, model, **options):
    return labels_of(opened(make_folder(tmp_path / "other", [mask]), model, **options))[0]


@pytest.mark.parametrize(
    "labels", [VOC, CITYSCAPES, CAMVID, CAMVID_RELEASE, LabelSet.numbered(300)]
)
def test_json_round_trip(labels):
    assert LabelSet.from_json(json.loads(json.dumps(labels.to_json()))) == labels


def test_version_1_stays_readable():
    stored = {
        "version": 1,
        "names": ["a", "b"],
        "palette": [[0, 0, 0], [1, 2, 3]],
        "values": {"0": 0, "7": 1, "255": -1},
        "colours": {"#010203": 1},
        "named": True,
    }
    tables = ((0, 0), (7, 1), (255, -1)), ((0x010203, 1),)
    assert LabelSet.from_json(stored) == LabelSet(("a", "b"), ((0, 0, 0), (1, 2, 3)), *tables)
    for change, message in [
        ({"version": 3}, "Upgrade"),
        ({"values": None}, "damaged"),
        ({"values": {"0": 2}}, "outside"),
        ({"palette": []}, "palette"),
    ]:
        with pytest.raises(HyperSegError, match=message):
            LabelSet.from_json(stored | change)


@pytest.mark.parametrize(
    ("training", "other", "classes"),
    [
        (THREE * 10 + 10, TWO * 10 + 20, [1, 2]),
        (COLOURS[THREE], COLOURS[1:][TWO], [1, 2]),
        (COLOURS[THREE], paletted(TWO, COLOURS[[2, 0]]), [2, 0]),
        (paletted(THREE, COLOURS), paletted(TWO, COLOURS[[2, 0]]), [2, 0]),
        (paletted(THREE, COLOURS), COLOURS[[2, 0]][TWO], [2, 0]),
        (THREE, paletted(TWO + 1, COLOURS), [1, 2]),
        (TWO, TWO * 255, [0, 1]),
        (TWO * 255, TWO, [0, 1]),
        (TWO * 255, TWO.astype(bool), [0, 1]),
        (TWO * 255, paletted(TWO, [(255, 255, 255), (0, 0, 0)]), [1, 0]),
        (THREE, TWO * 255, [0, -1]),
    ],
)
def test_codes_keep_the_meaning_they_had_in_training(tmp_path, training, other, classes):
    model = trained_on(tmp_path, [training])
    np.testing.assert_array_equal(decoded(tmp_path, other, model), np.array(classes)[TWO])


def test_a_code_that_training_never_saw_is_refused(tmp_path):
    with pytest.raises(HyperSegError, match="no class of the model: 0 "):
        decoded(tmp_path, THREE, trained_on(tmp_path, [THREE + 1]))


def test_classes_in_another_order_are_matched_by_name(tmp_path):
    model = trained_on(tmp_path, [THREE], classes="background,cat,tv monitor")
    write(tmp_path / "other/class_names.txt", "TV/monitor\n_background_\nunused")
    np.testing.assert_array_equal(decoded(tmp_path, TWO, model), np.array([2, 0])[TWO])


def test_a_class_that_the_model_lacks_is_refused_unless_ignored(tmp_path):
    model = trained_on(tmp_path, [TWO], classes="a,b")
    with pytest.raises(HyperSegError, match="--ignore='c d'"):
        decoded(tmp_path, THREE, model, classes="b,a,c d")
    result = decoded(tmp_path, THREE, model, classes="b,a,c d", ignore="c d")
    np.testing.assert_array_equal(result, np.array([1, 0, -1])[THREE])


def test_what_training_ignored_is_ignored_again(tmp_path):
    write(tmp_path / "training/classes.txt", "void\na\nb")
    model = trained_on(tmp_path, [THREE], ignore="void")
    again = labels_of(opened(tmp_path / "training", model))[0]
    np.testing.assert_array_equal(again, THREE.astype(int) - 1)


def test_a_class_file_that_training_disregarded_is_disregarded_again(tmp_path):
    write(tmp_path / "training/classes.csv", "a,#111111\nb,#ff00ff")
    model = trained_on(tmp_path, [COLOURS[THREE]], classes="from-masks")
    np.testing.assert_array_equal(labels_of(opened(tmp_path / "training", model))[0], THREE)


def test_cityscapes_train_ids_are_not_read_as_label_ids(tmp_path):
    np.testing.assert_array_equal(decoded(tmp_path, label(19), CITYSCAPES), label(19))


def test_numbered_classes_fit_by_count(tmp_path):
    np.testing.assert_array_equal(decoded(tmp_path, COLOURS[THREE], LabelSet.numbered(3)), THREE)
    np.testing.assert_array_equal(decoded(tmp_path, THREE * 2, LabelSet.numbered(9)), THREE * 2)
    with pytest.raises(HyperSegError, match="model has 2 classes"):
        decoded(tmp_path, THREE, LabelSet.numbered(2))
