"""What a run is told, and which classes it takes, before its first step."""

import dataclasses
import types

import numpy as np
import pytest
from PIL import Image

from hyperseg_jax import terminal
from hyperseg_jax.config.auto import without_data
from hyperseg_jax.config.loader import load_config
from hyperseg_jax.config.options import Recipe
from hyperseg_jax.data.datasets import open_checked
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.models.variables import flatten
from hyperseg_jax.training import first_weights, paper_check
from hyperseg_jax.training.first_weights import with_classes_of
from hyperseg_jax.training.plan import make_plan
from tests import runs


def recipe_of(preset, **overrides):
    keys = {key.replace("__", "."): value for key, value in overrides.items()}
    return Recipe.from_dict(without_data(load_config(preset, keys)).to_dict())


@pytest.mark.parametrize(
    ("preset", "size", "splits", "words"),
    [
        ("camvid_s", (720, 960), {"train+val": 468, "test": 233}, None),
        ("camvid_l", (360, 480), {"train+val": 468, "test": 233}, "480×360, not 960×720"),
        ("camvid_s", (720, 960), {"train+val": 469, "test": 232}, "'test' has 232 pairs"),
        ("camvid_fast", (360, 480), {"train": 367, "val": 101}, None),
        ("cityscapes_m", (1024, 2048), {"train": 2975, "val": 500}, None),
        ("cityscapes_s", (512, 1024), {"train": 2975, "val": 500}, "not 2048×1024"),
        ("voc", (375, 500), {"train_aug": 10_582, "val": 1449}, None),
        ("voc", (375, 500), {"train_aug": 1464, "val": 1449}, "the 10,582"),
    ],
)
def test_a_papers_recipe_notices_other_data(preset, size, splits, words):
    report = types.SimpleNamespace(median_size=size, splits=splits)
    text = paper_check.data_differences(recipe_of(preset), report)
    assert words in text if words else not text


def test_the_wiring_is_named_where_the_releases_differs():
    presets = "voc", "cityscapes_m", "cityscapes_s", "camvid_s", "camvid_l", "camvid_cpu"
    told = [p for p in presets if "wiring=release" in str(paper_check.model_remarks(recipe_of(p)))]
    assert told == ["cityscapes_m", "camvid_s", "camvid_l"]
    assert not paper_check.model_remarks(recipe_of("camvid_s", model__wiring="release"))


def test_one_group_count_is_told_the_other_spelling():
    (text,) = paper_check.model_remarks(recipe_of("voc", model__mapper_groups="16"))
    assert "model.mapper_groups=16,16,16,16,16,16" in text


def masks_of(folder, *values, **options):
    for kind in ("images", "masks"):
        (folder / kind).mkdir(parents=True)
    for i, own in enumerate(values):
        image = np.random.default_rng(i).integers(0, 256, (60, 60, 3), np.uint8)
        Image.fromarray(image).save(folder / f"images/{i}.png")
        mask = np.repeat(np.uint8(own), 3600 // len(own)).reshape(60, 60)
        Image.fromarray(mask).save(folder / f"masks/{i}.png")
    return DataOptions(path=str(folder), **options)


def test_fine_tuning_keeps_the_classes_and_the_table_of_mask_values(tmp_path):
    first = masks_of(tmp_path / "first", *[(0, 1, 2, 3)] * 4, classes="ground,person,person,dog")
    labels = open_checked(first)[0].labels
    more = masks_of(tmp_path / "more", *[(0, 1, 2)] * 4)
    dataset, report = with_classes_of(labels, more)
    assert dataset.labels == labels and report.class_pixels == (4 * 1200, 4 * 2400, 0)
    for classes in ("soil,leaf,weed", "from-masks"):
        assert not with_classes_of(labels, dataclasses.replace(more, classes=classes))
    new_value = masks_of(tmp_path / "new", *[(0, 1, 2)] * 8, (0, 7))
    assert not with_classes_of(labels, new_value)
    assert not with_classes_of(labels, dataclasses.replace(new_value, skip_bad=True))


def test_two_unnamed_values_are_not_taken_for_two_of_many_classes(tmp_path):
    labels = open_checked(masks_of(tmp_path / "many", *[range(5)] * 4, classes="a,b,c,d,e"))[
        0
    ].labels
    assert not with_classes_of(labels, masks_of(tmp_path / "two", *[(0, 1)] * 4))


def test_the_first_steps_do_not_count_in_the_estimate(monkeypatch, caplog):
    caplog.set_level("INFO", "hyperseg_jax")
    clock, step = np.cumsum([100, 55, 20, *[11] * 6]), 0
    monkeypatch.setattr(terminal, "time", types.SimpleNamespace(monotonic=lambda: clock[step]))
    with terminal.TrainingProgress(0, 100, 11, visible=True) as shown:
        for step in range(1, 9):
            shown.show(step, 1.0)
    assert not any("left" in line for line in caplog.messages[:-1])
    assert caplog.messages[-1].endswith("1.0 images/s  16:52 left")


def test_the_first_releases_calls_still_plan_a_run():
    config = load_config("demo", runs.SMALL)
    with pytest.warns(DeprecationWarning):
        plan, state = make_plan(config, None, extend=False)
        weights = flatten(first_weights.fresh_weights(plan.recipe))
    np.testing.assert_equal(weights, flatten(state["variables"]))
    assert (
        plan.step.card.preprocessing.trained_pixels and not plan.step.card.preprocessing.auto_scale
    )
