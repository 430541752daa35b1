"""The runtime picks the scale that the model's card does, and says what a user should know."""

import dataclasses
import functools
import logging
from pathlib import Path

import numpy as np
import pytest

import hyperseg_jax
from hyperseg_jax.export import native_export
from hyperseg_jax.export.plan import trace_plan
from hyperseg_jax.inference import segmenter
from hyperseg_jax.inference import sizes as scaling
from hyperseg_jax.inference.loader import NativeSegmenter
from hyperseg_jax.inference.sizes import fit_image
from tests.runtime.comparing import assert_same, picture
from tests.runtime.plans import put_together, take_apart

STORED = Path(__file__).with_name("version_1") / "int8.hsg"
RANGE = 60 * 80, 90 * 120
AUTO = {"fit": "native", "trained_pixels": RANGE, "auto_scale": True}


@functools.cache
def stored_parts():
    return take_apart(STORED.read_bytes())


def fed(**how):
    """The stored model, with other rules for its input. Like it, they have no range by default."""
    tensors, plan = stored_parts()
    usual = {"fit": "native", "size": (64, 128), "scale": 1}
    return put_together(tensors, plan | {"input": plan["input"] | usual | how})


@pytest.fixture
def said(caplog):
    """Predicts at some sizes, and gives the messages."""

    def predict(model, *sizes):
        caplog.clear()
        with caplog.at_level(logging.INFO, "hyperseg_jax"):
            for size in sizes:
                assert model.predict(np.zeros((*size, 3), np.uint8)).shape == size
        return caplog.messages

    return predict


@pytest.mark.parametrize("scale", [1.0, 0.3, 7.0])
def test_the_scale_is_the_cards_to_the_last_bit(scale, exported, runtime):
    model, content = exported(scale=scale, **AUTO)
    loaded, rng = runtime.load(content), np.random.default_rng(0)
    for size in [
        (1, 1),
        (60, 80),
        (120, 90),
        *(2 ** rng.uniform(0, 14, (500, 2))).astype(int).tolist(),
    ]:
        assert loaded.scale_for(size) == model.card.preprocessing.scale_for(size)
    assert loaded.scale_for((360, 480)) == scale / 4 and loaded.scale_for((30, 40)) == 2 * scale
    assert loaded.scale_for((1, 1)) == 16


@pytest.mark.slow
def test_auto_scale_gives_the_models_masks(exported, runtime):
    model, content = exported(**AUTO)
    assert content[8:].startswith(b'{"__metadata__":{"hyperseg_format":"2"')
    for size in [(21, 29), (70, 100), (601, 803)]:
        assert_same(model, runtime.load(content), picture(size))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("how", "scale"),
    [({"fit": "native", "scale": 0.5}, 0.5), (AUTO | {"trained_pixels": (100, 200 * 200)}, None)],
    ids=["fixed", "auto"],
)
def test_windows(how, scale, exported, runtime, monkeypatch):
    monkeypatch.setattr(scaling, "WINDOWS_ABOVE", 100 * 100)
    monkeypatch.setattr(scaling, "DEFAULT_WINDOW", (128, 128))
    model = exported(**how)[0]
    loaded = runtime.load(native_export.native_bytes(model.card, trace_plan(model)))
    for size in [(601, 733), (100, 900)]:
        side = int(128 / (scale or (200 * 200 / size[0] / size[1]) ** 0.5))
        assert model.window_for(size, segmenter.Strategy()) == (side, side)
        assert_same(model, loaded, picture(size))


@pytest.mark.parametrize(("own", "scale"), [(AUTO, 0.5), ({"fit": "resize"}, 0.5), ({}, "auto")])
def test_a_chosen_scale_means_what_it_means_in_jax(own, scale, exported, runtime):
    model, content = exported(**own)
    chosen = model.with_preprocessing(fit="native", scale=scale)
    assert_same(chosen, runtime.load(content, scale=scale), picture((150, 230)))


