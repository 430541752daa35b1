"""HyperSeg-S with a Lite0 backbone on CamVid at 360×480: a real run that suits a CPU."""

from ml_collections import ConfigDict

from hyperseg_jax.config.defaults import base_config


def get_config() -> ConfigDict:
    config = base_config("camvid_s")
    config.model.backbone = "efficientnet-lite0"
    config.data.update(path="data/camvid", layout="camvid")
    config.augment.update(crop=(256, 256), scale=(0.75, 1.5), scale_probability=1.0)
    config.train.update(steps=1000, batch_size=8, learning_rate=1e-3, power=0.9)
    config.train.update(eval_every=250, checkpoint_every=250)
    config.eval.size = (384, 512)
    return config
