"""HyperSeg-S on Cityscapes, as in the paper."""

from ml_collections import ConfigDict

from hyperseg_jax.config.defaults import paper_config


def get_config() -> ConfigDict:
    config = paper_config("cityscapes_s")
    config.data.update(path="data/cityscapes", layout="cityscapes")
    config.augment.update(crop=(768, 768), scale=(0.375, 1.5), jitter=0.25)
    config.train.update(steps=90_000, batch_size=16, learning_rate=1e-3, power=0.9, eval_every=2000)
    config.eval.size = (768, 1536)
    return config
