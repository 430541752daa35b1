"""The backbones that a model can have, by name."""

from hyperseg_jax.models.backbones.efficientnet import EfficientNetSpec
from hyperseg_jax.models.backbones.resnet import ResNetSpec

BACKBONES: dict[str, EfficientNetSpec | ResNetSpec] = {
    "efficientnet-b0": EfficientNetSpec(1.0, 1.0, 224, 0.2),
    "efficientnet-b1": EfficientNetSpec(1.0, 1.1, 240, 0.2),
    "efficientnet-b2": EfficientNetSpec(1.1, 1.2, 260, 0.3),
    "efficientnet-b3": EfficientNetSpec(1.2, 1.4, 300, 0.3),
    "efficientnet-lite0": EfficientNetSpec(1.0, 1.0, 224, 0.2, lite=True),
    "efficientnet-lite1": EfficientNetSpec(1.0, 1.1, 240, 0.2, lite=True),
    "efficientnet-lite2": EfficientNetSpec(1.1, 1.2, 260, 0.3, lite=True),
    # Not a published network: one narrow block a stage, for the demo and for tests.
    "efficientnet-tiny": EfficientNetSpec(0.25, 0.25, 128, 0.1),
    "resnet18": ResNetSpec((2, 2, 2, 2), bottleneck=False, pyramid=False, head_width=1280),
    "pspnet18": ResNetSpec((2, 2, 2, 2), bottleneck=False, pyramid=True, head_width=1280),
    "pspnet50": ResNetSpec((3, 4, 6, 3), bottleneck=True, pyramid=True, head_width=2048),
}