def test_a_file_of_version_2_gives_what_it_gave(runtime):
    folder = Path(__file__).with_name("version_2")
    model, stored = runtime.load(folder / "auto.hsg"), np.load(folder / "results.npz")
    assert model.scale_for(stored["labels"].shape) == 0.5
    labels, confidence = model.predict_with_confidence(stored["image"])
    assert (labels == stored["labels"]).mean() >= 0.999
    np.testing.assert_allclose(confidence, stored["confidence"], 0, 1e-4)


def test_a_file_without_a_range_takes_its_one_size(runtime):
    assert runtime.load(fed(scale=0.5)).scale_for((512, 1024)) == 0.5
    assert runtime.load(fed(scale=0.5), scale="auto").scale_for((512, 1024)) == 0.125
    assert runtime.load(fed(fit="pad")).scale_for((512, 1024)) is None
    with pytest.raises(runtime.Error, match="768x768 may be only a window. Give the scale as a"):
        runtime.load(fed(size=(768, 768)), scale="auto")
    known = runtime.load(fed(size=(768, 768), trained_pixels=RANGE), scale="auto")
    assert known.scale_for((180, 240)) == 0.5


def test_auto_scale_is_mentioned_once_when_it_acts(runtime, said):
    model = runtime.load(fed(**AUTO))
    assert not said(model, (60, 80), (120, 90))
    (message,) = said(model, (360, 480), (720, 960), (10, 10))
    assert "360x480" in message and "69x69 to 104x104" in message and "scale 0.25." in message


@pytest.mark.parametrize(("near", "far"), [((180, 240), (181, 240)), ((30, 40), (30, 39))])
def test_a_far_size_is_warned_of_once(near, far, runtime, said):
    content = fed(trained_pixels=RANGE)
    model = runtime.load(content)
    assert not said(model, near)
    (message,) = said(model, far, far)
    assert "may be poor" in message and 'scale="auto"' in message
    assert not said(runtime.load(content, scale=1), far)
    assert not said(runtime.load(fed(trained_pixels=RANGE, fit="resize")), far)


def test_a_size_that_may_be_a_window_warns_of_what_gets_none(runtime, said):
    model = runtime.load(fed(size=(768, 768), windows_above=100 * 100, window_side=64))
    assert not said(model, (101, 100))
    (message,) = said(model, (96, 96))
    assert "scale=8)" in message and "auto" not in message


@pytest.mark.parametrize("how", [AUTO, AUTO | {"auto_scale": False}], ids=["auto", "fixed"])
def test_hyperseg_jax_says_it_once_too(how, exported, said):
    (message,) = said(NativeSegmenter(exported(**how)[1]), (360, 480), (720, 960))
    assert "--scale" in message


def test_hyperseg_jax_takes_a_scale_for_a_native_model(runtime):
    image = picture((150, 230))
    for scale in ("auto", 0.4):
        own = hyperseg_jax.load(STORED, scale=scale).predict(image)
        assert (own == runtime.load(STORED, scale=scale).predict(image)).mean() >= 0.999


@pytest.mark.parametrize("scale", [0, -1, 16.1, float("nan"), "Auto", "0.5", True, (1, 2), 1e-12])
def test_bad_scales(scale, runtime):
    with pytest.raises(runtime.Error, match="scale.* must be .*above 0"):
        runtime.load(STORED, scale=scale)


@pytest.mark.parametrize("size", [(0, 5), (5, 5, 3), (2**32 + 5, 5)])
def test_bad_sizes(size, runtime):
    with pytest.raises(runtime.Error, match="a height and a width"):
        runtime.load(STORED).scale_for(size)


@pytest.mark.parametrize(
    "how", [{"auto_scale": True}, {"trained_pixels": (9, 4)}, {"trained_pixels": (0, 4)}]
)
def test_impossible_ranges(how, runtime):
    with pytest.raises(runtime.Error, match="damaged"):
        runtime.load(fed(**how))


def test_int8_calibrates_at_the_whole_pictures_scale(exported):
    card, image = exported(**AUTO)[0].card, picture((256, 512))
    how = dataclasses.replace(card.preprocessing, trained_pixels=(64 * 128,) * 2)
    card = dataclasses.replace(card, preprocessing=how)
    (seen,) = native_export._network_inputs([image], card)
    np.testing.assert_array_equal(seen, fit_image(image, card).pixels)
