import dataclasses
import types

import pytest

from hyperseg_jax import PRESETS, HyperSegError
from hyperseg_jax.config.auto import choose, vanishing_classes, with_chosen, without_data
from hyperseg_jax.config.loader import dotted, load_config, preset_names
from hyperseg_jax.config.options import Recipe

# batch, steps, rate, power, loss, scale, crop, jitter, eval size
RECIPES = {
    "voc_l": (32, 100_000, 1e-4, 3, "cross_entropy", (0.25, 0.9), (512, 512), 0.5, (512, 512)),
    "cityscapes_m": (16, 90_000, 1e-3, 0.9, "bootstrapped", (0.25, 2), (512, 1024), 0, (512, 1024)),
    "cityscapes_s": (
        16,
        90_000,
        1e-3,
        0.9,
        "bootstrapped",
        (0.375, 1.5),
        (768, 768),
        0.25,
        (768, 1536),
    ),
    "camvid_s": (16, 15_000, 1e-3, 2, "bootstrapped", (0.5, 2), (576, 576), 0, (576, 768)),
    "camvid_l": (16, 15_000, 1e-3, 2, "bootstrapped", (0.75, 2), (768, 768), 0, (768, 1024)),
    "camvid_cpu": (8, 1000, 1e-3, 0.9, "bootstrapped", (0.75, 1.5), (256, 256), 0, (384, 512)),
}


def recipe_of(name):
    return Recipe.from_dict(without_data(load_config(name)).to_dict())


@pytest.mark.parametrize("name", RECIPES)
def test_the_recipes_stay_as_published(name):
    recipe = recipe_of(name)
    t, a = recipe.train, recipe.augment
    got = (
        t.batch_size,
        t.steps,
        t.learning_rate,
        t.power,
        t.loss,
        a.scale,
        a.crop,
        a.jitter,
        recipe.eval.size,
    )
    assert got == RECIPES[name]
    assert (t.beta1, t.beta2, t.pretrained, t.dropout, t.backbone_rate) == (
        0.5,
        0.999,
        "imagenet",
        True,
        1,
    )
    assert not any([t.weight_decay, t.warmup_steps, t.average, t.balance, t.dice, t.reestimate])
    assert t.warm_statistics == (name not in PRESETS)
    if name in PRESETS:
        assert (
            dataclasses.replace(recipe.model, num_classes=PRESETS[name].num_classes)
            == PRESETS[name]
        )


@pytest.mark.parametrize("name", sorted(set(preset_names()) - {"custom"}))
def test_every_preset_is_complete(name):
    assert recipe_of(name).model.num_classes > 1


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("eval.size", "(64, 128)", (64, 128)),
        ("eval.size", "64x128", (64, 128)),
        ("augment.scale", "[1,2.5]", (1.0, 2.5)),
        ("model.signal_widths", "()", ()),
        ("train.steps", "1e3", 1000),
        ("train.learning_rate", "1", 1.0),
        ("train.remat", "True", True),
        ("data.path", "12", "12"),
    ],
)
def test_overrides_take_their_keys_type(key, text, value):
    got = dotted(load_config("demo", {key: text}).to_dict())[key]
    assert (got, type(got)) == (value, type(value))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("config.train.stpes = 3", "(?s)mine.py, line 4.*steps"),
        ("config = 3", "ConfigDict"),
        ("config.seed = (", "mine.py"),
    ],
)
def test_a_mistake_in_a_config_file(line, message, tmp_path):
    head = "from hyperseg_jax.config.loader import load_config\ndef get_config():\n"
    (tmp_path / "mine.py").write_text(
        f"{head}  config = load_config('demo')\n  {line}\n  return config\n"
    )
    with pytest.raises(HyperSegError, match=message):
        load_config(str(tmp_path / "mine.py"))


@pytest.mark.parametrize(
    ("size", "platform", "devices", "want"),
    [
        ((360, 480), "cpu", 1, ("efficientnet-lite0", 1.0, (256, 256), 8)),
        ((20, 30), "cpu", 1, ("efficientnet-lite0", 1.0, (32, 32), 8)),
        ((3000, 4000), "gpu", 3, ("efficientnet-b1", 0.42, (512, 512), 18)),
    ],
)
def test_custom_suits_the_data_and_the_device(size, platform, devices, want):
    report = types.SimpleNamespace(classes="abc", median_size=size, pairs=100)
    report.train_class_pixels, report.thickness = (10**6,) * 3, (12,) * 3
    config = dotted(load_config("custom", {"train.steps": 77}).to_dict())
    chosen = choose(config, report, platform, devices)
    keys = "model.backbone", "augment.base_scale", "augment.crop", "train.batch_size"
    assert tuple(chosen[key] for key in keys) == want and "train.steps" not in chosen


@pytest.mark.parametrize("getter", ["get_ref", "get_oneway_ref"])
def test_references_follow_the_values_chosen_from_the_data(getter):
    config = load_config("custom")
    config.train.eval_every = config.train.get_ref("steps") // 2
    config.eval.size = getattr(config.augment, getter)("crop")
    chosen = {"eval.size": (384, 512), "augment.crop": (256, 256), "train.steps": 500}
    config = with_chosen(config, chosen)
    assert config.train.eval_every == 250 and config.eval.size == config.augment.crop == (256, 256)


def test_custom_needs_no_more_keys_filled_in_than_it_did_in_release_0_1_0():
    keys = {"model.backbone": "efficientnet-b0", "model.num_classes": 2, "eval.size": "64x64"}
    keys |= {"augment.crop": "64x64", "augment.base_scale": 1}
    config = load_config("custom", keys | {"train.steps": 1, "train.batch_size": 1})
    assert Recipe.from_dict(without_data(config).to_dict()).augment.rare == 0


@pytest.mark.parametrize(
    ("size", "pixels", "thickness", "scale", "rare"),
    [
        ((640, 640), 10**8, 53, 0.4, 0),  # Thick regions shrink until a crop shows the picture.
        ((640, 640), 10**8, 25, 0.8, 0),
        ((360, 480), 10**5, 2, 1.0, 0),
        ((3000, 4000), 10**8, 50, 0.22, 0),
        ((3000, 4000), 10**8, 8, 0.5, 0),
        ((3000, 4000), 10**5, 3, 1.0, 0.5),  # Tiny objects in large pictures.
        ((3000, 4000), 50, 1, 0.08, 0),  # A speck.
    ],
)
def test_custom_suits_the_labelled_regions(size, pixels, thickness, scale, rare):
    report = types.SimpleNamespace(classes="ab", median_size=size, pairs=100)
    report.train_class_pixels, report.thickness = (10**9, pixels), (240, thickness)
    chosen = choose(dotted(load_config("custom").to_dict()), report, "cpu", 1)
    assert chosen["augment.base_scale"] == pytest.approx(scale, abs=0.011)
    assert chosen["augment.rare"] == rare and max(chosen["eval.size"]) <= 2048
    assert not vanishing_classes(report, chosen["augment.base_scale"])
    assert vanishing_classes(report, 0.2) == (["b"] if thickness in (2, 3) else [])
