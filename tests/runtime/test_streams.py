"""A stream of the runtime smooths a video as the model in JAX does."""

import copy
import ctypes
import importlib

import numpy as np
import pytest

from hyperseg_jax import use_kernels
from hyperseg_jax.export.native_export import native_bytes
from hyperseg_jax.export.plan import trace_plan
from hyperseg_jax.inference import sizes
from hyperseg_jax.inference.loader import NativeSegmenter
from hyperseg_jax.inference.pipeline import Strategy
from tests.runtime.comparing import picture


def clip(height, width):
    """A noisy pan that a thing crosses, then a cut, and then a frame of another size."""
    scene, rng = picture((height + 20, width + 20)), np.random.default_rng(0)
    frames = np.array([scene[i : i + height, 3 * i : 3 * i + width] for i in range(4)], float)
    for i, frame in enumerate(frames):
        frame[5:25, 20 * i : 20 * i + 15] = 250
    frames = np.uint8((frames + rng.normal(0, 4, frames.shape)).clip(0, 255))
    return [*frames, 255 - frames[0], 255 - frames[1], 255 - frames[1, 1:]]


class SmoothedInJax(NativeSegmenter):
    """The runtime runs only its network, which saves compiling one."""

    def runtime_stream(self, strategy):
        return None


def assert_same(model, loaded, frames):
    ours, theirs, changed = model.stream(), loaded.stream(), []
    for frame in frames:
        (labels, confidence), own = (s.predict_with_confidence(frame) for s in (ours, theirs))
        assert own[0].dtype == labels.dtype and (own[0] == labels).mean() >= 0.999
        np.testing.assert_allclose(own[1], confidence, 0, 1e-4)
        changed.append(not np.array_equal(own[1], loaded.predict_with_confidence(frame)[1]))
    assert changed == [False, True, True, True, False, True, False]


def test_every_build_agrees_with_jax(exported, load_in_each_set):
    model, content = exported(fit="pad")
    assert_same(model, load_in_each_set(content), clip(64, 101))


@pytest.mark.slow
def test_it_agrees_with_plain_xla(exported, runtime):
    model, content = exported(fit="pad")
    with use_kernels("off"):
        assert_same(model, runtime.load(content), clip(64, 101))


@pytest.mark.slow
def test_over_256_classes(exported, runtime):
    content = exported("shared_mapper_two_steps")[1]
    assert_same(SmoothedInJax(content), runtime.load(content), clip(50, 70))


@pytest.mark.slow
def test_each_window_has_its_own_past(exported, runtime, monkeypatch):
    monkeypatch.setattr(sizes, "WINDOWS_ABOVE", 100 * 100)
    monkeypatch.setattr(sizes, "DEFAULT_WINDOW", (64, 64))
    model = exported(fit="native", scale=1.0)[0]
    content = native_bytes(model.card, trace_plan(model))
    assert_same(SmoothedInJax(content), runtime.load(content), clip(90, 130))


def test_a_loaded_export_takes_the_runtimes_stream_unless_its_passes_differ(exported, runtime):
    content, frames = exported(fit="pad")[1], clip(64, 101)[:4]
    expected = list(map(runtime.load(content).stream().predict_with_confidence, frames))
    model = NativeSegmenter(content)
    stream = model.stream()
    for _ in range(2):
        np.testing.assert_equal(list(map(stream.predict_with_confidence, frames)), expected)
        stream.reset()
    labels = [pair[0] for pair in expected]
    np.testing.assert_equal(list(map(stream.predict, frames)), labels)
    np.testing.assert_equal(list(model.predict_many(frames, smooth=True)), labels)
    assert model.runtime_stream(Strategy(flip=True)) is None
    assert model.with_preprocessing(fit="resize").runtime_stream(Strategy()) is None


def test_threads_other_streams_and_failures_change_nothing(exported, runtime):
    content, frames = exported(fit="pad")[1], clip(64, 101)[:4]
    alone = list(map(runtime.load(content, 1).stream().predict_with_confidence, frames))
    model = runtime.load(content, 3)
    stream, other = model.stream(), model.stream()
    del model
    for _ in range(2):
        for frame, expected in zip(frames, alone, strict=True):
            other.predict(frame[::-1])
            with pytest.raises(runtime.Error, match="empty"):
                stream.predict(frame[:0])
            found = stream.predict_with_confidence(frame[..., ::-1], order="bgr")
            np.testing.assert_equal(found, expected)
        stream.reset()
    with pytest.raises(TypeError, match="one for each video"):
        copy.copy(stream)


def test_null_is_refused(runtime):
    c, stream = importlib.import_module(f"{runtime.__name__}._library").c, ctypes.c_void_p(1)
    assert c.hyperseg_stream_create(None, stream) == 1 and not stream
    assert c.hyperseg_stream_create(None, None) == 1
    for predict in (c.hyperseg_stream_predict, c.hyperseg_stream_predict_int32):
        assert predict(None, None, None, None) == 1
        assert c.hyperseg_last_error() == b"the stream is NULL."
    c.hyperseg_stream_reset(None), c.hyperseg_stream_free(None)
