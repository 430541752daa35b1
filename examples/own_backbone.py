"""A small ResNet in plain Flax as the backbone. Run this file, or give it to any command:

hyperseg-jax predict --import=examples/own_backbone.py --model=runs/resnet --output=out IMAGE
"""

import functools

import flax.linen as nn
import jax

import hyperseg_jax as hs


class TinyResNet(nn.Module):
    widths: tuple[int, ...] = (8, 16, 24, 32, 48)
    axis_name: str | None = None  # Training sets it, so that all devices share their statistics.

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> list[jax.Array]:
        """Gives the features at strides 2, 4, 8, 16 and 32."""
        conv = functools.partial(nn.Conv, kernel_size=(3, 3), use_bias=False)
        norm = functools.partial(nn.BatchNorm, not train, axis_name=self.axis_name)
        features = []
        for width in self.widths:
            x = nn.relu(norm()(conv(width, strides=2)(x)))
            x = nn.relu(x + norm()(conv(width)(x)))
            features.append(x)
        return features


hs.register_backbone("tiny_resnet", TinyResNet, head_width=320)

if __name__ == "__main__":
    hs.train("demo", "runs/resnet", overrides={"model.backbone": "tiny_resnet", "train.steps": 60})
    hs.export_model(hs.load("runs/resnet"), "stablehlo", "resnet.stablehlo")
