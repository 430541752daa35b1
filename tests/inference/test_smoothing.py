"""Smoothing over time, on the stand-in model."""

import jax
import numpy as np
import pytest

from hyperseg_jax.inference import tiles
from hyperseg_jax.ops.smoothing import History, smooth_logits
from tests import painted

SIZE = 64, 128
TRUTH = painted.blobs((100, 200), 0, 6)


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "TILE", (64, 64))


def panned(scene, step, count=8):
    return [scene[i * step[0] :, i * step[1] :][: SIZE[0], : SIZE[1]] for i in range(count)]


@pytest.mark.parametrize(("step", "errors_left"), [((0, 0), 0.2), ((1, 3), 0.7)])
def test_unsure_pixels_are_held_wherever_the_camera_takes_them(step, errors_left):
    frames, truths = painted.filmed(panned(TRUTH, step)), panned(TRUTH, step)
    model, (down, right) = painted.Painted(), step

    def flips(masks):
        masks = np.array(masks)
        return (masks[1:, : 64 - down, : 128 - right] != masks[:-1, down:, right:]).sum()

    plain, steady = (list(model.predict_many(frames, smooth=on)) for on in (False, True))
    assert flips(plain) > 1000 and flips(steady) < 0.4 * flips(plain)
    assert (steady[-1] != truths[-1]).sum() < errors_left * (plain[-1] != truths[-1]).sum()
    np.testing.assert_array_equal(steady[0], plain[0])


def test_a_fast_thing_leaves_no_trail_though_it_is_as_bright_as_the_ground():
    truths = np.ones((6, *SIZE), int)
    for i, truth in enumerate(truths):
        truth[20:40, 18 * i : 18 * i + 25] = 3
    found = painted.Painted().predict_many(painted.COLOURS[truths], smooth=True)
    np.testing.assert_array_equal(list(found), truths)


def test_a_cut_another_size_and_a_reset_each_start_afresh():
    model, frames = painted.Painted(), painted.filmed(panned(TRUTH, (0, 0), 3))
    darker = frames[2].copy()
    darker[:, :90] //= 2  # What is left of the scene is let go too.

    def is_fresh(frame, between=lambda stream: None):
        stream = model.stream()
        stream.predict(frames[0]), stream.predict(frames[1]), between(stream)
        found, alone = stream.predict_with_confidence(frame), model.predict_with_confidence(frame)
        return all(map(np.array_equal, found, alone))

    assert is_fresh(darker) and is_fresh(frames[2][:, :127])
    assert is_fresh(frames[2], lambda stream: stream.reset()) and not is_fresh(frames[2])


@pytest.mark.parametrize("how", [{}, {"flip": True}, {"window": (64, 64)}])
def test_each_pass_and_each_stream_has_its_own_past(how):
    model, clips = painted.Painted(), [painted.filmed([x] * 5) for x in panned(TRUTH, (30, 60), 2)]
    streams = [model.stream(**how) for _ in clips]
    in_turn = [
        [stream.predict(x[..., ::-1], order="bgr") for stream, x in zip(streams, pair, strict=True)]
        for pair in zip(*clips, strict=True)
    ]
    for i, truth in enumerate(panned(TRUTH, (30, 60), 2)):
        alone = list(model.predict_many(clips[i], smooth=True, batch_size=3, **how))
        np.testing.assert_array_equal([pair[i] for pair in in_turn], alone)
        assert (alone[-1] != truth).sum() < 0.2 * (alone[0] != truth).sum()


def test_a_nan_lasts_one_frame(kernels):
    logits, grey = np.ones((1, 5, 6, 2), "f"), np.zeros((5, 6), "f")
    spoiled = np.where(np.arange(6)[None, None, :, None] == 2, np.nan, logits)
    after = jax.jit(smooth_logits)(logits, grey, History(spoiled, grey, grey))
    np.testing.assert_array_equal(after.logits, logits)
    assert not after.weights[:, 2].any() and np.allclose(after.weights[:, 4], 0.5)
