"""A small HyperSeg trained from scratch on generated scenes. It needs no files and no network."""

from ml_collections import ConfigDict

from hyperseg_jax.config.defaults import base_config


def get_config() -> ConfigDict:
    config = base_config()
    config.model.update(backbone="efficientnet-tiny", skip_ratios=(1.0, 1.0, 1.0, 0.5, 0.25))
    config.model.update(
        block_widths=(16, 16, 12, 12), mapper_groups=(8, 8, 8, 8, 8), mapper_bias=True
    )
    config.data.path = "scenes"
    config.augment.update(crop=(128, 128), scale=(1.0, 1.3))
    config.train.update(
        steps=400, batch_size=8, learning_rate=5e-3, beta1=0.9, loss="cross_entropy"
    )
    config.train.update(pretrained="none", balance=0.5, eval_every=200, checkpoint_every=200)
    config.eval.size = (128, 128)
    return config
