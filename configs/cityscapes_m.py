"""HyperSeg-M on Cityscapes, as in the paper."""

from ml_collections import ConfigDict

from hyperseg_jax.config.defaults import paper_config


def get_config() -> ConfigDict:
    config = paper_config("cityscapes_m")
    config.data.update(path="data/cityscapes", layout="cityscapes")
    config.augment.update(crop=(512, 1024), scale=(0.25, 2.0))
    config.train.update(steps=90_000, batch_size=16, learning_rate=1e-3, power=0.9, eval_every=2000)
    config.eval.size = (512, 1024)
    return config
