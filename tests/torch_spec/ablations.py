"""The paper's other backbones, and its decoder "w/o DPWConv"."""

import torch
import torch.nn.functional as F
from torch import nn


def conv_norm(cin, cout, kernel=1, stride=1, **options):
    conv = nn.Conv2d(cin, cout, kernel, stride, kernel // 2, bias=False, **options)
    return nn.Sequential(conv, nn.BatchNorm2d(cout))


class OrdinaryBlock(nn.ModuleList):
    """A decoder block with weights of its own. It ignores the generated ones."""

    def __init__(self, cin, cout, kernel):
        if kernel == 1:
            super().__init__([conv_norm(cin, cout)])
        else:
            dw = conv_norm(2 * cin, 2 * cin, 3, groups=2 * cin, padding_mode="reflect")
            super().__init__([conv_norm(cin, 2 * cin), dw, conv_norm(2 * cin, cout)])
        self.kernel = kernel
        self.size = sum(layer[0].weight.numel() for layer in self)

    def forward(self, x, weights, grid):
        if self.kernel == 1:
            return F.relu(self[0](x))
        y = self[2](F.relu6(self[1](F.relu6(self[0](x)))))
        return x + y if x.shape == y.shape else y


class ResidualBlock(nn.Module):
    """With torchvision's names."""

    def __init__(self, cin, cout, stride, bottleneck):
        super().__init__()
        thin = cout // 4
        layers = [(cin, cout, 3, stride), (cout, cout, 3)]
        if bottleneck:
            layers = [(cin, thin), (thin, thin, 3, stride), (thin, cout)]
        self.layers = [conv_norm(*layer) for layer in layers]
        for i, (conv, norm) in enumerate(self.layers, 1):
            self.add_module(f"conv{i}", conv)
            self.add_module(f"bn{i}", norm)
        self.downsample = conv_norm(cin, cout, 1, stride) if cin != cout else nn.Identity()

    def forward(self, x):
        y = self.layers[0](x)
        for layer in self.layers[1:]:
            y = layer(F.relu(y))
        return F.relu(y + self.downsample(x))


class ResNet(nn.Module):
    def __init__(self, name, ratios):
        super().__init__()
        deep, widths = name.endswith("50"), [64]
        self.conv1, self.bn1 = conv_norm(3, 64, 7, 2)
        for i, depth in enumerate([3, 4, 6, 3] if deep else [2, 2, 2, 2]):
            cout = (256 if deep else 64) * 2**i
            blocks = [ResidualBlock(widths[-1], cout, 2 if i else 1, deep)]
            blocks += [ResidualBlock(cout, cout, 1, deep) for _ in range(depth - 1)]
            self.add_module(f"layer{i + 1}", nn.Sequential(*blocks))
            widths.append(cout)
        self.bins = (1, 2, 3, 6) if name.startswith("psp") else ()
        self.pyramid = nn.ModuleList(conv_norm(cout, cout // 4) for _ in self.bins)
        self.head_width = 2048 if deep else 1280
        self.head = conv_norm(2 * cout if self.bins else cout, self.head_width)
        self.skip_widths = [round(w * ratio) for w, ratio in zip(widths, ratios, strict=True)]
        for i, pair in enumerate(zip(widths, self.skip_widths, strict=True)):
            self.add_module(f"_feat_fc_{i}", conv_norm(*pair) if ratios[i] != 1 else nn.Identity())

    def forward(self, x, dropout):
        features = [F.relu(self.bn1(self.conv1(x)))]
        x = F.max_pool2d(features[0], 3, 2, 1)
        for stage in (self.layer1, self.layer2, self.layer3, self.layer4):
            features.append(x := stage(x))
        parts = [x]
        for bins, layer in zip(self.bins, self.pyramid, strict=True):
            pooled = F.relu(layer(F.adaptive_avg_pool2d(x, bins)))
            parts.append(F.interpolate(pooled, x.shape[2:], mode="bilinear"))
        skips = [getattr(self, f"_feat_fc_{i}")(f) for i, f in enumerate(features)]
        return skips, F.relu(self.head(torch.cat(parts, 1)))
