"""HyperSeg-S on CamVid, as in the paper: trained on train and val, scored on test."""

from ml_collections import ConfigDict

from hyperseg_jax.config.defaults import paper_config


def get_config() -> ConfigDict:
    config = paper_config("camvid_s")
    config.data.update(
        path="data/camvid", layout="camvid", train_split="train+val", val_split="test"
    )
    config.augment.update(crop=(576, 576), scale=(0.5, 2.0))
    config.train.update(steps=15_000, batch_size=16, learning_rate=1e-3, power=2.0)
    config.eval.size = (576, 768)
    return config
