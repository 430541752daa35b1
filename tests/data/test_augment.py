import numpy as np
import pytest
from PIL import Image, ImageEnhance

from hyperseg_jax.data.feeding.augment import augment, jitter
from hyperseg_jax.data.options import Augmentation
from hyperseg_jax.data.sample import IGNORE, Sample
from tests.data.helpers import COLOURS, label, photo

NUMBERED = Sample(photo(), np.arange(40 * 48, dtype=np.int16).reshape(40, 48), "a")
BANDS = Sample(COLOURS[label(3, (90, 120))], label(3, (90, 120)).astype(np.int16), "a")


def crops(sample, count, **options):
    rng = np.random.default_rng(0)
    return [augment(sample, Augmentation(**options), rng) for _ in range(count)]


@pytest.mark.parametrize("factor", [0.25, 0.625, 1, 1.375, 3])
def test_a_crop_is_a_window_of_the_whole_picture_resized(factor):
    height, width = round(40 * factor), round(48 * factor)
    sample = NUMBERED._replace(image=photo() // 2 + 64)  # Room for the filter to overshoot.
    image = np.asarray(
        Image.fromarray(sample.image).resize((width, height), Image.Resampling.BICUBIC)
    )
    rows = np.floor((np.arange(height) + 0.5) * 40 / height).astype(int)
    columns = np.floor((np.arange(width) + 0.5) * 48 / width).astype(int)
    labels = np.lib.stride_tricks.sliding_window_view(NUMBERED.label[rows][:, columns], (8, 9))
    for crop in crops(sample, 8, crop=(8, 9), base_scale=factor, flip=False):
        places = np.argwhere((labels == crop.label).all(axis=(2, 3)))
        errors = [np.abs(image[y : y + 8, x : x + 9] - crop.image.astype(int)) for y, x in places]
        assert min(error.max() for error in errors) <= 1


@pytest.mark.parametrize("size", [(32, 32), (64, 200)])
@pytest.mark.parametrize("rotate", [0, 30, 180])
def test_image_and_label_stay_aligned(size, rotate):
    results = crops(BANDS, 20, crop=size, scale=(0.5, 2), rotate=rotate)
    images, labels = (np.stack([crop[part] for crop in results]) for part in (0, 1))
    assert (labels.shape, labels.dtype, images.dtype) == ((20, *size), np.int16, np.uint8)
    assert images[labels == IGNORE].any(axis=-1).sum() <= (5 if rotate else 0)
    nearest = np.abs(images[..., None, :].astype(int) - COLOURS).sum(-1).argmin(-1)
    assert (nearest == labels)[labels != IGNORE].mean() > 0.99


def test_a_rotated_window_is_a_window_of_the_rotated_picture():
    class Fixed:
        random = staticmethod(lambda: 1)
        integers = staticmethod(lambda count: count - 1)
        uniform = staticmethod(lambda low, high: high)

    whole = Image.fromarray(NUMBERED.label.astype(np.int32)).rotate(25, fillcolor=IGNORE)
    crop = augment(NUMBERED, Augmentation((16, 20), rotate=25), Fixed())
    assert (crop.label == np.asarray(whole)[-16:, -20:]).mean() > 0.99


def test_voc_padding_is_right_and_bottom_and_stays_black():
    for crop in crops(NUMBERED, 10, crop=(64, 64), random_crop=False, jitter=0.5):
        assert (crop.label[:40, :48] != IGNORE).all() and (crop.label != IGNORE).sum() == 40 * 48
        assert not crop.image[40:].any() and not crop.image[:, 48:].any()
        assert not np.array_equal(crop.image[:40, :48], photo())


def test_half_are_scaled_and_half_flipped():
    results = crops(NUMBERED, 300, crop=(40, 48), random_crop=False, scale=(0.5, 0.5))
    assert np.mean([crop.label[-1, -1] == IGNORE for crop in results]) == pytest.approx(
        0.5, abs=0.1
    )
    flipped = [crop.label[0, 0] > crop.label[0, 1] for crop in results]
    assert np.mean(flipped) == pytest.approx(0.5, abs=0.1)


def test_one_pixel_survives_everything():
    dot = Sample(photo(0, (1, 1)), np.zeros((1, 1), np.int16), "a")
    for crop in crops(dot, 10, crop=(4, 4), scale=(0.1, 0.2), rotate=45, jitter=1):
        assert (crop.label == 0).sum() == 1


def pillows_jitter(image, strength, rng):
    enhancers = (ImageEnhance.Brightness, ImageEnhance.Contrast, ImageEnhance.Color)
    for step in rng.permutation(4):
        if step < 3:
            image = enhancers[step](image).enhance(rng.uniform(1 - strength, 1 + strength))
        else:
            image = pillows_hue(image, round(255 * (rng.uniform(-1, 1) * min(strength, 0.5))))
    return image


def pillows_hue(image, shift):
    hsv = np.array(image.convert("HSV"))
    hsv[..., 0] += np.uint8(shift % 256)
    return Image.frombytes("HSV", image.size, hsv.tobytes()).convert("RGB")


@pytest.mark.parametrize("size", [(9, 7), (200, 301)])
def test_jitter_is_pillows_bit_for_bit(size):
    image = Image.fromarray(np.random.default_rng(0).integers(0, 256, (*size, 3), np.uint8))
    for seed in range(24):
        ours, theirs = (
            change(image, (0.25, 0.5, 1)[seed % 3], np.random.default_rng(seed))
            for change in (jitter, pillows_jitter)
        )
        np.testing.assert_array_equal(ours, theirs)
