"""HyperSeg-L on PASCAL VOC 2012 with SBD, as in the paper."""

from ml_collections import ConfigDict

from hyperseg_jax.config.defaults import paper_config


def get_config() -> ConfigDict:
    config = paper_config("voc_l")
    config.data.update(path="data/voc", layout="voc", train_split="train_aug")
    config.augment.update(crop=(512, 512), random_crop=False, scale=(0.25, 0.9))
    config.augment.update(jitter=0.5, rotate=30.0)
    config.train.update(steps=100_000, batch_size=32, learning_rate=1e-4, power=3.0)
    config.train.update(loss="cross_entropy", eval_every=2000)
    config.eval.update(size=(512, 512), fit="pad")
    return config
