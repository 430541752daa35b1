"""Dynamic patch-wise convolution, and the decoder blocks made of it.

Patches are a batch of small images, (N·rows·cols, C, h, w). Weights have one row a patch.
"""

import torch.nn.functional as F
from torch import nn


def to_patches(x, grid, halo=0):
    h, w = x.shape[2] // grid[0], x.shape[3] // grid[1]
    if halo:
        x = F.pad(x, (halo,) * 4, mode="reflect")
    x = x.unfold(2, h + 2 * halo, h).unfold(3, w + 2 * halo, w)
    return x.permute(0, 2, 3, 1, 4, 5).flatten(0, 2)


def from_patches(x, grid):
    _, c, h, w = x.shape
    x = x.reshape(-1, *grid, c, h, w).permute(0, 3, 1, 4, 2, 5)
    return x.reshape(-1, c, grid[0] * h, grid[1] * w)


def pointwise(x, weights):
    patches, c, h, w = x.shape
    return (weights.reshape(patches, -1, c) @ x.flatten(2)).reshape(patches, -1, h, w)


def depthwise(x, weights):
    patches, c, h, w = x.shape
    y = F.conv2d(x.reshape(1, -1, h, w), weights.reshape(-1, 1, 3, 3), groups=patches * c)
    return y.reshape(patches, c, h - 2, w - 2)


class PointwiseBlock(nn.Sequential):
    """Slot 0 stands for the convolution, which has no weights of its own."""

    def __init__(self, cin, cout):
        super().__init__(nn.Identity(), nn.BatchNorm2d(cout))
        self.size = cin * cout

    def forward(self, x, weights, grid):
        return F.relu(self[1](from_patches(pointwise(to_patches(x, grid), weights), grid)))


class InvertedResidual(nn.Module):
    def __init__(self, cin, cout, hidden_halo):
        super().__init__()
        hidden, self.hidden_halo = 2 * cin, hidden_halo
        self.sizes = [hidden * cin, hidden * 9, cout * hidden]
        self.size = sum(self.sizes)
        self.norms = [nn.BatchNorm2d(c) for c in (hidden, hidden, cout)]
        if hidden_halo:  # The two kinds store the same norms under different keys.
            self.conv = nn.ModuleList(nn.Sequential(nn.Identity(), n) for n in self.norms)
        else:
            self.bn1, self.bn2, self.bn3 = self.norms

    def forward(self, x, weights, grid):
        (pw1, dw, pw2), (bn1, bn2, bn3) = weights.split(self.sizes, 1), self.norms
        y = F.relu6(bn1(pointwise(to_patches(x, grid, halo=0 if self.hidden_halo else 1), pw1)))
        if self.hidden_halo:
            y = to_patches(from_patches(y, grid), grid, halo=1)
        y = F.relu6(bn2(depthwise(y, dw)))
        y = from_patches(bn3(pointwise(y, pw2)), grid)
        return x + y if x.shape == y.shape else y
