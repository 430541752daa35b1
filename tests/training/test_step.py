import dataclasses
import functools

import jax
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

from hyperseg_jax.config.options import TrainOptions
from hyperseg_jax.inference.network import forward
from hyperseg_jax.models.variables import flatten, fold
from hyperseg_jax.ops.resize import bilinear_taps, resize_argmax
from hyperseg_jax.training import optimiser
from hyperseg_jax.training.losses import Loss
from hyperseg_jax.training.step import TrainStep, initial_state
from tests import small_models
from tests.reference import weights

MODEL = small_models.segmenter()
IMAGES = (weights.images(4, 64, 128, 0) * 50 + 128).clip(0, 255).astype(np.uint8)
LABELS = weights.labels(4, 64, 128, 5, 0)
BATCH = {"images": IMAGES, "labels": LABELS, "step": np.int32(0), "stop": False}


@functools.cache
def compiled(**changes):
    options = TrainOptions(**{"dropout": False} | changes)
    return jax.jit(TrainStep(MODEL.card, options, Loss(), platform="cpu").__call__), initial_state(
        MODEL.variables, options
    )


def one_step(batch=BATCH, **changes):
    """The loss, the gradient as one vector (the first moment is half of it), and the state."""
    step, state = compiled(**changes)
    state, metrics = step(state, batch)
    gradient = 2 * np.concatenate([np.ravel(x) for x in jax.tree.leaves(state["moments"]["mu"])])
    return float(metrics["loss"]), gradient, state


def distance(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


@pytest.mark.slow
def test_rematerialisation_changes_nothing():
    assert distance(one_step(remat=True, dropout=True)[1], one_step(dropout=True)[1]) < 1e-4


@pytest.mark.slow
def test_rematerialisation_recomputes_in_the_program_for_gpus():
    def products(remat):
        options = TrainOptions(remat=remat)
        step = jax.jit(TrainStep(MODEL.card, options, Loss(), platform="cuda").__call__)
        traced = step.trace(initial_state(MODEL.variables, options), BATCH)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
        return text.count("stablehlo.convolution")

    assert products(True) > products(False)


def test_dropout_depends_on_the_step_alone():
    losses = [one_step(BATCH | {"step": np.int32(step)}, dropout=True)[0] for step in (0, 0, 1)]
    assert losses[0] == losses[1] != losses[2]


@pytest.mark.slow
def test_accumulation_weighs_each_piece_by_its_labelled_pixels():
    labels = LABELS.copy()
    labels[0] = 255
    both = BATCH | {
        "images": np.concatenate([IMAGES, IMAGES[:, ::-1]]),
        "labels": np.concatenate([LABELS, labels]),
    }
    pieces = one_step(), one_step(BATCH | {"images": IMAGES[:, ::-1], "labels": labels})
    share = (LABELS != 255).sum() / (both["labels"] != 255).sum()
    loss, gradient, _ = one_step(both, accumulate=2)
    assert loss == pytest.approx(share * pieces[0][0] + (1 - share) * pieces[1][0], abs=1e-5)
    assert distance(gradient, share * pieces[0][1] + (1 - share) * pieces[1][1]) < 1e-3


@pytest.mark.slow
def test_bfloat16_computes_roughly_and_stores_float32():
    loss, _, state = one_step(precision="bfloat16")
    assert 0 < abs(loss - one_step()[0]) < 0.02
    assert {leaf.dtype.name for leaf in jax.tree.leaves(state) if leaf.ndim} == {"float32"}
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))


