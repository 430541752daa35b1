"""The ResNet and PSPNet backbones of the paper's ablation."""

import dataclasses
from typing import ClassVar

from hyperseg_jax.models.norm_kinds import PYTORCH_NORM, NormKind

PYRAMID_BINS = (1, 2, 3, 6)


@dataclasses.dataclass(frozen=True)
class ResNetSpec:
    """torchvision's ResNet, then pyramid pooling if `pyramid`, then a 1×1 layer to `head_width`."""

    depths: tuple[int, int, int, int]
    bottleneck: bool
    pyramid: bool
    head_width: int
    norm: ClassVar[NormKind] = PYTORCH_NORM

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
