"""A user's own backbone."""

import dataclasses
import subprocess
import sys

import flax.linen as nn
import jax
import numpy as np
import pytest

import hyperseg_jax as hs
from hyperseg_jax.config.options import TrainOptions
from hyperseg_jax.export.plan import probe_images
from hyperseg_jax.formats import orbax_model
from hyperseg_jax.formats.pretrained import normalisation, read_backbone
from hyperseg_jax.inference.profile import model_cost
from hyperseg_jax.models import backbones
from hyperseg_jax.models.variables import flatten, initial_variables, unflatten
from hyperseg_jax.training.losses import Loss
from hyperseg_jax.training.step import TrainStep, initial_state
from tests import small_models

IMAGES = probe_images(2, (64, 64))
WIDTHS = (4, 8, 8, 8, 8)


class Plain(nn.Module):
    strides: tuple = (2,) * 5
    activation: object = nn.relu

    @nn.compact
    def __call__(self, x, train):
        features = []
        for width, stride in zip(WIDTHS, self.strides, strict=False):
            x = nn.Conv(width, (3, 3), stride, bias_init=nn.initializers.constant(0.25))(x)
            x = nn.BatchNorm(not train, momentum=0.95, epsilon=0.1)(x)
            features.append(x := self.activation(nn.Dropout(0.1, deterministic=not train)(x)))
        return features


class OfOurLayers(nn.Module):
    between: object = None

    @nn.compact
    def __call__(self, x, train):
        features = [hs.ConvBN(4, 5, 2, "silu")(x)]
        features.append(hs.InvertedResidual(4, expansion=1)(hs.max_pool(features[0])))
        x = hs.InvertedResidual(8, 5, 2, "silu", 2, squeeze_excite=True)(features[1])
        features.append(self.between(x) if self.between else x)
        x = hs.ConvBN(8, 3, 2, "relu6")(features[2])
        features.append(hs.add_relu(x, hs.ConvBN(8, activation="none")(x)))
        x = hs.ConvBN(4, 1, 2)(features[3])
        return [*features, hs.concatenate(x, x)]


@pytest.fixture(autouse=True)
def registry():
    yield
    backbones.all_backbones().pop("mine", None)


def spec_of(module, **options):
    hs.register_backbone("mine", module, head_width=48, **options)
    return dataclasses.replace(small_models.TINY, backbone="mine")


def model_of(module):
    """No norm is the identity."""
    rng, spec = np.random.default_rng(0), spec_of(module)
    flat = flatten(initial_variables(spec, 0))
    flat |= {k: rng.uniform(0.5, 1.5, x.shape).astype("f") for k, x in flat.items() if x.ndim == 1}
    card = small_models.segmenter(size=(64, 64)).card
    card = dataclasses.replace(card, spec=spec, backbone_source=spec.encoder.source)
    return hs.Segmenter(card, unflatten(flat))


def mixed():
    return OfOurLayers(lambda x: nn.BatchNorm(True, epsilon=0.5)(x))


@pytest.mark.parametrize("module", [Plain, mixed])
def test_folding_changes_nothing(module):
    model = model_of(module)
    x = model.card.preprocessing.normalise(IMAGES)
    unfolded = jax.jit(hs.HyperSeg(model.spec).apply)(model.variables, x)
    np.testing.assert_allclose(model.logits(x), unfolded, 1e-4, 1e-4)
    kept = flatten(hs.fold(model.spec, model.variables)["batch_stats"])
    assert len(kept) == (10 if module is Plain else 2)


@pytest.mark.parametrize("kind", ["native", pytest.param("onnx", marks=pytest.mark.slow)])
def test_our_layers_export_to_every_runtime(kind, tmp_path):
    assert hs.export_model(model_of(OfOurLayers), kind, tmp_path / "model")


@pytest.mark.parametrize(
    ("module", "words"),
    [
        (Plain, r"the layer Conv .* backbone/body/Conv_0 \(test_registered.py, line \d+: x = nn"),
        (mixed, "the layer BatchNorm"),
        (OfOurLayers(lambda x: x + x), r"an operation .*x \+ x.*ConvBN.*stablehlo"),
    ],
)
def test_any_other_is_told_what_the_exports_lack(module, words, tmp_path):
    for kind in ("native", "onnx"):
        with pytest.raises(hs.HyperSegError, match=words):
            hs.export_model(model_of(module), kind, tmp_path / "model")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_int8_keeps_most_labels(tmp_path):
    model, pictures = model_of(OfOurLayers), list(probe_images(8, (64, 64)))
    hs.export_model(model, "native", tmp_path / "a.hsg", precision="int8", pictures=pictures)
    assert (
        hs.load(tmp_path / "a.hsg").predict(IMAGES[0]) == model.predict(IMAGES[0])
    ).mean() > 0.95


def test_its_own_initialisers_or_given_weights():
    made = initial_variables(spec := spec_of(Plain), 0)
    assert (made["params"]["backbone"]["body"]["Conv_0"]["bias"] == 0.25).all()
    assert read_backbone(spec, "imagenet") == ({}, {})
    given = {kind: jax.tree.map(lambda x: x + 1, made[kind]["backbone"]["body"]) for kind in made}
    read = read_backbone(spec_of(Plain, weights=lambda: given, mean=(0.5,) * 3), "imagenet")[0]
    assert (read["params"]["backbone"]["body"]["Conv_0"]["bias"] == 1.25).all()
    assert normalisation("mine") == {"mean": (0.5,) * 3}
    with pytest.raises(hs.HyperSegError, match="batch_stats/BatchNorm_0/mean is missing"):
        read_backbone(spec_of(Plain, weights={"params": given["params"]}), "imagenet")


