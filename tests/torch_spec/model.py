"""The whole model, and the paper's five configurations."""

import itertools
import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import fuse_conv_bn_eval

from .ablations import OrdinaryBlock, ResNet
from .backbone import EfficientNet
from .blocks import InvertedResidual, PointwiseBlock
from .context import SplitHead, WideHead


@dataclass
class Config:
    """Lists run from m5 on. The last of `widths` is the class count."""

    family: str  # "v0_1": wide head, hidden halo. "unify": the last mapper is shared. Or "v1_0".
    backbone: str
    kernels: list
    widths: list
    groups: list
    signal: list
    ratios: tuple = (0.25,) * 5
    steps: int = 1
    slices_from_zero: bool = False  # The release's v1_0 does so; the paper does not.
    # The ablations.
    context: bool = True
    coordinates: bool = True
    dynamic: bool = True
    grid: int = 0
    mapper_bias: bool = False


# fmt: off
PRESETS = {
    "voc_l": Config("v0_1", "b3", [1, 1, 3, 3, 3, 3], [96, 34, 12, 8, 6, 21], [16] * 6,
                    [592, 272, 416, 96, 48, 112], steps=2),
    "cityscapes_m": Config("v1_0", "b1", [1, 1, 1, 3, 3], [64, 32, 16, 16, 19], [32, 16, 8, 16, 4],
                           [416, 224, 128, 192, 320], (1, 0.25, 0.25, 0.25, 0.25)),
    "cityscapes_s": Config("unify", "b1", [1, 1, 1, 3, 3], [32, 16, 8, 8, 19], [32, 16, 8, 16],
                           [576, 128, 64, 512], (1, 0.166, 0.2, 0.25, 0.4)),
    "camvid_s": Config("v1_0", "b1", [1, 1, 1, 3, 3], [64, 32, 16, 16, 12], [64, 32, 32, 16, 8],
                       [448, 256, 256, 192, 128]),
    "camvid_l": Config("v1_0", "b1", [1, 1, 1, 3, 3, 3], [64, 32, 16, 16, 16, 12],
                       [64, 32, 32, 16, 8, 8], [384, 192, 256, 192, 128, 128]),
}
# fmt: on


def up(x):
    return F.interpolate(x, scale_factor=2, mode="bilinear", align_corners=False)


def coordinates(like):
    n, _, h, w = like.shape
    xs, ys = (torch.linspace(-1, 1, size, dtype=like.dtype) for size in (w, h))
    return torch.stack(torch.meshgrid(xs, ys, indexing="xy")).expand(n, 2, h, w)


class HyperSeg(nn.Module):
    def __init__(self, config):
        super().__init__()
        self.config, early = config, config.family == "v0_1"
        backbone = ResNet if "net" in config.backbone else EfficientNet
        self.backbone = backbone(config.backbone, config.ratios)
        head = nn.Identity if not config.context else WideHead if early else SplitHead
        self.weight_mapper = head(self.backbone.head_width, config.steps)

        self.blocks, skips = [], [*reversed(self.backbone.skip_widths), 3]
        for i, (kernel, cout) in enumerate(zip(config.kernels, config.widths, strict=True)):
            cin = 2 * config.coordinates + skips[i] + (config.widths[i - 1] if i else 0)
            if not config.dynamic:
                self.blocks.append(OrdinaryBlock(cin, cout, kernel))
            elif kernel == 3:
                self.blocks.append(InvertedResidual(cin, cout, early))
            else:
                self.blocks.append(PointwiseBlock(cin, cout))

        sizes, last = [block.size for block in self.blocks], len(config.groups) - 1
        sizes = [*sizes[:last], sum(sizes[last:])]
        self.mappers = [
            nn.Conv2d(width, math.ceil(size / g) * g, 1, groups=g, bias=config.mapper_bias)
            for width, size, g in zip(config.signal, sizes, config.groups, strict=True)
        ]
        ends = config.signal if config.slices_from_zero else itertools.accumulate(config.signal)
        self.slices = [slice(end - w, end) for end, w in zip(ends, config.signal, strict=True)]
        self.register_as_in_checkpoints(config.family)

    def register_as_in_checkpoints(self, family):
        def register(key, module):
            *parents, name = key.split(".")
            owner = self
            for parent in parents:
                if not hasattr(owner, parent):
                    owner.add_module(parent, nn.Module())
                owner = getattr(owner, parent)
            owner.add_module(name, module)

        for i, block in enumerate(self.blocks):
            register(f"decoder.level_{'blocks.' if family == 'unify' else ''}{i}.0", block)
        for i, mapper in enumerate(self.mappers):
            slot = "0." if isinstance(self.blocks[i], PointwiseBlock) else ""
            keys = {
                "v0_1": f"weight_mapper.out_conv.conv_{i}",
                "v1_0": f"decoder.level_{i}.0.{slot}signal2weights",
                "unify": f"decoder.weight_blocks.{i}.signal2weights",
            }
            register(keys[family], mapper)

    def forward(self, image, dropout=True, stages=None):
        """NCHW logits. If `stages` is a dict, it receives the intermediate tensors."""
        skips, head = self.backbone(image, dropout and self.training)
        signal = self.weight_mapper(head)
        if self.config.grid:
            signal = F.adaptive_avg_pool2d(signal, self.config.grid)
        levels, x = [*reversed(skips), image], None
        for i, block in enumerate(self.blocks):
            if i < len(self.mappers):  # Otherwise the last mapper's output goes on.
                weights = self.mappers[i](signal[:, self.slices[i]])
                weights = weights.permute(0, 2, 3, 1).flatten(0, 2)
            position = [coordinates(levels[i])] if self.config.coordinates else []
            x = torch.cat([*position, levels[i], *([up(x)] if i else [])], 1)
            x, weights = (
                block(x, weights[:, : block.size], signal.shape[2:]),
                weights[:, block.size :],
            )
            if stages is not None:
                stages[f"m_{5 - i}"] = x
        if stages is not None:
            stages |= {f"skip_{i + 1}": skip for i, skip in enumerate(skips)}
            stages |= {"head": head, "signal": signal}
        return x if x.shape[2:] == image.shape[2:] else up(x)


def fold_batch_norms(model):
    """Fuses each ordinary convolution with the norm after it, as one would to deploy the model."""
    for parent in list(model.eval().modules()):
        for (name, conv), (norm_name, norm) in itertools.pairwise(list(parent.named_children())):
            if isinstance(conv, nn.Conv2d) and isinstance(norm, nn.BatchNorm2d):
                setattr(parent, name, fuse_conv_bn_eval(conv, norm))
                setattr(parent, norm_name, nn.Identity())
    return model