@pytest.mark.slow
def test_devices_with_their_own_statistics_make_the_mean_of_their_updates():
    options = TrainOptions(dropout=False, sync_batch_norm=False)
    step = TrainStep(MODEL.card, options, Loss(), axis_name="i", platform="gpu")
    halves = [BATCH, BATCH | {"images": 255 - IMAGES}]
    both = jax.tree.map(lambda *x: np.stack(x), *halves)
    mapped = jax.jit(jax.vmap(step, (None, 0), axis_name="i"))
    states, metrics = mapped(initial_state(MODEL.variables, options), both)
    losses, _, alone = zip(*map(one_step, halves), strict=True)
    assert metrics["loss"][0] == pytest.approx(np.mean(losses), abs=1e-5)
    for part in (lambda s: s["moments"]["mu"], lambda s: s["variables"]["batch_stats"]):
        got = np.concatenate([x.reshape(2, -1) for x in jax.tree.leaves(part(states))], 1)
        want = np.mean([ravel_pytree(part(state))[0] for state in alone], 0)
        assert (got[0] == got[1]).all() and distance(got[0], want) < 1e-2


@pytest.mark.slow
def test_running_statistics_forget_quickly_at_first_and_then_at_their_own_rate():
    measure = jax.jit(TrainStep(MODEL.card, TrainOptions(), Loss()).batch_statistics)
    measured, old = flatten(measure(MODEL.variables, BATCH)), MODEL.variables["batch_stats"]
    for step, backbone, others in ((0, 0.001, 0.001), (190, 0.95, 0.9), (5000, 0.99, 0.9)):
        new = flatten(one_step(BATCH | {"step": np.int32(step)})[2]["variables"]["batch_stats"])
        for path, before in flatten(old).items():
            keep = others if path.startswith(("context", "decoder")) else backbone
            want = keep * before + (1 - keep) * measured[path]
            np.testing.assert_allclose(new[path], want, 1e-4, 1e-4 if step == 0 else 1e-5)


def test_warm_up_backbone_rate_and_decay():
    options = TrainOptions(
        learning_rate=1, power=0, warmup_steps=3, backbone_rate=0.1, weight_decay=0.5
    )
    params = {
        part: {"kernel": np.ones((1, 1), "f"), "bias": np.ones(1, "f")}
        for part in ("backbone", "decoder")
    }
    tx, zeros = optimiser.default_tx(options), jax.tree.map(np.zeros_like, params)
    new = optax.apply_updates(params, tx.update(params, tx.init(params), params)[0])
    with pytest.warns(DeprecationWarning):
        released = optimiser.adam_update(options, 0, params, params, {"mu": zeros, "nu": zeros})
    assert released[0] == new and released[1]["mu"]["decoder"]["bias"] == 0.5
    moved = {path: 1 - x.item() for path, x in flatten(new).items()}
    want = {
        "backbone/kernel": 0.0375,
        "backbone/bias": 0.025,
        "decoder/kernel": 0.375,
        "decoder/bias": 0.25,
    }
    assert moved == pytest.approx(want, rel=1e-4)
    averaged = dataclasses.replace(options, average=0.9)
    assert [optimiser.update_ema(averaged, s, 0.0, 1.0) for s in (0, 999)] == pytest.approx(
        [0.9, 0.1]
    )


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("name", ["plain", "wide_hidden_halo"])
def test_the_steps_lower_for_accelerators_without_cpu_forms(platform, name):
    model, options = small_models.segmenter(small_models.variant(name), (128, 128)), TrainOptions()
    batch = BATCH | {"images": IMAGES.repeat(2, 1), "labels": LABELS.repeat(2, 1)}
    taps = bilinear_taps(128 // model.spec.output_stride, model.spec.output_stride, 128, 99)

    def eval_step(folded, images):
        return resize_argmax(
            forward(model.spec, model.card.preprocessing, "scores", folded, images), taps, taps
        )

    train_step = TrainStep(model.card, options, Loss("bootstrapped")).__call__
    for step, args in (
        (train_step, (initial_state(model.variables, options), batch)),
        (eval_step, (fold(model.spec, model.variables), batch["images"])),
    ):
        text = jax.jit(step).trace(*args).lower(lowering_platforms=(platform,)).as_text()
        assert "@hyperseg_" not in text
        assert ("feature_group_count = 48" in text) == (step is train_step)
