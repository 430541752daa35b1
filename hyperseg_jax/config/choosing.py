"""Fills in the values that a config leaves open, from the data and the device."""

import math
from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

from hyperseg_jax.config.loading import dotted
from hyperseg_jax.data.labels import standard
from hyperseg_jax.data.readers.scenes import SCENES
from hyperseg_jax.data.report import Report
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.models.spec import ModelSpec

# The value with which a config leaves each key open.
OPEN: dict[str, Any] = {
    "model.num_classes": 0,
    "model.backbone": "auto",
    "augment.base_scale": 0.0,
    "augment.crop": (0, 0),
    "eval.size": (0, 0),
    "train.batch_size": 0,
    "train.steps": 0,
}
_EPOCHS = 40


def without_data(config: ConfigDict) -> ConfigDict:
    """`config`, for commands that read no data. A standard dataset implies its class count."""
    known = {"voc": standard.VOC, "cityscapes": standard.CITYSCAPES}
    known |= {"camvid": standard.CAMVID, "scenes": SCENES}
    if labels := known.get(config.data.layout) or known.get(config.data.path):
        config.model.num_classes = config.model.num_classes or len(labels.names)
    values = dotted(config.to_dict())
    if unset := [key for key in OPEN if values[key] == OPEN[key]]:
        raise HyperSegError(
            f"This config chooses {', '.join(unset)} from the data. Set each with "
            "--config.KEY=VALUE, or give a trained --model or its run's config.json."
        )
    return config


def choose(
    config: Mapping[str, Any], report: Report, platform: str, devices: int
) -> dict[str, Any]:
    """A value for each open key of a dotted config. `docs/own-data.md` states the rules."""
    on_cpu = platform == "cpu"
    values, chosen = dict(config), {}

    def settle(key: str, value: Any) -> Any:
        if values[key] == OPEN[key]:
            values[key] = chosen[key] = value
        return values[key]

    settle("model.num_classes", len(report.classes))
    settle("model.backbone", "efficientnet-lite0" if on_cpu else "efficientnet-b1")
    model = {k.removeprefix("model."): v for k, v in values.items() if k.startswith("model.")}
    stride = ModelSpec(**model).stride

    def sides(size: tuple[float, ...]) -> tuple[int, ...]:
        return tuple(max(1, round(side / stride)) * stride for side in size)

    largest_area, largest_crop = (768 * 768, 256) if on_cpu else (1024 * 2048, 512)
    shrink = min(1.0, math.sqrt(largest_area / math.prod(report.median_size)))
    scale = settle("augment.base_scale", max(0.01, round(shrink, 2)))
    size = tuple(side * scale for side in report.median_size)
    settle("eval.size", sides(size))
    crop = settle("augment.crop", sides(tuple(min(side, largest_crop) for side in size)))

    unit = devices * max(1, values["train.accumulate"])
    batch = settle("train.batch_size", math.ceil((8 if on_cpu else 16) / unit) * unit)
    crops_per_epoch = report.pairs * max(1.0, math.prod(size) / max(1, math.prod(crop)))
    fewest, most = (500, 3000) if on_cpu else (2000, 40_000)
    steps = int(round(_EPOCHS * crops_per_epoch / batch, -2))
    settle("train.steps", min(max(steps, fewest), most))
    return chosen
