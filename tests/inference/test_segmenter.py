import jax
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from PIL import Image

from hyperseg_jax import HyperSegError
from hyperseg_jax.export.plan import probe_images
from hyperseg_jax.inference import network, segmenter, sizes, tiles
from tests import small_models


@pytest.fixture(scope="module")
def model():
    return small_models.segmenter()


def picture(size):
    return probe_images(1, size)[0]


def logits_by_hand(model, image, size):
    """Pillow's bilinear resize, the network, and PyTorch's bilinear resize back."""
    narrow = Image.fromarray(image).resize((size[1], len(image)), Image.Resampling.BILINEAR)
    small = np.asarray(narrow.resize(size[::-1], Image.Resampling.BILINEAR))
    logits = torch.tensor(np.asarray(model.logits(model.card.preprocessing.normalise(small[None]))))
    return F.interpolate(logits.permute(0, 3, 1, 2), image.shape[:2], mode="bilinear")[0]


@pytest.mark.parametrize("size", [(1, 1), (1, 700), (64, 128), (37, 53), (1080, 1920)])
def test_any_size_follows_the_evaluation_protocol(model, size, kernels):
    image = picture(size)
    labels = model.predict(image)
    assert labels.shape == size and labels.dtype == np.uint8 and labels.flags.writeable
    assert (labels == logits_by_hand(model, image, (64, 128)).argmax(0).numpy()).mean() > 0.9999


def test_paths_pictures_and_arrays_agree(model, tmp_path):
    Image.fromarray(image := picture((50, 70))).save(tmp_path / "a.png")
    want = model.predict(image)
    assert len(np.unique(want)) > 1
    for source in (tmp_path / "a.png", str(tmp_path / "a.png"), Image.fromarray(image)):
        np.testing.assert_array_equal(model.predict(source), want)


@pytest.mark.parametrize("fit", ["resize", "pad", "native"])
def test_new_sizes_are_not_compiled_for(model, fit, caplog):
    model = model.with_preprocessing(fit=fit)
    model.predict(picture((70, 131)))
    with jax.log_compiles():
        for size in [(65, 129), (100, 150), (127, 191)] + [(3, 900)] * (fit != "native"):
            assert model.predict(picture(size)).shape == size
    assert "Compiling" not in caplog.text


def test_pad_is_black_at_the_right_and_the_bottom(model):
    image, model = picture((41, 77)), model.with_preprocessing(fit="pad")
    padded = np.pad(image, ((0, 23), (0, 51), (0, 0)))
    assert (model.predict(image) == model.predict(padded)[:41, :77]).mean() > 0.999


def test_flips_and_scales_average_probabilities(model):
    image, views = picture((300, 600)), []
    for size in ((64, 128), (128, 256)):
        views += [
            logits_by_hand(model, image, size),
            logits_by_hand(model, image[:, ::-1], size).flip(2),
        ]
    want = torch.stack(views).softmax(1).mean(0)
    labels, confidence = model.predict_with_confidence(image, flip=True, scales=(1, 2))
    np.testing.assert_allclose(confidence, want.max(0).values, 0, 1e-4)
    assert (labels == want.argmax(0).numpy()).mean() > 0.9999
    np.testing.assert_array_equal(model.predict(image, flip=True, scales=(1, 2)), labels)


@pytest.mark.parametrize("size", [(1, 1), (20, 90), (32, 48), (33, 49), (131, 77)])
def test_blending_leaves_a_function_of_single_pixels_unchanged(size):
    image, blended = picture(size), np.full((*size, 3), np.nan)

    def probabilities(crop):
        yield (slice(0, len(crop)), slice(0, crop.shape[1])), crop / 255

    for region, tile in tiles.slide(image, (32, 48), 3, probabilities):
        assert np.isnan(blended[region]).all()
        blended[region] = tile
    np.testing.assert_allclose(blended, image / 255, 0, 1e-6)


def test_windows_see_the_image_at_its_own_scale(model, monkeypatch):
    image = picture((200, 300))
    labels = model.predict(image, window=(64, 128))
    assert (labels[:40, :80] == model.predict(image[:64, :128])[:40, :80]).mean() > 0.999
    monkeypatch.setattr(sizes, "WINDOWS_ABOVE", 50_000)
    monkeypatch.setattr(sizes, "DEFAULT_WINDOW", (64, 128))
    np.testing.assert_array_equal(model.with_preprocessing(fit="native").predict(image), labels)


def test_more_than_256_classes_do_not_wrap():
    labels = small_models.segmenter(small_models.variant("shared_mapper_two_steps"), (128, 128))
    labels.variables["params"]["decoder"]["m_1"]["pw2"]["bias"][299] = 1e4
    assert (labels.predict(picture((9, 9))) == 299).all()


def test_bfloat16_is_near(model):
    if not network.has_bfloat16():
        pytest.skip("this CPU has no bfloat16")
    batch = model.card.preprocessing.normalise(picture((64, 128))[None])
    rounded, exact = (
        segmenter.Segmenter(model.card, model.variables, "bfloat16").logits(batch),
        model.logits(batch),
    )
    assert 0 < np.abs(rounded - exact).max() < 0.05 * np.abs(exact).max()


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda m: m.logits(np.zeros((1, 64, 64, 3), np.uint8)), "normalised floats"),
        (lambda m: m.logits(np.zeros((1, 3, 64, 64))), "height, width, 3"),
        (lambda m: m.logits(np.zeros((1, 60, 64, 3))), "multiples of 64"),
        (lambda m: m.predict(picture((9, 9)), scales=(0,)), "scales"),
        (lambda m: m.predict(picture((9, 9)), window=(100, 100)), "window"),
        (lambda m: m.with_preprocessing(size=(64000, 64000)), "limit"),
    ],
)
def test_mistakes(model, action, message):
    with pytest.raises(HyperSegError, match=message):
        action(model)


@pytest.mark.parametrize("options", [{}, {"flip": True}, {"window": (64, 128)}])
def test_probabilities_add_up_and_agree_with_the_labels(model, options):
    probabilities = model.probabilities(image := picture((300, 600)), **options)
    assert probabilities.shape == (300, 600, 5) and probabilities.dtype == np.float32
    np.testing.assert_allclose(probabilities.sum(-1), 1, 0, 1e-5)
    assert (probabilities.argmax(-1) == model.predict(image, **options)).mean() > 0.9999
    if not options:
        want = logits_by_hand(model, image, (64, 128)).softmax(0).permute(1, 2, 0)
        np.testing.assert_allclose(probabilities, want, 0, 1e-4)


def test_a_traced_program_is_reused_unless_it_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("HYPERSEG_CACHE", str(tmp_path))
    traces = []

    def run(identity="double", size=3):
        def double(x):
            traces.append(identity)
            return 2 * x

        return jax.jit(lambda x: network.call_traced(double, identity, x))(np.ones(size)).tolist()

    assert run() == run() == [2, 2, 2] and len(traces) == 1
    (file,) = (tmp_path / "traced").iterdir()
    file.write_bytes(file.read_bytes()[:-9])
    assert run() == run("other") == [2, 2, 2] and run(size=1) == [2] and len(traces) == 4
