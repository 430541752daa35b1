"""Live comparisons with the PyTorch specification, on other shapes than the reference has."""

import jax
import numpy as np
import pytest
import torch

from hyperseg_jax import HyperSeg, fold, use_kernels
from hyperseg_jax.config.options import TrainOptions
from hyperseg_jax.ops.dispatch import only_for
from hyperseg_jax.training.losses import Loss
from hyperseg_jax.training.step import TrainStep, initial_state
from tests import small_models, torch_spec
from tests.reference import weights


@pytest.fixture
def dtype(name, request):
    """Rounding grows through a deep ResNet with random weights, so those get float64."""
    wide = name == "pspnet50" or name.endswith("-float64")
    if wide:  # Unoptimised, XLA's float64 convolutions take minutes.
        request.getfixturevalue("optimised")
    with jax.enable_x64(wide):
        yield np.float64 if wide else np.float32


def cast(tree, dtype):
    return jax.tree.map(lambda x: x.astype(dtype), tree)


def nchw(x):
    return torch.tensor(np.asarray(x)).permute(0, 3, 1, 2).contiguous()


@pytest.mark.slow
@pytest.mark.parametrize(("number", "name"), list(enumerate(small_models.VARIANTS)))
def test_logits_folded_and_unfolded(number, name, dtype):
    spec = small_models.variant(name)
    variables = cast(small_models.lively_variables(spec), dtype)
    batch, rows, cols = [(1, 1, 3), (3, 2, 1), (2, 1, 1)][number % 3]
    if spec.patch_grid > 2:  # Twice as wide as high, so that even a 16×16 grid pools the signal.
        batch, rows, cols = 1, 1, 2
    side = max(64, spec.stride)
    x = weights.images(batch, rows * side, cols * side, number).astype(dtype)
    with torch.no_grad():
        want = small_models.torch_twin(spec, variables).eval()(nchw(x)).permute(0, 2, 3, 1).numpy()
    assert want.std((0, 1, 2)).min() > 0.01
    tolerance = 1e-4 * np.abs(want).max()
    np.testing.assert_allclose(jax.jit(HyperSeg(spec).apply)(variables, x), want, 0, tolerance)
    for choice in ("auto", "off"):
        with use_kernels(choice):
            got = jax.jit(HyperSeg(spec, folded=True).apply)(fold(spec, variables), x)
        np.testing.assert_allclose(got, want, 0, tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "loss"),
    [
        ("plain", "bootstrapped"),
        ("ordinary", "cross_entropy"),
        ("grid_1", "cross_entropy"),
        ("grid_4", "cross_entropy"),
        ("mapper_bias", "cross_entropy"),
        ("release_wiring", "cross_entropy"),
        ("resnet18-float64", "cross_entropy"),
        ("pspnet18-float64", "cross_entropy"),
    ],
)
def test_several_optimiser_steps(name, loss, dtype):
    spec = small_models.variant(name.removesuffix("-float64"))
    size = max(64, spec.stride), 2 * max(64, spec.stride)
    model = small_models.segmenter(spec, size)
    model.variables = cast(model.variables, dtype)
    options = TrainOptions(
        steps=5, learning_rate=2e-4, power=2.0, dropout=False, loss=loss, warm_statistics=False
    )
    step = jax.jit(TrainStep(model.card, options, Loss(loss), platform="cpu").__call__)
    state = initial_state(model.variables, options)
    twin = small_models.torch_twin(spec, model.variables)
    adam = torch.optim.Adam(twin.parameters(), 2e-4, (0.5, 0.999), 1e-8)
    schedule = torch.optim.lr_scheduler.PolynomialLR(adam, 5, 2.0)
    criterion = torch_spec.cross_entropy
    if loss == "bootstrapped":
        criterion = torch_spec.bootstrapped_cross_entropy

    for i in range(4):
        images = (weights.images(3, *size, i) * 50 + 128).clip(0, 255).astype(np.uint8)
        labels = weights.labels(3, *size, spec.num_classes, i)
        batch = {"images": images, "labels": labels, "step": np.int32(i), "stop": False}
        state, metrics = step(state, batch)
        adam.zero_grad()
        logits = twin(nchw(model.card.preprocessing.normalise(images).astype(dtype)), dropout=False)
        want = criterion(logits, torch.tensor(labels))
        want.backward()
        assert float(metrics["learning_rate"]) == pytest.approx(schedule.get_last_lr()[0])
        assert float(metrics["loss"]) == pytest.approx(want.item(), abs=1e-3 if i else 1e-5)
        adam.step()
        schedule.step()

    # Adam turns a gradient that is only rounding noise into a full step, so compare in the norm.
    first, last = (small_models.torch_state(spec, v) for v in (model.variables, state["variables"]))
    for kind in (".weight", ".running_mean", ".running_var"):
        keys = [key for key in last if key.endswith(kind)]
        ours = np.concatenate([(last[key] - first[key]).ravel() for key in keys])
        theirs = np.concatenate(
            [(twin.state_dict()[key].numpy() - first[key]).ravel() for key in keys]
        )
        assert np.linalg.norm(ours - theirs) < 0.1 * np.linalg.norm(theirs), kind


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plain", "wide_hidden_halo"])
def test_the_gpus_programs_on_the_cpu(name):
    spec = small_models.variant(name)
    size = max(64, spec.stride), 2 * max(64, spec.stride)
    model = small_models.segmenter(spec, size)
    twin = small_models.torch_twin(spec, model.variables)
    images = (weights.images(3, *size, 0) * 50 + 128).clip(0, 255).astype(np.uint8)
    x, labels = model.card.preprocessing.normalise(images), weights.labels(3, *size, 5, 0)

    with only_for("gpu"), torch.no_grad():
        got = jax.jit(HyperSeg(spec, folded=True).apply)(fold(spec, model.variables), x)
        want = twin.eval()(nchw(x)).permute(0, 2, 3, 1).numpy()
    np.testing.assert_allclose(got, want, 0, 1e-4 * np.abs(want).max())

    options = TrainOptions(dropout=False, warm_statistics=False, beta1=0.0)
    step = jax.jit(TrainStep(model.card, options, Loss(), platform="gpu").__call__)
    batch = {"images": images, "labels": labels, "step": np.int32(0), "stop": False}
    state, metrics = step(initial_state(model.variables, options), batch)
    loss = torch_spec.cross_entropy(twin.train()(nchw(x), dropout=False), torch.tensor(labels))
    loss.backward()
    assert float(metrics["loss"]) == pytest.approx(loss.item(), abs=1e-5)
    ours = small_models.torch_state(spec, state["variables"] | {"params": state["moments"]["mu"]})
    largest = max(p.grad.abs().max() for p in twin.parameters())
    for key, parameter in twin.named_parameters():
        gap = np.linalg.norm(ours[key] - parameter.grad.numpy())
        assert gap < 1e-2 * parameter.grad.norm() + 1e-5 * largest, key
    for key, statistic in twin.named_buffers():
        if "running" in key:
            np.testing.assert_allclose(ours[key], statistic, 1e-4, 1e-5, err_msg=key)
