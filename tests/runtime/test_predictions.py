"""The runtime gives what the model gives in JAX, however a picture is handed over."""

import dataclasses
import os
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from hyperseg_jax import Segmenter
from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.export import native_export
from hyperseg_jax.export.plan import trace_plan
from tests.runtime.comparing import assert_same, picture

SIZES = [(1, 1), (64, 128), (77, 301), (500, 333), (64, 129), (65, 128), (700, 9), (3, 900)]


@pytest.mark.parametrize("fit", ["resize", "pad"])
def test_any_size_in_every_build(fit, exported, load_in_each_set):
    model, content = exported(fit=fit)
    loaded = load_in_each_set(content)
    for size in SIZES:
        assert_same(model, loaded, picture(size))


@pytest.mark.parametrize("scale", [1.0, 0.5])
def test_the_native_scale(scale, exported, runtime):
    model, content = exported(fit="native", scale=scale)
    for size in [(5, 125), (63, 77), (61, 545)]:
        assert_same(model, runtime.load(content), picture([round(n / scale) + 1 for n in size]))


def test_over_256_classes(exported, runtime):
    model, content = exported("shared_mapper_two_steps")
    assert_same(model, runtime.load(content), picture((50, 70)))


@pytest.mark.parametrize("size", [(64, 128), (90, 150)])
def test_strides_and_channel_orders(size, exported, runtime):
    loaded, large = runtime.load(exported()[1]), picture((2 * size[0], 2 * size[1]))
    corner = large[: size[0], : size[1]]
    for view in (corner, corner[::-1], corner[:, ::-1], large[::2, ::2], np.asfortranarray(corner)):
        np.testing.assert_array_equal(loaded.predict(view), loaded.predict(view.copy()))
    swapped = corner[..., ::-1].copy()
    assert (loaded.predict(swapped) != loaded.predict(corner)).any()
    np.testing.assert_array_equal(loaded.predict(swapped, order="bgr"), loaded.predict(corner))
    grey = corner[..., 0].copy()
    np.testing.assert_array_equal(loaded.predict(grey), loaded.predict(np.dstack([grey] * 3)))


def test_names_and_colours(exported, runtime):
    model, names = exported()[0], ('a "b"', "c\\d", "árbol", "道路", "🚲")
    labels = dataclasses.replace(LabelSet.numbered(5), names=names)
    renamed = Segmenter(dataclasses.replace(model.card, labels=labels), model.variables)
    loaded = runtime.load(native_export.native_bytes(renamed.card, trace_plan(renamed)))
    assert (loaded.class_names, loaded.palette) == (names, renamed.palette)


def test_one_model_serves_several_threads_with_the_same_results(exported, runtime):
    content, images = exported(fit="native", scale=1.0)[1], [picture(size) for size in SIZES]
    alone = [runtime.load(content, threads=1).predict_with_confidence(x) for x in images]
    shared = runtime.load(content, threads=3)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(shared.predict_with_confidence, images * 4))
    np.testing.assert_equal(together, alone * 4)


@pytest.mark.skipif(not os.path.isdir("/proc/self/task"), reason="needs Linux")
def test_helpers_sleep_when_idle_and_end_with_the_model(exported, runtime):
    def state(task):
        return Path(f"/proc/self/task/{task}/stat").read_text().rpartition(")")[2].split()[0]

    def soon(condition):
        return any(condition() or time.sleep(0.02) for _ in range(1000))

    content, before = exported()[1], set(os.listdir("/proc/self/task"))
    loaded = runtime.load(content, threads=4)
    loaded.predict(np.zeros((64, 128), np.uint8))
    helpers = set(os.listdir("/proc/self/task")) - before
    assert len(helpers) == 3 and soon(lambda: {state(task) for task in helpers} == {"S"})
    del loaded
    assert soon(lambda: not helpers & set(os.listdir("/proc/self/task")))