class Unusual(nn.Module):
    axis_name: str = "batch"

    @nn.compact
    def __call__(self, x, mask=None, *, train=False):
        boxed = nn.with_partitioning(nn.initializers.lecun_normal(), (None,) * 4)
        x = nn.Conv(4, (3, 3), 2, kernel_init=boxed)(x)
        norm = nn.BatchNorm(not train, axis_name=self.axis_name, name="twice")
        x = nn.Dropout(0.1, deterministic=not train, rng_collection="path")(norm(x) + norm(0.1 * x))
        return [x, *(x := hs.ConvBN(8, 3, 2)(x.astype("f")) for _ in range(4))]


@pytest.mark.slow
def test_a_module_in_another_style_trains():
    model, options = model_of(Unusual), TrainOptions(precision="bfloat16")
    batch = {"images": IMAGES, "labels": np.zeros((2, 64, 64), np.int16)}
    step = jax.jit(TrainStep(model.card, options, Loss(), platform="cpu"))
    state, _ = step(initial_state(model.variables, options), batch | {"step": 0, "stop": False})
    old, new = (
        x["batch_stats"]["backbone"]["body"]["twice"]["var"]
        for x in (model.variables, state["variables"])
    )
    assert (new != old).all() and (new > 0.9 * old).all()


def test_plain_convolutions_are_counted():
    inputs, sides = (3, *WIDTHS), (32, 16, 8, 4, 2)
    body = sum(9 * a * b * side**2 for a, b, side in zip(inputs, WIDTHS, sides, strict=False))
    assert model_cost(spec_of(Plain), (64, 64))["backbone"].multiply_adds == body + 4 * 8 * 48


@pytest.mark.parametrize(
    ("module", "words"),
    [
        (Plain((2, 2, 2, 2, 1)), "at strides 2, 4, 8, 16, 16. It must return a list of five"),
        (Plain((2, 2, 2, 2)), "at strides 2, 4, 8, 16. It must"),
        (Plain(activation=lambda x: x.nothing), r"fails .*line \d+: .*x.nothing"),
        (Plain(activation=lambda x: nn.WeightNorm(nn.Dense(8))(x)), "without '/'"),
        (Plain(activation=lambda x: nn.BatchNorm(False)(x)), "change statistics only if"),
        (Plain(activation=lambda x: nn.Dense(8)(x.swapaxes(2, 3)).swapaxes(2, 3)), "of any size"),
        (nn.Dense(3), r"must take \(images, train\)"),
        (nn.Conv, "cannot make a flax.linen.Module.*features"),
        (dict, "it gives a dict"),
    ],
)
def test_a_faulty_module_is_named(module, words):
    with pytest.raises(hs.HyperSegError, match=words):
        spec_of(module)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("resnet18", {}, "one of ours"),
        ("a b", {}, "the name"),
        ("mine", {"std": (58,) * 3}, "0 to 1"),
    ],
)
def test_faulty_arguments(name, options, words):
    with pytest.raises(hs.HyperSegError, match=words):
        hs.register_backbone(name, Plain, **options)


def test_a_stored_model_has_a_name_and_no_code(tmp_path):
    model = model_of(Plain)
    orbax_model.write_model(tmp_path / "model", model.card, model.variables)
    x = model.card.preprocessing.normalise(IMAGES)
    before = np.asarray(hs.load(tmp_path / "model").logits(x))
    np.testing.assert_array_equal(before, model.logits(x))
    earlier = hs.load(tmp_path / "model")
    spec_of(Plain(activation=nn.tanh))  # An edit that changes no shape. The trace cache is on.
    np.testing.assert_array_equal(earlier.logits(x), before)
    assert np.abs(hs.load(tmp_path / "model").logits(x) - before).max() > 1e-3
    spec_of(OfOurLayers)
    with pytest.raises(hs.HyperSegError, match="(?s)as it is registered now.*missing"):
        hs.load(tmp_path / "model")
    del backbones.all_backbones()["mine"]
    with pytest.raises(hs.HyperSegError, match="'mine', which is not registered.*test_registered"):
        hs.load(tmp_path / "model")


@pytest.mark.slow
def test_statistics_without_an_axis_are_warmed_up_and_averaged_over_the_devices():
    model, options = model_of(Plain), TrainOptions(dropout=False, remat=True, precision="bfloat16")
    step = jax.vmap(TrainStep(model.card, options, Loss(), axis_name="d"), (None, 0), axis_name="d")
    images = np.stack([IMAGES, IMAGES // 3])
    batch = {"images": images, "labels": np.zeros(images.shape[:4], np.int16)}
    batch |= {"step": np.zeros(2, np.int32), "stop": np.zeros(2, bool)}
    state, _ = jax.jit(step)(initial_state(model.variables, options), batch)
    means = state["variables"]["batch_stats"]["backbone"]["body"]["BatchNorm_0"]["mean"]
    layer = {"params": model.variables["params"]["backbone"]["body"]["Conv_0"]}
    seen = nn.Conv(4, (3, 3), 2).apply(layer, model.card.preprocessing.normalise(images))
    np.testing.assert_array_equal(means[0], means[1])
    np.testing.assert_allclose(means[0], seen.mean((0, 1, 2, 3)), 0, 0.02)


def test_a_second_start_of_one_of_our_models_does_without_flax(tmp_path):
    model = small_models.segmenter()
    hs.export_model(model, "orbax", tmp_path / "model")
    code = (
        "import sys, numpy, hyperseg_jax as hs;"
        "hs.load(sys.argv[1]).predict(numpy.zeros((64, 128, 3), 'uint8'));"
        "print('flax' in sys.modules)"
    )
    command = [sys.executable, "-c", code, tmp_path / "model"]
    subprocess.check_output(command)
    assert subprocess.check_output(command, text=True) == "False\n"
