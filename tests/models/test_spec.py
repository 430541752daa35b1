import dataclasses

import jax
import numpy as np
import pytest

from hyperseg_jax import PRESETS, HyperSeg, HyperSegError
from hyperseg_jax.inference.profile import model_cost
from hyperseg_jax.models.backbones import BACKBONES
from hyperseg_jax.models.backbones.efficientnet import MBConv
from hyperseg_jax.models.layers import Mode
from hyperseg_jax.models.spec import divide_channels
from hyperseg_jax.models.variables import (
    count_parameters,
    flatten,
    initial_variables,
    variable_shapes,
)
from tests import small_models

EXPECTED = {
    "voc_l": (39_680_458, [592, 272, 416, 96, 48, 112]),
    "cityscapes_m": (10_311_214, [416, 224, 128, 192, 320]),
    "cityscapes_s": (10_041_398, [576, 128, 64, 512]),
    "camvid_s": (9_949_064, [448, 256, 256, 192, 128]),
    "camvid_l": (9_969_104, [384, 192, 256, 192, 128, 128]),
}


@pytest.mark.parametrize("name", EXPECTED)
def test_presets(name):
    spec, (parameters, widths) = PRESETS[name], EXPECTED[name]
    assert count_parameters(spec) == parameters
    assert [mapper.width for mapper in spec.mappers] == widths
    assert [mapper.start for mapper in spec.mappers] == np.cumsum([0, *widths[:-1]]).tolist()
    released = dataclasses.replace(spec, wiring="release")
    assert any(m.start for m in released.mappers) == (name in ("voc_l", "cityscapes_s"))


@pytest.mark.parametrize(
    ("name", "third"), [("efficientnet-b1", (1, 2)), ("efficientnet-b3", (2, 2))]
)
def test_padding_is_frozen_at_the_nominal_size(name, third):
    spec = BACKBONES[name]
    strided = [spec.stem_padding] + [block.padding for block in spec.blocks if block.stride == 2]
    assert strided == [(0, 1), (0, 1), third, (0, 1), (2, 2)]


def test_channels_are_all_shared_out_and_no_share_is_empty():
    rng = np.random.default_rng(0)
    for _ in range(500):
        sizes, unit = (
            (10 ** rng.uniform(0, 5, rng.integers(1, 7))).astype(int),
            2 ** rng.integers(8),
        )
        shares = divide_channels(1280, unit, sizes.tolist())
        assert sum(shares) == 1280 and min(shares) >= unit and not any(s % unit for s in shares)
    assert divide_channels(80, 16, [7, 7]) == (32, 48)


@pytest.mark.parametrize(
    "change",
    [
        {"backbone": "efficientnet_b1"},
        {"num_classes": 0},
        {"block_kernels": (1, 1, 5, 3, 3)},
        {"block_widths": (8, 8)},
        {"mapper_groups": (512,) * 5},
        {"signal_widths": (3,) * 5},
        {"skip_ratios": (0.001,) * 5},
        {"wiring": "papre"},
    ],
)
def test_a_bad_value_names_its_key(change):
    with pytest.raises(HyperSegError, match=f"model.{next(iter(change))}"):
        dataclasses.replace(PRESETS["camvid_s"], **change)


@pytest.mark.parametrize("grid", [4, 8, 16])
def test_patch_grids(grid):
    spec = dataclasses.replace(small_models.TINY, patch_grid=grid)
    apply = lambda v, x: HyperSeg(spec).apply(v, x, mutable="intermediates")  # noqa: E731
    _, sown = jax.eval_shape(apply, initial_variables(spec, 0), np.zeros((1, 512, 512, 3), "f"))
    assert sown["intermediates"]["encoded"][0]["signal"].shape[1:3] == (grid, grid)


def test_a_wrong_input_size_gets_the_nearest_right_one():
    with pytest.raises(HyperSegError, match="multiples of 64.*1088x1920"):
        HyperSeg(small_models.TINY).init(jax.random.key(0), np.zeros((1, 1080, 1920, 3), "f"))


@pytest.mark.slow
@pytest.mark.parametrize("name", small_models.VARIANTS)
def test_the_listed_shapes_are_those_that_flax_makes(name):
    spec = small_models.variant(name)
    images = np.zeros((1, spec.stride, spec.stride, 3), "f")
    made = jax.eval_shape(HyperSeg(spec).init, jax.random.key(0), images)
    assert {path: leaf.shape for path, leaf in flatten(made).items()} == variable_shapes(spec)


def test_a_block_is_dropped_for_whole_images():
    x, spec = np.ones((400, 2, 2, 24), "f"), BACKBONES["efficientnet-b0"].blocks[2]
    variables = jax.jit(MBConv(spec, "silu").init)(jax.random.key(0), x)
    whole = jax.jit(MBConv(spec, "silu").apply)(variables, x) - x
    dropping = MBConv(spec, "silu", 0.25, Mode(dropout=True))
    some = jax.jit(dropping.apply)(variables, x, rngs={"dropout": jax.random.key(1)}) - x
    kept = np.asarray(some).any((1, 2, 3))
    assert 0.68 < kept.mean() < 0.82
    np.testing.assert_allclose(some[kept], whole[kept] / 0.75, 0, 1e-6)


def test_initial_weights():
    path = "params/context/down_1/kernel"
    uniform, xavier = (
        flatten(initial_variables(small_models.TINY, 0, s))[path] for s in ("uniform", "xavier")
    )
    assert np.abs(uniform).max() == pytest.approx(640**-0.5, rel=1e-3)
    assert xavier.std() == pytest.approx(640**-0.5, rel=2e-2)


def test_multiply_adds_equal_what_pytorch_counts():
    import torch
    from torch.utils.flop_counter import FlopCounterMode

    spec = small_models.TINY
    with FlopCounterMode(display=False) as counter:
        small_models.torch_twin(spec, initial_variables(spec, 0)).eval()(torch.zeros(1, 3, 64, 128))
    total = model_cost(spec, (64, 128))["total"]
    assert total == (count_parameters(spec), counter.get_total_flops() // 2)
