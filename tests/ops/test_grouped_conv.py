"""A convolution with groups keeps them apart, with the CPU kernels and without."""

import functools

import jax
import numpy as np
import pytest
import torch
import torch.nn.functional as F

from hyperseg_jax import HyperSegError
from hyperseg_jax.models.layers import PYTORCH_NORM, ConvNorm, Mode
from hyperseg_jax.ops.conv import conv, pointwise_conv


@pytest.mark.parametrize(
    ("inputs", "size", "stride", "pad"),
    [(4, 3, 1, 1), (4, 2, 2, 0), (4, 1, 1, 0), (2, 1, 2, 0), (1, 3, 2, 1)],
)
def test_conv_norm_with_groups_equals_pytorch(inputs, size, stride, pad, kernels):
    rng = np.random.default_rng(0)
    x, bias = rng.standard_normal((2, 6, 10, 8), "f"), rng.standard_normal(16, "f")
    kernel = rng.standard_normal((size, size, inputs, 16), "f")
    leaves = [torch.tensor(a, requires_grad=True) for a in (x, kernel)]
    operands = leaves[0].permute(0, 3, 1, 2), leaves[1].permute(3, 2, 0, 1), torch.tensor(bias)
    want = F.conv2d(*operands, stride, pad, groups=8 // inputs).permute(0, 2, 3, 1)
    want.square().sum().backward()

    def layer(folded, x, kernel):
        variables = {"params": {"kernel": kernel, "bias": bias}}
        if not folded:
            variables["params"]["scale"] = np.ones(16, "f")
            identity = {"mean": np.zeros(16, "f"), "var": np.full(16, 1 - PYTORCH_NORM.eps, "f")}
            variables["batch_stats"] = identity
        shape = inputs, size, stride, (pad, pad)
        return ConvNorm(16, "none", PYTORCH_NORM, Mode(folded=folded), *shape).apply(variables, x)

    for folded in (False, True):
        got = jax.jit(functools.partial(layer, folded))(x, kernel)
        np.testing.assert_allclose(got, want.detach(), 0, 2e-5)
    gradients = jax.jit(jax.grad(lambda *args: (layer(False, *args) ** 2).sum(), (0, 1)))(x, kernel)
    for got, leaf in zip(gradients, leaves, strict=True):
        np.testing.assert_allclose(got, leaf.grad, 0, 1e-5 * float(leaf.grad.abs().max()))


def test_channels_that_do_not_fit_are_refused(kernels):
    x = np.ones((1, 4, 4, 8), "f")
    for shape in ((3, 3, 3, 4), (1, 1, 4, 3), (2, 2, 16, 4)):
        with pytest.raises(HyperSegError, match="does not fit 8 channels"):
            conv(x, np.ones(shape, "f"))
    with pytest.raises(HyperSegError, match="has 8 channels, but the kernel takes 4"):
        pointwise_conv(x, np.ones((4, 6), "f"))
