"""The ResNet and PSPNet backbones of the paper's ablation."""

import dataclasses
from collections.abc import Collection, Iterator, Sequence

import flax.linen as nn
from jaxtyping import Array, Float

from hyperseg_jax.models.backbones import Backbone, ImageNetWeights, TorchLayer
from hyperseg_jax.models.layers import ConvBN, Mode, in_mode
from hyperseg_jax.ops.pooling import add_relu, concatenate, max_pool, pool_to_bins, resize_like

PYRAMID_BINS = (1, 2, 3, 6)


@dataclasses.dataclass(frozen=True)
class ResNetSpec(Backbone):
    """torchvision's ResNet, then pyramid pooling if `pyramid`, then a 1×1 layer to `head_width`."""

    depths: tuple[int, int, int, int]
    bottleneck: bool
    pyramid: bool
    head_width: int
    imagenet: ImageNetWeights = dataclasses.field(default=ImageNetWeights(), compare=False)

    @property
    def feature_widths(self) -> tuple[int, ...]:
        """F1 is the stem's output, and F2 to F5 are those of the four stages."""
        return 64, *((256 if self.bottleneck else 64) << stage for stage in range(4))

    def block_layers(self, stage: int, index: int) -> list[tuple[int, int, int]]:
        """The width, size and stride of each convolution in a block. Stages count from 1."""
        width, stride = self.feature_widths[stage], 2 if stage > 1 and index == 0 else 1
        if self.bottleneck:
            return [(width // 4, 1, 1), (width // 4, 3, stride), (width, 1, 1)]
        return [(width, 3, stride), (width, 3, 1)]

    def module(self, with_head: bool, mode: Mode, name: str) -> "ResNet":
        return ResNet(self, with_head, mode, name=name)

    def torch_layers(self) -> Iterator[TorchLayer]:
        """The layers that torchvision lacks have the names of our PyTorch specification."""
        yield from self.classifier_layers(())
        yield TorchLayer("head", "head.0", "head.1")
        for i, bins in enumerate(PYRAMID_BINS):
            yield TorchLayer(f"pyramid_{bins}", f"pyramid.{i}.0", f"pyramid.{i}.1")

    def classifier_layers(self, keys: Collection[str]) -> Iterator[TorchLayer]:
        """The names of torchvision and timm."""
        yield TorchLayer("stem", "conv1", "bn1")
        for stage, depth in enumerate(self.depths, 1):
            for i in range(depth):
                ours, block = f"block_{stage}_{i}", f"layer{stage}.{i}"
                yield TorchLayer(f"{ours}/shortcut", *(f"{block}.downsample.{k}" for k in (0, 1)))
                for k in (1, 2, 3):
                    yield TorchLayer(f"{ours}/conv_{k}", f"{block}.conv{k}", f"{block}.bn{k}")


class ResidualBlock(nn.Module):
    """`layers` holds the width, size and stride of each convolution."""

    layers: Sequence[tuple[int, int, int]]
    mode: Mode = Mode()

    @nn.compact
    def __call__(self, x: Array) -> Array:
        with in_mode(self.mode):
            y = x
            for i, layer in enumerate(self.layers, 1):
                y = ConvBN(*layer, "relu" if i < len(self.layers) else "none", name=f"conv_{i}")(y)
            if y.shape != x.shape:
                stride = max(stride for *_, stride in self.layers)
                x = ConvBN(y.shape[-1], 1, stride, "none", name="shortcut")(x)
        return add_relu(x, y)


class ResNet(nn.Module):
    """Maps an image to F1..F5, and to the head's output at stride 32 if `with_head`."""

    spec: ResNetSpec
    with_head: bool = True
    mode: Mode = Mode()

    @nn.compact
    def __call__(self, x: Float[Array, "n h w 3"]) -> tuple[list[Array], Array | None]:
        with in_mode(self.mode):
            features = [ConvBN(64, 7, 2, name="stem")(x)]
            x = max_pool(features[0])
            block_type = nn.remat(ResidualBlock) if self.mode.remat else ResidualBlock
            for stage, depth in enumerate(self.spec.depths, 1):
                for i in range(depth):
                    layers = tuple(self.spec.block_layers(stage, i))
                    x = block_type(layers, self.mode, name=f"block_{stage}_{i}")(x)
                features.append(x)
            if not self.with_head:
                return features, None
            parts, width = [x], x.shape[-1] // len(PYRAMID_BINS)
            for bins in PYRAMID_BINS if self.spec.pyramid else ():
                pooled = ConvBN(width, name=f"pyramid_{bins}")(pool_to_bins(x, bins))
                parts.append(resize_like(pooled, x))
            return features, ConvBN(self.spec.head_width, name="head")(concatenate(*parts))


_RESNET_18, _RESNET_50 = (
    ImageNetWeights(repository=f"timm/{name}.a1_in1k", timm_name=name)
    for name in ("resnet18", "resnet50")
)
FAMILY = {
    "resnet18": ResNetSpec((2, 2, 2, 2), False, False, head_width=1280, imagenet=_RESNET_18),
    "pspnet18": ResNetSpec((2, 2, 2, 2), False, True, head_width=1280, imagenet=_RESNET_18),
    "pspnet50": ResNetSpec((3, 4, 6, 3), True, True, head_width=2048, imagenet=_RESNET_50),
}
