import functools
import os
import platform

import numpy as np
import pytest
from PIL import Image, ImageEnhance

from hyperseg_jax.config.loader import load_config
from hyperseg_jax.data.feeding import augment as augmenting
from hyperseg_jax.data.feeding import kernel
from hyperseg_jax.data.feeding.augment import augment, augment_into, jitter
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


@pytest.fixture
def built(monkeypatch):
    monkeypatch.delenv("HYPERSEG_KERNELS", raising=False)
    if not kernel.is_available():
        is_due = os.environ.get("CI") and platform.machine() == "x86_64"
        assert not is_due, "the augmentation kernel was not built"
        pytest.skip("the augmentation kernel is not built, or does not run here")
    assert augmenting.uses_kernel(), "the kernel and this Pillow give different crops"


@pytest.fixture
def compare(built, monkeypatch):
    """Checks that the kernel renders a crop, and that Pillow gives the same."""
    calls, render = [], kernel.render
    monkeypatch.setattr(kernel, "render", lambda *a, **k: calls.append(render(*a, **k)))

    def check(sample, options, seed, spot=None, rendered=1):
        calls.clear()
        results = []
        for choice in ("auto", "off"):
            monkeypatch.setenv("HYPERSEG_KERNELS", choice)
            results.append(augment(sample, options, np.random.default_rng(seed), spot))
        assert len(calls) == rendered
        for ours, pillows in zip(*results, strict=True):
            assert np.array_equal(ours, pillows), (sample.image.shape, options, seed)

    return check


def noise(height, width, dtype=np.int16):
    rng = np.random.default_rng(0)
    image = rng.integers(0, 256, (height, width, 3), np.uint8)
    return Sample(image, rng.integers(-1, np.iinfo(dtype).max, (height, width), dtype), "a")


def test_the_kernel_gives_pillows_crops_of_any_shape(compare):
    rng, wide, narrow = np.random.default_rng(0), noise(200, 200), noise(200, 200, np.int8)
    images = wide.image, wide.image[::-1, :, ::-1], photo(0, (200, 200)) // 32 * 32
    labels = wide.label, wide.label.T, narrow.label, narrow.label[::-1]
    for seed in range(600):
        height, width, *crop = (int(np.exp(rng.uniform(0, 5.2))) for _ in range(4))
        sample = Sample(images[seed % 3][:height, :width], labels[seed % 4][:height, :width], "a")
        options = Augmentation(
            tuple(crop),
            random_crop=bool(rng.integers(2)),
            base_scale=float(rng.choice([0.5, 1, 2, *np.exp(rng.uniform(-2.5, 1.2, 6))])),
            jitter=float(rng.choice([0, 0.25, 1])),
            rotate=float(rng.choice([0, 0, 1e-4, 30, 180])),
        )
        compare(sample, options, seed, tuple(rng.random(2)) if seed % 5 == 0 else None)


@pytest.mark.parametrize(
    ("recipe", "size"),
    [
        ("voc", (375, 500)),
        ("voc", (500, 200)),
        ("cityscapes_m", (1024, 2048)),
        ("cityscapes_s", (1024, 2048)),
        ("camvid_s", (720, 960)),
        ("camvid_l", (720, 960)),
    ],
)
def test_the_kernel_gives_pillows_crops_for_the_papers_recipes(compare, recipe, size):
    options, sample = Augmentation(**load_config(recipe).augment.to_dict()), noise(*size, np.int8)
    for seed in range(1, 4):
        compare(sample, options, seed)


def test_what_the_kernel_cannot_match_is_left_to_pillow(compare):
    options = Augmentation((8, 9), scale=(0.5, 2), jitter=0.5, rotate=180)
    compare(noise(20, 30, np.int32), options, 0, rendered=0)
    compare(noise(1, 70_000), options, 0, rendered=0)
    compare(noise(404, 2), Augmentation((400, 2), base_scale=0.74), 0)


def test_the_kernel_writes_only_into_arrays_of_the_crops_shape_and_layout(built):
    options, rng = Augmentation((40, 48)), functools.partial(np.random.default_rng, 0)
    image, labels = np.zeros((40, 96, 3), np.uint8), np.zeros((40, 96), np.int16)
    augment_into(image[:, ::2], labels[:, ::2], NUMBERED, options, rng())
    np.testing.assert_array_equal(image[:, ::2], augment(NUMBERED, options, rng()).image)
    assert not image[:, 1::2].any() and not labels[:, 1::2].any()
    with pytest.raises(ValueError, match="broadcast"):
        augment_into(image[:20], labels[:20], NUMBERED, options, rng())


@pytest.mark.slow
def test_the_kernel_shifts_the_hue_of_every_colour_as_pillow_does(built):
    """Every colour goes to HSV once, and every saturation and value comes back with every hue."""
    colours = np.random.default_rng(0).permutation(1 << 24).astype("<u4")
    levels = np.indices((256, 256), np.uint8)
    reds = np.dstack([levels.max(axis=0), *[levels.min(axis=0)] * 2])
    labels, whole = np.zeros((512, 256), np.int16), (0, 0, 512, 256)
    for shift, some in enumerate(colours.view(np.uint8).reshape(256, 256, 256, 4)[..., :3]):
        image, out = np.vstack([some, reds]), np.empty((512, 256, 3), np.uint8)
        plan = kernel.CropPlan((0, 0, 256, 512), (512, 256), whole, whole, (), [(3, shift)], False)
        kernel.render(image, labels, out, labels.copy(), plan)
        assert np.array_equal(out, pillows_hue(Image.fromarray(image), shift))


def blend_with_fma(first, second, factor):
    start, end = (np.asarray(image, float) for image in (first, second))
    rounded_once = np.float32(start + float(np.float32(factor)) * (end - start))
    return Image.fromarray(np.uint8(rounded_once.clip(0, 255)))


def resize_vertically_first(image, size, method, box, resize=Image.Image.resize):
    image = resize(image, (image.width, size[1]), method, (0, box[1], image.width, box[3]))
    return resize(image, size, method, (box[0], 0, box[2], size[1]))


@pytest.mark.parametrize(
    "change", [(Image, "blend", blend_with_fma), (Image.Image, "resize", resize_vertically_first)]
)
def test_a_pillow_that_rounds_otherwise_keeps_its_crops(compare, change, monkeypatch, caplog):
    probe = functools.cache(augmenting._kernel_matches_pillow.__wrapped__)
    monkeypatch.setattr(augmenting, "_kernel_matches_pillow", probe)
    monkeypatch.setattr(*change)
    assert not augmenting.uses_kernel()
    compare(noise(40, 50), Augmentation((32, 32), base_scale=0.8, jitter=0.5), 0, rendered=0)
    assert caplog.text.count("gives other pixels") == 1


def test_a_missing_kernel_is_mentioned_once(built, monkeypatch, tmp_path, caplog):
    monkeypatch.setattr(kernel, "_FOLDER", tmp_path)
    monkeypatch.setattr(kernel, "_library", functools.cache(kernel._library.__wrapped__))
    assert len(crops(NUMBERED, 2, crop=(8, 8))) == 2
    assert caplog.text.count("The augmentation kernel is not in use") == 1
