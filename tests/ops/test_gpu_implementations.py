"""What GPUs compute in place of the plain definitions, run on the CPU against PyTorch."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
import torch.nn.functional as F

from hyperseg_jax.ops.batch_norm import batch_norm
from hyperseg_jax.ops.conv import depthwise_conv, shifted_depthwise
from hyperseg_jax.ops.dispatch import only_for
from hyperseg_jax.ops.mbconv import mbconv
from hyperseg_jax.ops.patchwise import patchwise_conv, split_patches
from hyperseg_jax.training.losses import pixel_cross_entropy
from tests.torch_spec import blocks

ACTIVATIONS = {"none": lambda x: x, "relu": F.relu, "relu6": F.relu6, "silu": F.silu}


def normal(*shapes):
    rng = np.random.default_rng(0)
    return [rng.standard_normal(shape, "f") for shape in shapes]


def assert_like_torch(ours, theirs, *arrays, dtype=np.float32, tolerance=1e-5, devices=1):
    """The result, and the gradient of each array.

    Ours gets the first array as `dtype`, and shared among `devices` along the axis "i".
    """
    first = jnp.asarray(arrays[0], dtype)
    tensors = [torch.tensor(np.array(x, "d"), requires_grad=True) for x in (first, *arrays[1:])]
    result = theirs(*tensors)
    cotangent = np.random.default_rng(1).standard_normal(result.shape).astype(dtype)
    result.backward(torch.tensor(cotangent.astype("d")))

    def on_each(cotangent, *arrays):
        y, backward = jax.vjp(ours, *arrays)
        return y, *backward(cotangent)

    @only_for("gpu")
    def both(first, *rest):
        if devices == 1:
            return on_each(cotangent, first, *rest)
        shares = (x.reshape(devices, -1, *x.shape[1:]) for x in (cotangent, first))
        y, dx, *others = jax.vmap(lambda *own: on_each(*own, *rest), axis_name="i")(*shares)
        return jnp.concatenate(y), jnp.concatenate(dx), *(each.sum(0) for each in others)

    wanted = result.detach(), *(tensor.grad for tensor in tensors)
    for got, want in zip(jax.jit(both)(first, *arrays[1:]), wanted, strict=True):
        np.testing.assert_allclose(np.array(got, "d"), want, 0, tolerance * want.abs().max())


def nchw(x):
    return x.permute(0, 3, 1, 2)


def nhwc(x):
    return x.permute(0, 2, 3, 1)


def norm_on(devices, activation, x, scale, bias):
    norm = functools.partial(batch_norm, eps=1e-5, activation=activation)
    if devices == 1:
        return norm(x, scale, bias)
    pooled = jax.vmap(functools.partial(norm, axis_name="i"), (0, None, None), axis_name="i")
    y, mean, variance = pooled(x.reshape(devices, -1, *x.shape[1:]), scale, bias)
    return y.reshape(x.shape), mean[-1], variance[-1]


@pytest.mark.parametrize(
    ("devices", "activation", "dtype", "tolerance"),
    [
        (1, "none", np.float32, 1e-5),
        (1, "relu6", np.float32, 1e-5),
        (2, "silu", np.float32, 1e-5),
        (2, "relu", np.float16, 2**-10),
        (1, "silu", jnp.bfloat16, 2**-7),
    ],
)
def test_batch_norm(devices, activation, dtype, tolerance):
    def ours(*arrays):
        axis_name = "i" if devices > 1 else None
        return batch_norm(*arrays, eps=1e-5, activation=activation, axis_name=axis_name)[0]

    def theirs(x, scale, bias):
        return nhwc(ACTIVATIONS[activation](F.batch_norm(nchw(x), None, None, scale, bias, True)))

    x, scale, bias = normal((4, 50, 60, 3), 3, 3)
    x += np.arange(4, dtype="f").reshape(4, 1, 1, 1)  # So the devices' own means differ.
    options = {"dtype": dtype, "tolerance": tolerance, "devices": devices}
    assert_like_torch(ours, theirs, x, 4 * scale, bias, **options)


@pytest.mark.parametrize("devices", [1, 4])
@pytest.mark.parametrize(("dtype", "mean"), [("float32", 1e4), ("float16", 500), ("bfloat16", 100)])
def test_a_large_mean_leaves_the_variance_whole(devices, dtype, mean):
    """The mean of squares less the squared mean would be wrong by 0.1% to 100% and more."""
    x = jnp.asarray(normal((4, 150, 128, 2))[0] + np.float32(mean), dtype)
    norm = only_for("gpu")(functools.partial(norm_on, devices, "none"))
    y, got_mean, variance = jax.jit(norm)(x, np.ones(2, "f"), np.zeros(2, "f"))
    exact = np.array(x, "d").reshape(-1, 2)
    assert y.dtype == dtype and variance.dtype == np.float32
    np.testing.assert_allclose(got_mean, exact.mean(0), 1e-6)
    np.testing.assert_allclose(variance, exact.var(0), 1e-3 if dtype == "float32" else 1e-4)


@pytest.mark.parametrize(("size", "padding"), [(3, (0, 1)), (5, (1, 2)), (5, (2, 2))])
def test_strided_depthwise(size, padding):
    def theirs(x, kernel):
        padded = F.pad(nchw(x), padding * 2)
        return nhwc(F.conv2d(padded, kernel.permute(3, 2, 0, 1), stride=2, groups=3))

    ours = functools.partial(depthwise_conv, stride=2, padding=padding)
    assert_like_torch(ours, theirs, *normal((2, 8, 11, 3), (size, size, 1, 3)))


@pytest.mark.parametrize(
    ("side", "dtype", "tolerance"),
    [(2, np.float32, 1e-5), (6, np.float32, 1e-5), (6, np.float16, 5e-3)],
)
def test_the_gate_on_the_features_and_on_the_weights(side, dtype, tolerance):
    names = "depthwise", "squeeze", "excite", "project"

    def ours(x, *kernels):
        named = {name: k.astype(x.dtype) for name, k in zip(names, kernels, strict=True)}
        return mbconv(x, named, dict.fromkeys(names, lambda y: y), stride=1, padding=(1, 1))

    def theirs(x, *kernels):
        depthwise, squeeze, excite, project = (k.permute(3, 2, 0, 1) for k in kernels)
        x = F.conv2d(nchw(x), depthwise, padding=1, groups=5)
        gate = F.conv2d(F.conv2d(x.mean((2, 3), keepdim=True), squeeze), excite).sigmoid()
        return nhwc(F.conv2d(x * gate, project))

    arrays = normal((2, side, side, 5), (3, 3, 1, 5), (1, 1, 5, 2), (1, 1, 2, 5), (1, 1, 5, 4))
    assert_like_torch(ours, theirs, *arrays, dtype=dtype, tolerance=tolerance)


@pytest.mark.parametrize(("grid", "halo"), [((2, 3), 1), ((1, 1), 1), ((4, 6), 1), ((2, 3), 2)])
def test_patches_with_a_halo(grid, halo):
    def theirs(x):
        return nhwc(blocks.to_patches(nchw(x), grid, halo)).unflatten(0, (2, *grid))

    ours = functools.partial(split_patches, grid=grid, halo=halo)
    assert_like_torch(ours, theirs, *normal((2, 4, 6, 3)))


@pytest.mark.parametrize("size", [(8, 6), (64, 111)])  # The second has patches of 32 x 37.
def test_patchwise_depthwise(size):
    def theirs(x, weights):
        rows = weights.flatten(0, 2).permute(0, 4, 3, 1, 2).flatten(1)
        y = blocks.depthwise(blocks.to_patches(nchw(x), (2, 3), 1), rows)
        return nhwc(blocks.from_patches(y, (2, 3)))

    assert_like_torch(patchwise_conv, theirs, *normal((2, *size, 3), (2, 2, 3, 3, 3, 1, 3)))


def test_no_long_sum_takes_all_taps_at_once():
    """With 32 pixels or more, its kernel would need more shared memory than a card has."""
    gradient = jax.grad(lambda kernel, x: shifted_depthwise(x, kernel, 1, (1, 1)).sum())
    with only_for("gpu"):
        program = jax.make_jaxpr(gradient)(*normal((3, 3, 1, 2), (2, 64, 48, 2)))
    sums = [step for step in program.eqns if step.primitive.name == "reduce"]
    lengths = [step.invars[0].aval.size // step.outvars[0].aval.size for step in sums]
    assert lengths and max(lengths) < 32


def test_cross_entropy():
    labels = np.array([[0, 4, 255], [2, 255, 1]])

    def theirs(x):
        return F.cross_entropy(x.mT, torch.tensor(labels), ignore_index=255, reduction="none")

    logits = 50 * normal((2, 3, 5))[0]
    assert_like_torch(functools.partial(pixel_cross_entropy, labels=labels), theirs, logits)
