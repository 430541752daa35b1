"""The data and the budget of `camvid_cpu`, with the model and the optimiser tuned for them."""

from ml_collections import ConfigDict

from hyperseg_jax.config.defaults import tune_for_short_runs
from hyperseg_jax.config.loader import load_config


def get_config() -> ConfigDict:
    return tune_for_short_runs(load_config("camvid_cpu"))
