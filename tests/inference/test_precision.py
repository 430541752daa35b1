import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hyperseg_jax import Segmenter, fold, use_kernels
from hyperseg_jax.export.plan import probe_images
from hyperseg_jax.inference.network import forward, stored_weights, with_rounded_products
from hyperseg_jax.ops.conv import xla_conv
from tests import small_models


@pytest.mark.slow
@pytest.mark.parametrize(
    ("precision", "bound"), [("tf32", 0.01), ("bfloat16", 0.05), ("float16", 0.01)]
)
def test_the_gpus_program_is_near_on_the_cpu(precision, bound):
    model = small_models.segmenter()
    batch = model.card.preprocessing.normalise(probe_images(1, (64, 128)))
    exact = model.logits(batch)
    with use_kernels("off"):
        rounded = Segmenter(model.card, model.variables, precision).logits(batch)
    assert rounded.dtype == np.float32
    assert 1e-5 < np.abs(rounded - exact).max() / np.abs(exact).max() < bound


@pytest.mark.slow
@pytest.mark.parametrize(
    ("precision", "operand"), [("tf32", "f32"), ("bfloat16", "bf16"), ("float16", "f16")]
)
def test_with_rounded_products_rounds_only_the_operands_for_cuda(precision, operand):
    model = small_models.segmenter()
    step = functools.partial(forward, model.spec, model.card.preprocessing, "labels")
    arguments = fold(model.spec, model.variables), probe_images(2, (64, 128))
    exported = jax.export.export(
        jax.jit(with_rounded_products(step, precision)), platforms=["cuda"]
    )
    text = exported(*arguments).mlir_module()

    def types(operation):
        lines = re.findall(rf"stablehlo\.{operation}\b.*", text)
        return {tuple(re.findall(r"[<x](b?f\d+)>", line)) for line in lines}

    assert types("dot_general") == {(operand, operand, "f32")}
    assert types("convolution") == {(operand,) * 3}
    assert {kind for name in ("add", "reduce") for line in types(name) for kind in line} == {"f32"}
    assert "HIGHEST" not in text and "custom_call" not in text and "reduce_precision" not in text
    assert ("HIGH" in text) == (precision == "tf32")


@pytest.mark.slow
@pytest.mark.parametrize(("precision", "half"), [("bfloat16", "bf16"), ("float16", "f16")])
def test_activations_and_kernels_have_16_bits_on_a_gpu(precision, half):
    model = small_models.segmenter()
    how, stored = model.card.preprocessing, stored_weights(model.spec, model.variables, precision)
    step = jax.jit(functools.partial(forward, model.spec, how, "labels", precision=precision))
    traced = step.trace(stored, probe_images(1, (64, 128)))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    products = re.findall(r"stablehlo\.(?:dot_general|convolution)\b.* : (.*)", text)
    wide = [types for types in products if re.findall(r"x(b?f\d+)>", types) != [half] * 3]
    assert len(products) > 2 * len(wide)
    assert all(re.search(r"-> tensor<1x\d+xf32>", types) for types in wide)  # Only the gates.
    assert {x.dtype.name for x in jax.tree.leaves(stored) if x.ndim > 1} == {precision}


@pytest.mark.parametrize("precision", ["bfloat16", "float16"])
def test_long_sums_lose_nothing_and_large_values_stay_finite(precision):
    ones = np.ones((1, 1, 1, 8192), np.float32)
    for product in (jnp.matmul, functools.partial(xla_conv, stride=1, padding=(0, 0))):
        rounded = jax.jit(with_rounded_products(product, precision))
        assert rounded(ones, ones.swapaxes(2, 3)).item() == 8192
        assert np.isfinite(rounded(1e6 * ones, ones.swapaxes(2, 3)))
