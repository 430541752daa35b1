"""The plain forms against independent implementations."""

import jax
import numpy as np
import pytest
import torch
import torch.nn.functional as F

from hyperseg_jax.ops.conv import shifted_depthwise, xla_conv
from hyperseg_jax.ops.resize import bilinear_taps, resize


@pytest.mark.parametrize(
    ("size", "stride", "padding"), [(3, 1, (1, 1)), (3, 2, (0, 1)), (5, 2, (1, 2)), (5, 2, (2, 2))]
)
def test_shifted_slices_equal_the_form_for_gpus(size, stride, padding):
    rng = np.random.default_rng(size)
    x, kernel = (
        rng.standard_normal((2, 8, 11, 3), "f"),
        rng.standard_normal((size, size, 1, 3), "f"),
    )

    def results(conv):
        y, backward = jax.vjp(lambda x, k: conv(x, k, stride, padding), x, kernel)
        return y, *backward(y)

    for got, want in zip(
        *(jax.jit(results, static_argnums=0)(f) for f in (shifted_depthwise, xla_conv)), strict=True
    ):
        np.testing.assert_allclose(got, want, 0, 1e-5 * np.abs(want).max())


@pytest.mark.parametrize("factor", [1, 2])
@pytest.mark.parametrize("target", [(1, 1), (3, 50), (7, 9), (41, 4)])
def test_taps_equal_two_bilinear_resizes(factor, target):
    x, content = np.random.default_rng(0).standard_normal((1, 7, 10, 3), "f"), (7 * factor, 9)
    full = F.interpolate(torch.tensor(x).permute(0, 3, 1, 2), scale_factor=factor, mode="bilinear")
    want = F.interpolate(full[..., : content[0], : content[1]], target, mode="bilinear")
    taps = [bilinear_taps(x.shape[1 + i], factor, content[i], target[i]) for i in (0, 1)]
    np.testing.assert_allclose(jax.jit(resize)(x, *taps), want.permute(0, 2, 3, 1), 0, 1e-5)
