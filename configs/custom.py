"""For your own data: `--config=custom --data=DIR`. 0, -1 and "auto" are chosen from the data."""

from ml_collections import ConfigDict

from hyperseg_jax.config.defaults import base_config, tune_for_short_runs


def get_config() -> ConfigDict:
    config = tune_for_short_runs(base_config())
    config.model.backbone = "auto"
    config.augment.update(crop=(0, 0), base_scale=0.0, scale=(0.75, 1.5), scale_probability=1.0)
    config.augment.rare = -1.0
    config.train.update(steps=0, batch_size=0, eval_every=250, checkpoint_every=250)
    config.train.update(beta1=0.9, beta2=0.95, warmup_steps=20, dropout=False)
    config.eval.update(size=(0, 0), fit="native")
    return config
