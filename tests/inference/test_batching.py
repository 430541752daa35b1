import jax
import numpy as np
import pytest
from PIL import Image

from hyperseg_jax import HyperSegError
from hyperseg_jax.export.plan import probe_images
from hyperseg_jax.inference import pipeline, tiles
from hyperseg_jax.inference.sizes import fit_image
from tests import painted, small_models


def test_batches_equal_single_images():
    model = small_models.segmenter()
    images = [*probe_images(4, (64, 128)), *probe_images(3, (90, 70)), *probe_images(1, (9, 300))]
    for labels, image in zip(model.predict_many(images, batch_size=3), images, strict=True):
        np.testing.assert_array_equal(labels, model.predict(image))
        assert labels.flags.writeable and labels.dtype == np.uint8


@pytest.mark.parametrize("options", [{}, {"flip": True}, {"window": (64, 64)}])
def test_every_kind_of_source_in_order(options, tmp_path):
    truths = [painted.blobs((40 + 9 * i, 100 - 7 * i), i) for i in range(9)]

    def sources():
        for i, truth in enumerate(truths):
            with Image.open(path := painted.save(tmp_path / f"{i}.png", truth)) as picture:
                yield (path, picture, painted.COLOURS[truth])[i % 3]

    results = painted.Painted().predict_many(sources(), batch_size=2, **options)
    for labels, truth in zip(results, truths, strict=True):
        np.testing.assert_array_equal(labels, truth)


def test_one_image_starts_no_thread(monkeypatch):
    monkeypatch.setattr(pipeline, "ThreadPoolExecutor", None)
    model, truth = painted.Painted(), painted.blobs((70, 90))
    image = painted.COLOURS[truth]
    for options in ({}, {"flip": True}, {"window": (64, 64)}):
        np.testing.assert_array_equal(model.predict(image, **options), truth)
        np.testing.assert_array_equal(model.predict_with_confidence(image, **options)[0], truth)
    fitted = fit_image(image, model.card)
    np.testing.assert_array_equal(model.predict_fitted(fitted, truth.shape), truth)


def test_an_endless_source_may_refill_one_array():
    taken, buffer = [], np.zeros((64, 64, 3), np.uint8)

    def camera():
        while True:
            buffer[:] = painted.COLOURS[len(taken) % 4]
            taken.append(1)
            yield buffer

    results = painted.Painted().predict_many(camera(), batch_size=4)
    assert [next(results)[0, 0] for _ in range(10)] == [i % 4 for i in range(10)]
    assert 10 < len(taken) < 40


@pytest.mark.parametrize("source_fails", [False, True])
def test_an_error_comes_in_its_turn(source_fails, tmp_path):
    def images():
        yield from [np.zeros((9, 9, 3), np.uint8)] * 5
        if source_fails:
            raise HyperSegError("missing.png")
        yield tmp_path / "missing.png"

    seen = []
    with pytest.raises(HyperSegError, match="missing.png"):
        for labels in painted.Painted().predict_many(images(), batch_size=4):
            seen.append(labels)
    assert len(seen) == 5


def test_mistakes_are_refused_at_the_call():
    model = painted.Painted()
    for images in ("a.png", np.zeros((9, 9, 3), np.uint8)):
        with pytest.raises(HyperSegError, match="several images"):
            model.predict_many(images)
    with pytest.raises(HyperSegError, match="batch size"):
        model.predict_many([], batch_size=0)
    assert list(model.predict_many([])) == []


@pytest.mark.parametrize(("fit", "most"), [("resize", 2), ("pad", 2), ("native", 2 * 6 * 6)])
def test_a_thousand_sizes_need_few_programs(fit, most, monkeypatch):
    card, programs = painted.Painted().with_preprocessing(fit=fit).card, set()
    sizes = sorted((65 + 7 * (i // 25), 65 + 13 * (i % 25)) for i in range(1000))

    def network(output, batch, device):
        programs.add((output, batch.shape))
        return np.zeros((len(batch), 1, 1, 4), np.float32)

    monkeypatch.setattr(pipeline, "start_labels", lambda view, size: lambda: size)
    images = (np.zeros((*size, 3), np.uint8) for size in sizes)
    jobs = ((None, pipeline.ForwardPass(fit_image(x, card), x.shape[:2])) for x in images)
    assert [wait() for _, wait in pipeline.start_ahead(network, 1, jobs, 4)] == sizes
    assert len(programs) <= most


def test_an_accelerator_gets_full_batches_unless_there_is_one_image(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(tiles, "ACCELERATOR_TILE", (64, 64))
    model, truth = painted.Painted(), painted.blobs((100, 120))
    for count in (35, 1):
        for labels in model.predict_many([painted.COLOURS[truth]] * count):
            np.testing.assert_array_equal(labels, truth)
    assert [batch[1] for batch in model.batches] == [16, 16, 16, 1]
