"""The two context heads."""

import torch
import torch.nn.functional as F
from torch import nn


def conv(cin, cout, kernel=1, relu=True):
    layers = [nn.Conv2d(cin, cout, kernel, stride=kernel, bias=False), nn.BatchNorm2d(cout)]
    return nn.Sequential(*layers, nn.ReLU() if relu else nn.Identity())


def pool(x):
    return F.adaptive_avg_pool2d(x, 1).expand_as(x)


def up(x):
    return F.interpolate(x, scale_factor=2, mode="nearest")


class SplitHead(nn.Module):
    def __init__(self, width, steps):
        super().__init__()
        self.down_blocks = nn.ModuleList(conv(width // 2, width // 2, 2) for _ in range(steps))
        self.up_blocks = nn.ModuleList(conv(width, width // 2) for _ in range(steps))
        self.in_conv = conv(width, width // 2)

    def forward(self, x):
        levels = [self.in_conv(x)]
        for down in self.down_blocks:
            levels.append(down(levels[-1]))
        x = pool(levels[-1])
        for merge in reversed(self.up_blocks):
            x = up(merge(torch.cat([levels.pop(), x], 1)))
        return torch.cat([levels.pop(), x], 1)


class WideHead(nn.Module):
    def __init__(self, width, steps):
        super().__init__()
        self.steps = steps
        for i in range(steps):
            self.add_module(f"down_{i}", conv(width, width, 2))
            self.add_module(f"flat_{i}", conv(2 * width, width, relu=i > 0))

    def forward(self, x):
        levels = [x]
        for i in range(self.steps):
            levels.append(getattr(self, f"down_{i}")(levels[-1]))
        x = pool(levels.pop())
        for i in reversed(range(self.steps)):
            x = getattr(self, f"flat_{i}")(torch.cat([levels.pop(), up(x)], 1))
        return x
