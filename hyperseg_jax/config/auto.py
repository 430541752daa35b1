"""Fills in the values that a config leaves open, from the data and the device."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from hyperseg_jax.config.loader import dotted, with_values
from hyperseg_jax.data.checking.report import Report
from hyperseg_jax.data.labels import label_set
from hyperseg_jax.data.options import RARE_LEFT_OPEN
from hyperseg_jax.data.readers.scenes import SCENES
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.inference.sizes import DEFAULT_WINDOW, WINDOWS_ABOVE
from hyperseg_jax.models.spec import ModelSpec

# The value with which a config leaves each key open.
OPEN: dict[str, Any] = {
    "model.num_classes": 0,
    "model.backbone": "auto",
    "augment.base_scale": 0.0,
    "augment.crop": (0, 0),
    "augment.rare": RARE_LEFT_OPEN,
    "eval.size": (0, 0),
    "train.batch_size": 0,
    "train.steps": 0,
}
_EPOCHS = 40
# The range of `Report.thickness`, in the network's pixels, that the thinnest class is scaled into.
_THINNEST, _THICK_ENOUGH = 4, 20
_SPECKS = 100  # A class with fewer pixels than this has no say.


def without_data(config: ConfigDict) -> ConfigDict:
    """`config`, for commands that read no data. A standard dataset implies its class count."""
    known = {"voc": label_set.VOC, "cityscapes": label_set.CITYSCAPES}
    known |= {"camvid": label_set.CAMVID, "scenes": SCENES}
    if labels := known.get(config.data.layout) or known.get(config.data.path):
        config.model.num_classes = config.model.num_classes or len(labels.names)
    values = dotted(config.to_dict())
    if unset := [key for key in OPEN if key != "augment.rare" and values[key] == OPEN[key]]:
        raise HyperSegError(
            f"This config chooses {', '.join(unset)} from the data. Set each with "
            "--config.KEY=VALUE, or give a trained --model or its run's config.json."
        )
    return config


def choose(
    config: Mapping[str, Any], report: Report, platform: str, devices: int
) -> dict[str, Any]:
    """A value for each open key of a dotted config. `docs/training.md` states the rules."""
    on_cpu = platform == "cpu"
    values, chosen = dict(config), {}

    def settle(key: str, value: Any) -> Any:
        if values.get(key) == OPEN[key]:
            values[key] = chosen[key] = value
        return values.get(key)

    settle("model.num_classes", len(report.classes))
    settle("model.backbone", "efficientnet-lite0" if on_cpu else "efficientnet-b1")
    model = {k.removeprefix("model."): v for k, v in values.items() if k.startswith("model.")}
    stride = ModelSpec(**model).stride

    def sides(size: tuple[float, ...]) -> tuple[int, ...]:
        return tuple(max(1, round(side / stride)) * stride for side in size)

    largest_area, largest_crop = (768 * 768, 256) if on_cpu else (1024 * 2048, 512)
    scale = settle("augment.base_scale", _scale(report, largest_area, largest_crop))
    size = tuple(side * scale for side in report.median_size)
    settle("eval.size", sides(DEFAULT_WINDOW if math.prod(size) > WINDOWS_ABOVE else size))
    crop = settle("augment.crop", sides(tuple(min(side, largest_crop) for side in size)))
    crops_per_picture = max(1.0, math.prod(size) / max(1, math.prod(crop)))
    rarest = min((each.share for each in _classes(report)), default=1.0)
    settle("augment.rare", 0.5 if crops_per_picture > 8 and rarest < 0.002 else 0.0)

    unit = devices * max(1, values["train.accumulate"])
    batch = settle("train.batch_size", math.ceil((8 if on_cpu else 16) / unit) * unit)
    fewest, most = (500, 3000) if on_cpu else (2000, 40_000)
    fewest *= 2 if values.get("teacher.unlabelled") else 1
    steps = int(round(_EPOCHS * report.pairs * crops_per_picture / batch, -2))
    settle("train.steps", min(max(steps, fewest), most))
    return chosen


def with_chosen(config: ConfigDict, chosen: Mapping[str, Any]) -> ConfigDict:
    """A copy of `config` with what `choose` gave. An open key that follows another goes on so."""
    values = dict(chosen)
    for key in chosen:
        others = {other: value for other, value in values.items() if other != key}
        if with_values(config, others)[key] != config[key]:
            values = others
    return with_values(config, values)


def _scale(report: Report, largest_area: int, largest_crop: int) -> float:
    """Large pictures shrink unless a class would vanish; thick regions, until a crop shows all."""
    scale = math.sqrt(largest_area / math.prod(report.median_size))
    if thinnest := min((each.thickness for each in _classes(report)), default=0):
        whole_in_a_crop = largest_crop / min(report.median_size)
        scale = min(scale, max(_THICK_ENOUGH / thinnest, whole_in_a_crop))
        scale = max(scale, _THINNEST / thinnest)
    return min(1.0, max(0.01, round(scale, 2)))


class _Class(NamedTuple):
    name: str
    share: float
    thickness: float


def _classes(report: Report) -> list[_Class]:
    """The classes that have a say, each with its share of the training pixels."""
    total = sum(report.train_class_pixels)
    facts = zip(report.classes, report.train_class_pixels, report.thickness, strict=False)
    return [_Class(name, n / total, thick) for name, n, thick in facts if n >= _SPECKS and thick]


def vanishing_classes(report: Report, scale: float) -> list[str]:
    """The classes that `scale` shrinks to lines of under 3 pixels, or discs of under 6."""
    return [each.name for each in _classes(report) if scale < 1 and each.thickness * scale < 1.5]
