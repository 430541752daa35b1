"""EfficientNet, with the layers that reduce F1..F5."""

import math

import torch.nn.functional as F
from torch import nn

# width, depth, nominal size, dropout
SCALES = {
    "b0": (1.0, 1.0, 224, 0.2),
    "b1": (1.0, 1.1, 240, 0.2),
    "b2": (1.1, 1.2, 260, 0.3),
    "b3": (1.2, 1.4, 300, 0.3),
    "tiny": (0.25, 0.25, 128, 0.1),
}
# repeats, kernel, stride, expansion, width
STAGES = [
    (1, 3, 1, 1, 16),
    (2, 3, 2, 6, 24),
    (2, 5, 2, 6, 40),
    (3, 3, 2, 6, 80),
    (3, 5, 1, 6, 112),
    (4, 5, 2, 6, 192),
    (1, 3, 1, 6, 320),
]


def norm(channels):
    return nn.BatchNorm2d(channels, eps=1e-3, momentum=0.01)


class FrozenSameConv(nn.Conv2d):
    """Pads as TensorFlow's SAME would for an input of `size`."""

    def __init__(self, cin, cout, kernel, stride, size, groups=1):
        total = (math.ceil(size / stride) - 1) * stride + kernel - size
        self.uneven = (total // 2, total - total // 2) * 2 if total % 2 else None
        padding = 0 if self.uneven else total // 2
        super().__init__(cin, cout, kernel, stride, padding, groups=groups, bias=False)

    def forward(self, x):
        return super().forward(F.pad(x, self.uneven) if self.uneven else x)


class MBConv(nn.Module):
    def __init__(self, cin, cout, kernel, stride, expansion, size, lite):
        super().__init__()
        hidden = cin * expansion
        self.act = F.relu6 if lite else F.silu
        self.expands, self.gated, self.stride = expansion != 1, not lite, stride
        self.residual = stride == 1 and cin == cout
        if self.expands:
            self._expand_conv, self._bn0 = nn.Conv2d(cin, hidden, 1, bias=False), norm(hidden)
        self._depthwise_conv = FrozenSameConv(hidden, hidden, kernel, stride, size, groups=hidden)
        self._bn1 = norm(hidden)
        if self.gated:
            self._se_reduce = nn.Conv2d(hidden, max(1, cin // 4), 1)
            self._se_expand = nn.Conv2d(max(1, cin // 4), hidden, 1)
        self._project_conv, self._bn2 = nn.Conv2d(hidden, cout, 1, bias=False), norm(cout)

    def forward(self, x, drop_rate):
        y = self.act(self._bn0(self._expand_conv(x))) if self.expands else x
        y = self.act(self._bn1(self._depthwise_conv(y)))
        if self.gated:
            pooled = F.adaptive_avg_pool2d(y, 1)
            y = y * self._se_expand(self.act(self._se_reduce(pooled))).sigmoid()
        y = self._bn2(self._project_conv(y))
        if self.residual and drop_rate:
            y = y * F.dropout(y.new_ones(len(y), 1, 1, 1), drop_rate)
        return x + y if self.residual else y


class EfficientNet(nn.Module):
    def __init__(self, name, ratios):
        super().__init__()
        lite = name.startswith("lite")
        width, depth, size, self.dropout = SCALES[name.replace("lite", "b")]
        self.act = F.relu6 if lite else F.silu

        def scaled(channels):
            rounded = max(8, int(channels * width + 4) // 8 * 8)
            return rounded if rounded >= 0.9 * channels * width else rounded + 8

        cin, self.head_width = (32, 1280) if lite else (scaled(32), scaled(1280))
        self._conv_stem, self._bn0 = FrozenSameConv(3, cin, 3, 2, size), norm(cin)
        self._blocks, widths, size = nn.ModuleList(), [], math.ceil(size / 2)
        for i, (repeats, kernel, stride, expansion, cout) in enumerate(STAGES):
            if stride == 2:
                widths.append(cin)
            repeats = repeats if lite and i in (0, 6) else math.ceil(repeats * depth)
            for step in [stride] + [1] * (repeats - 1):
                self._blocks.append(MBConv(cin, scaled(cout), kernel, step, expansion, size, lite))
                cin, size = scaled(cout), math.ceil(size / step)
        self.skip_widths = []
        for i, (channels, ratio) in enumerate(zip([*widths, cin], ratios, strict=True)):
            cout = round(channels * ratio)
            layers = [nn.Conv2d(channels, cout, 1, bias=False), norm(cout)] if ratio != 1 else []
            self.add_module(f"_feat_fc_{i}", nn.Sequential(*layers))
            self.skip_widths.append(cout)
        self._conv_head = nn.Conv2d(cin, self.head_width, 1, bias=False)
        self._bn1 = norm(self.head_width)

    def forward(self, x, dropout):
        x, features = self.act(self._bn0(self._conv_stem(x))), []
        for i, block in enumerate(self._blocks):
            if block.stride == 2:
                features.append(x)
            x = block(x, 0.2 * i / len(self._blocks) if dropout else 0)
        skips = [getattr(self, f"_feat_fc_{i}")(f) for i, f in enumerate([*features, x])]
        return skips, F.dropout(self.act(self._bn1(self._conv_head(x))), self.dropout, dropout)
