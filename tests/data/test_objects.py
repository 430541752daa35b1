"""Instance masks, in which each object has a value or colour of its own."""

import numpy as np
import pytest

from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.drawing import default_palette
from tests.data.annotated import make
from tests.data.helpers import checked, label, labels_of, make_folder, opened, paletted, write

FLAG, OBJECTS = "--mask-encoding=objects", {"mask_encoding": "objects"}


def numbered(count, seed=0):
    rng, mask = np.random.default_rng(seed), np.zeros((64, 80), np.uint8)
    for number, cell in enumerate(rng.permutation(20)[:count], 1):
        top, left = 16 * (cell // 5), 16 * (cell % 5)
        mask[top : top + rng.integers(9, 15), left : left + rng.integers(9, 15)] = number
    return mask


MASKS = [numbered(count, seed) for seed, count in enumerate((1, 2, 5, 3, 8, 2, 4, 6))]
WANTED = [mask > 0 for mask in MASKS]


def random_colours(mask, seed):
    colours = np.random.default_rng(seed).integers(30, 255, (21, 3), np.uint8)
    colours[0] = 0
    return colours[mask]


FORMS = {
    "8 bits": lambda mask, _: mask,
    "16 bits, counted through the set": lambda mask, n: (mask + np.uint16(300 * n)) * (mask > 0),
    "spread to white": lambda mask, _: (mask * (255 / mask.max())).round().astype(np.uint8),
    "with gaps": lambda mask, _: mask + (mask > 3),
    "palette": lambda mask, _: paletted(mask, default_palette(256)),
    "a colour map": lambda mask, _: random_colours(mask, 0),
    "random colours": random_colours,
    "colours on white": lambda mask, n: 255 - random_colours(mask, n),
}


@pytest.mark.parametrize("form", FORMS)
def test_they_are_noticed_and_become_one_class(tmp_path, form):
    make_folder(tmp_path, [FORMS[form](mask, n) for n, mask in enumerate(MASKS)])
    assert any("instance masks" in text and FLAG in text for text in checked(tmp_path).warnings)
    dataset = opened(tmp_path, **OBJECTS)
    assert dataset.labels.names == ("background", "foreground")
    np.testing.assert_array_equal(labels_of(dataset), WANTED)
    assert checked(tmp_path, **OBJECTS).warnings == ()


def test_classes_are_not_taken_for_them(tmp_path):
    rows, columns = np.indices((64, 80))
    organs = sum(np.hypot(rows - 32, columns - 40) < radius for radius in (30, 14, 6, 2))
    scattered = np.kron(np.random.default_rng(0).integers(0, 14, (8, 10)), np.ones((8, 8)))
    sets = {
        "slices": [np.minimum(organs, 1 + number % 4) for number in range(8)],
        "scattered": [np.roll(scattered, 8 * number, 1) for number in range(8)],
        "always all": [numbered(5, seed) for seed in range(8)],
    }
    for name, masks in sets.items():
        make_folder(tmp_path / name, [mask.astype(np.uint8) for mask in masks])
        assert FLAG not in " ".join(checked(tmp_path / name).warnings), name
    make_folder(tmp_path / "said", MASKS)
    assert FLAG not in " ".join(checked(tmp_path / "said", mask_encoding="value").warnings)


@pytest.mark.parametrize("form", ["8 bits", "random colours"])
def test_two_names_are_offered_the_option_and_kept_by_it(tmp_path, form):
    make_folder(tmp_path, [FORMS[form](mask, n) for n, mask in enumerate(MASKS)])
    with pytest.raises(HyperSegError, match=FLAG):
        opened(tmp_path, classes="background,person")
    for classes in ("background,person", "person,background"):
        dataset = opened(tmp_path, classes=classes, **OBJECTS)
        assert dataset.labels.names == ("background", "person")
        np.testing.assert_array_equal(labels_of(dataset), WANTED)
    with pytest.raises(HyperSegError, match="gives two classes"):
        opened(tmp_path, classes="a,b,c", **OBJECTS)


def test_255_is_an_object_only_among_such_numbers(tmp_path):
    bordered = np.where(np.indices((64, 80))[0] == 63, 255, MASKS[4]).astype(np.uint8)
    found = labels_of(opened(make_folder(tmp_path / "a", [bordered]), **OBJECTS))[0]
    assert (found[63] == -1).all() and np.array_equal(found[:63], WANTED[4][:63])
    crowded = np.arange(320, dtype=np.uint16).reshape(16, 20).repeat(4, 0).repeat(4, 1)
    found = labels_of(opened(make_folder(tmp_path / "b", [crowded]), **OBJECTS))[0]
    np.testing.assert_array_equal(found, crowded > 0)


@pytest.mark.parametrize(
    "options", [{}, {"classes": "background,person"}, {"rename": "foreground=a"}]
)
@pytest.mark.parametrize("form", FORMS)
def test_a_model_reads_new_masks_as_it_was_trained(tmp_path, options, form):
    trained = opened(make_folder(tmp_path / "own", MASKS[:2]), **OBJECTS, **options).labels
    model = LabelSet.from_json(trained.to_json())
    assert model == trained and trained.to_json()["version"] == 2
    make_folder(tmp_path / "new", [FORMS[form](mask, n) for n, mask in enumerate(MASKS)])
    for given in ({}, OBJECTS | options):
        dataset = opened(tmp_path / "new", model, **given)
        assert dataset.labels == model
        np.testing.assert_array_equal(labels_of(dataset), WANTED)


def test_named_classes_are_not_merged_for_such_a_model(tmp_path):
    model = opened(make_folder(tmp_path / "a", MASKS), classes="background,crop", **OBJECTS).labels
    write(make_folder(tmp_path / "b", [label()]) / "classes.txt", "background\ncrop\nweed")
    with pytest.raises(HyperSegError, match="the model lacks: weed"):
        opened(tmp_path / "b", model)
    make(tmp_path / "c", "coco")
    with pytest.raises(HyperSegError, match="go by name"):
        opened(tmp_path / "c", **OBJECTS)


def test_another_model_is_scored_on_them_with_the_option(tmp_path):
    make_folder(tmp_path, MASKS)
    two = LabelSet(("person", "background"), default_palette(2))
    assert two.to_json()["version"] == 1
    np.testing.assert_array_equal(labels_of(opened(tmp_path, two, **OBJECTS))[4], ~WANTED[4])
    three = LabelSet(("background", "car", "person"), default_palette(3))
    dataset = opened(tmp_path, three, classes="background,person", **OBJECTS)
    np.testing.assert_array_equal(labels_of(dataset)[4], 2 * WANTED[4])
