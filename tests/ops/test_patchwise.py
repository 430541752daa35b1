import jax
import numpy as np
import pytest

from hyperseg_jax import HyperSegError, patchwise_conv


def loop_over_patches(x, weights):
    n, rows, cols, size, _, inputs, outputs = weights.shape
    height, width, groups = x.shape[1] // rows, x.shape[2] // cols, x.shape[3] // inputs
    padded = np.pad(x, [(0, 0), (size // 2,) * 2, (size // 2,) * 2, (0, 0)], "reflect")
    y = np.zeros((*x.shape[:3], outputs))
    for image, row, col in np.ndindex(n, rows, cols):
        kernel = weights[image, row, col].reshape(size, size, inputs, groups, -1)
        for i, j in np.ndindex(height, width):
            top, left = row * height + i, col * width + j
            window = padded[image, top : top + size, left : left + size].reshape(
                size, size, groups, -1
            )
            y[image, top, left] = np.einsum("yxgi,yxigo->go", window, kernel).ravel()
    return y


@pytest.mark.parametrize("seed", range(18))
def test_equals_a_loop_over_patches(seed, kernels):
    rng = np.random.default_rng(seed)
    n, rows, cols = rng.integers(1, 4, 3)
    size, (height, width) = (1, 3, 5)[seed % 3], rng.integers(3, 7, 2)
    groups, inputs, outputs = [(1, 5, 7), (6, 1, 1), (2, 3, 2)][seed // 3 % 3]
    x = rng.standard_normal((n, rows * height, cols * width, groups * inputs), np.float32)
    weights = rng.standard_normal((n, rows, cols, size, size, inputs, groups * outputs), np.float32)
    np.testing.assert_allclose(
        jax.jit(patchwise_conv)(x, weights), loop_over_patches(x, weights), 0, 2e-5
    )


@pytest.mark.parametrize(
    ("weights", "rule"),
    [
        ((1, 2, 2, 3, 3, 4), "weights as"),
        ((1, 3, 2, 3, 3, 4, 4), "grid that divides"),
        ((1, 2, 2, 2, 2, 4, 4), "odd size"),
        ((1, 8, 8, 5, 5, 4, 4), "next patch"),
        ((1, 2, 2, 3, 3, 3, 4), "groups divide"),
    ],
)
def test_wrong_shapes_name_the_rule(weights, rule):
    with pytest.raises(HyperSegError, match=rule):
        patchwise_conv(np.zeros((1, 8, 8, 4), "f"), np.zeros(weights, "f"))
