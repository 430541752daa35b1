"""A backbone of our layers. It folds, runs on the fast kernels, and exports to every runtime."""

import flax.linen as nn
import jax

import hyperseg_jax as hs


class TinyMobileNet(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> list[jax.Array]:
        features = [hs.ConvBN(8, size=3, stride=2)(x)]
        for width in (16, 24, 32, 48):
            x = hs.InvertedResidual(width, stride=2, expansion=4)(features[-1])
            features.append(hs.add_relu(x, hs.ConvBN(width, activation="none")(x)))
        return features


hs.register_backbone("tiny_mobilenet", TinyMobileNet, head_width=320)

if __name__ == "__main__":
    overrides = {"model.backbone": "tiny_mobilenet", "train.steps": 60}
    run = hs.train("demo", "runs/mobilenet", overrides=overrides)
    hs.export_model(run.model, "native", "mobilenet.hsg")
