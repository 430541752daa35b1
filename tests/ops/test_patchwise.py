import jax
import numpy as np
import pytest

from hyperseg_jax import HyperSegError, PatchwiseConv, patchwise_conv
from hyperseg_jax.ops.dispatch import only_for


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


@pytest.mark.parametrize(("size", "groups"), [(1, 1), (3, 1), (3, 2), (3, 4)])
def test_the_layer_sows_its_weights_and_has_xlas_gradients(size, groups, kernels):
    rng, layer = np.random.default_rng(0), PatchwiseConv(4, size, groups, head_groups=3)
    x, signal = (rng.standard_normal(s, np.float32) for s in ((2, 8, 12, 4), (2, 2, 3, 6)))
    params = jax.jit(layer.init)(jax.random.key(0), x, signal)
    y, sown = jax.jit(lambda p: layer.apply(p, x, signal, mutable="intermediates"))(params)
    (weights,) = sown["intermediates"]["weights"]
    assert weights.shape == (2, 2, 3, size, size, 4 // groups, 4)
    assert np.std(weights, (1, 2)).min() > 0
    np.testing.assert_allclose(y, loop_over_patches(x, np.asarray(weights)), 0, 1e-5)

    def gradients(platform):
        def loss(*arguments):
            with only_for(platform):
                return jax.numpy.sin(layer.apply(*arguments)).sum()

        return jax.tree.leaves(jax.jit(jax.grad(loss, (0, 1, 2)))(params, x, signal))

    for ours, plain in zip(gradients("cpu"), gradients("gpu"), strict=True):
        np.testing.assert_allclose(ours, plain, 1e-4, 1e-4)


@pytest.mark.parametrize("options", [{"groups": 3}, {"head_groups": 4}])
def test_the_layer_refuses_groups_that_do_not_divide(options):
    with pytest.raises(HyperSegError, match="groups.* divide"):
        PatchwiseConv(4, **options).init(
            jax.random.key(0), np.ones((1, 8, 8, 4), "f"), np.ones((1, 2, 2, 6), "f")
        )
