"""The config that every config file starts from."""

import dataclasses

from ml_collections import ConfigDict

from hyperseg_jax.config.options import SECTIONS
from hyperseg_jax.data.options import FIRST_READING
from hyperseg_jax.models.spec import PRESETS

# How a run behaved before the key existed, where that is not its default.
BEFORE_THE_KEY = {"train.warm_statistics": False, "data.reading_version": FIRST_READING}


def base_config(model: str = "camvid_s") -> ConfigDict:
    """Every key at its default, with the `model` section of one of `PRESETS`.

    `model.num_classes` is 0, which takes the count from the data.
    """
    sections = {name: kind() for name, kind in SECTIONS.items() if name != "model"}
    sections["model"] = PRESETS[model]
    config = ConfigDict({"seed": 0} | {k: dataclasses.asdict(v) for k, v in sections.items()})
    config.model.num_classes = 0
    return config.lock()


def paper_config(model: str) -> ConfigDict:
    """`base_config`, less the defaults in which we depart from the authors' training."""
    config = base_config(model)
    config.train.warm_statistics = False
    return config


def tune_for_short_runs(config: ConfigDict) -> ConfigDict:
    """Departs from the paper where that pays in a few thousand steps. See `docs/results.md`.

    These were also tried, without gain, in runs of up to 1,000 steps and mostly with one seed:
    colour jitter, mosaics, pasting rare classes, stronger scaling, tall crops, crops near the
    edges, a higher rate for the batch norms, dropping the last batch norm or starting it at the
    class prior, a smaller `teacher.true_share`, undoing the class weights, and fitting class
    biases.
    """
    config.model.update(context="none", mapper_bias=True, skip_ratios=(1.0, 0.5, 0.5, 0.25, 0.25))
    config.train.update(learning_rate=3e-3, loss="cross_entropy", balance=0.3)
    return config
