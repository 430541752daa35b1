"""The config that every config file starts from."""

import dataclasses

from ml_collections import ConfigDict

from hyperseg_jax.config.options import SECTIONS
from hyperseg_jax.models.spec import PRESETS


def base_config(model: str = "camvid_s") -> ConfigDict:
    """Every key at its default, with the `model` section of one of `PRESETS`.

    `model.num_classes` is 0, which takes the count from the data.
    """
    sections = {name: kind() for name, kind in SECTIONS.items() if name != "model"}
    sections["model"] = PRESETS[model]
    config = ConfigDict({"seed": 0} | {k: dataclasses.asdict(v) for k, v in sections.items()})
    config.model.num_classes = 0
    return config.lock()
