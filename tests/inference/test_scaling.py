"""Pictures of other sizes than the training ones, and arrays as programs hold them."""

import dataclasses
import logging

import numpy as np
import pytest
import torch

from hyperseg_jax import HyperSegError, Segmenter
from hyperseg_jax.card import ModelCard, Preprocessing
from hyperseg_jax.evaluation.evaluate import describe_protocol
from hyperseg_jax.formats.release import PRESET_INPUTS
from hyperseg_jax.inference import sizes
from hyperseg_jax.inference.segmenter import Strategy
from hyperseg_jax.inference.sizes import fit_image
from tests.painted import COLOURS, Painted, blobs

TRAINED = {"trained_pixels": (64 * 128, 128 * 256), "auto_scale": True}


class Model(Painted):
    with_preprocessing = Segmenter.with_preprocessing


def model_with(size=(64, 128), fit="native", **how):
    card = dataclasses.replace(Painted().card, preprocessing=Preprocessing(size, fit, **how))
    return Model(card=card)


def seen(model, size, **options):
    """The sizes of the network's inputs for a picture of `size`."""
    model.batches.clear()
    assert model.predict(np.zeros((*size, 3), np.uint8), **options).shape == size
    return {batch[2:] for batch in model.batches}


@pytest.fixture
def messages(caplog):
    caplog.set_level(logging.INFO, "hyperseg_jax")
    return lambda: [(record.levelname, record.getMessage()) for record in caplog.records]


@pytest.mark.parametrize(
    ("size", "scale", "wanted"),
    [
        ((1024, 2048), 1, (128, 256)),
        ((2048, 1024), 1, (256, 128)),
        ((16, 32), 1, (64, 128)),
        ((128, 192), 1, (128, 192)),
        ((1024, 2048), 0.5, (64, 128)),
    ],
)
def test_auto_scale_brings_a_picture_to_the_nearer_end_of_the_range(size, scale, wanted):
    assert seen(model_with(scale=scale, **TRAINED), size) == {wanted}


def test_an_enlarged_picture_gets_the_enlarged_mask():
    labels = blobs((128, 256), smoothness=12).repeat(4, 0).repeat(4, 1)
    assert (model_with(**TRAINED).predict(COLOURS[labels]) == labels).mean() > 0.97


def test_auto_scale_says_once_that_it_acts(messages):
    model = model_with(**TRAINED)
    seen(model, (128, 192))
    assert not messages()
    seen(model, (512, 1024)), seen(model, (256, 512))
    ((level, text),) = messages()
    assert level == "INFO" and "512x1024 is 4 times" in text and "--scale=1." in text


def test_windows_rasters_and_a_chosen_scale_stay_fixed_and_silent(messages):
    model = model_with(**TRAINED)
    assert seen(model, (512, 1024), window=(256, 256)) == {(256, 256)}
    assert len(model.batches) == 3 * 5
    assert seen(model.at_fixed_scale(), (512, 1024)) == {(512, 1024)}
    assert seen(model.with_preprocessing(scale=0.5), (512, 1024)) == {(256, 512)}
    assert not messages()


def test_windows_over_a_rescaled_picture_share_its_scale(monkeypatch):
    monkeypatch.setattr(sizes, "WINDOWS_ABOVE", 100 * 100)
    model = model_with(**TRAINED)
    assert model.window_for((512, 1024), Strategy()) == (4 * 768, 4 * 768)
    assert seen(model, (512, 1024)) == {(128, 256)}


def test_auto_after_a_fixed_scale_is_still_the_training_size():
    model = model_with(**TRAINED).with_preprocessing(scale=0.25).with_preprocessing(scale="auto")
    assert seen(model, (1024, 2048)) == {(128, 256)}


def test_an_earlier_model_keeps_its_scale_warns_and_takes_auto(messages):
    stored = model_with(scale=0.5).card.to_json() | {"format_version": 2}
    del stored["data_names"], stored["preprocessing"]["trained_pixels"]
    del stored["preprocessing"]["auto_scale"]
    model = Model(card=ModelCard.from_json(stored, "earlier"))
    assert seen(model, (256, 512)) == {(128, 256)} and not messages()
    assert seen(model, (512, 1024)) == {(256, 512)}
    ((level, text),) = messages()
    assert level == "WARNING" and "--scale=auto" in text
    assert seen(model.with_preprocessing(scale="auto"), (512, 1024)) == {(64, 128)}


def test_an_earlier_models_size_may_be_only_a_window(messages):
    model = model_with((768, 768))
    assert model.window_for((3000, 4000), Strategy()) == (768, 768) and not messages()
    with pytest.raises(HyperSegError, match="does not store"):
        model.with_preprocessing(scale="auto")


def test_the_card_keeps_the_range():
    card = model_with(**TRAINED).card
    assert ModelCard.from_json(card.to_json(), "stored") == card
    with pytest.raises(HyperSegError, match="a number, or 'auto'"):
        model_with().with_preprocessing(scale="big")


def test_the_range_is_no_part_of_the_releases_protocol():
    labels, how = PRESET_INPUTS["camvid_l"]
    spec = dataclasses.replace(Painted().spec, num_classes=12)
    model = Model(card=ModelCard(spec, labels, dataclasses.replace(how, trained_pixels=(9, 9))))
    assert describe_protocol(model, Strategy()).startswith("the release's")


@pytest.mark.parametrize(("fit", "content"), [("resize", (160, 320)), ("pad", (160, 160))])
def test_scales_are_not_rounded_to_the_stride(fit, content):
    card = model_with((128, 256), fit).card
    fitted = fit_image(np.zeros((128, 128, 3), np.uint8), card, 1.25)
    assert fitted.content == content and fitted.pixels.shape == (192, 320, 3)


def test_bgr_grey_and_tensors():
    model, labels = model_with(), blobs((64, 128))
    image, bgr = COLOURS[labels], COLOURS[labels][..., ::-1]
    for found in (
        model.predict(bgr, order="bgr"),
        model.predict_with_confidence(bgr, order="bgr")[0],
        model.probabilities(bgr, order="bgr").argmax(-1),
        *model.predict_many([bgr, bgr], order="bgr"),
        model.predict(torch.from_numpy(image)),
        *model.predict_many(torch.from_numpy(image)[None]),
    ):
        np.testing.assert_array_equal(found, labels)
    grey = image[..., :1]
    for each in (grey, grey[..., 0]):
        np.testing.assert_array_equal(
            model.probabilities(each), model.probabilities(grey.repeat(3, 2))
        )


@pytest.mark.parametrize(
    ("image", "order", "advice"),
    [
        (np.zeros((2, 8, 8, 3), np.uint8), "rgb", "predict_many"),
        (["a.png", "b.png"], "rgb", "predict_many"),
        (torch.zeros(3, 8, 8), "rgb", r"PyTorch tensor .*byte\(\)\.permute\(1, 2, 0\)"),
        (torch.zeros(3, 8, 8).byte(), "rgb", r"Pass tensor\.permute\(1, 2, 0\)"),
        (np.zeros((8, 8, 3), np.uint8), "rbg", "'rgb' or 'bgr'"),
        ("a.png", "bgr", "for arrays"),
    ],
)
def test_other_things_are_told_what_to_pass(image, order, advice):
    with pytest.raises(HyperSegError, match=advice):
        model_with().predict(image, order=order)
