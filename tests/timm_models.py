"""timm's own modules, to check ours against. Install it with `pip install --no-deps timm`.

timm imports torchvision for its datasets and transforms, and torchvision works only beside the
PyTorch build that it was made for. The models use none of it, so it gets a stand-in.
"""

import functools
import importlib.util
import os
import sys
from unittest import mock

import pytest
import torch

_IMPORTED = "datasets transforms transforms.functional ops.misc models.feature_extraction".split()  # noqa: SIM905


@functools.cache
def _timm():
    if not importlib.util.find_spec("timm"):
        assert not os.environ.get("CI"), "timm is not installed"
        pytest.skip("needs timm: pip install --no-deps timm")
    stand_in = mock.MagicMock(FrozenBatchNorm2d=type("FrozenBatchNorm2d", (torch.nn.Module,), {}))
    names = ["torchvision", *(f"torchvision.{name}" for name in _IMPORTED)]
    names = [name for name in names if "torchvision" not in sys.modules]
    sys.modules.update(dict.fromkeys(names, stand_in))
    try:
        return importlib.import_module("timm")
    finally:
        for name in names:
            del sys.modules[name]


def create(name, **options):
    return _timm().create_model(name, **options).eval()


def lively(name):
    """Random weights, with norms that are not the identity and have their true statistics."""
    torch.manual_seed(0)
    model = create(name).train()
    with torch.no_grad():
        for norm in (m for m in model.modules() if isinstance(m, torch.nn.BatchNorm2d)):
            norm.momentum = 1.0
            norm.weight.uniform_(0.3, 0.7)
            norm.bias.uniform_(-0.3, 0.3)
        model(torch.randn(2, 3, 128, 128))
    return model.eval()


def features(model, images):
    """The outputs at strides 2 to 32 and the last feature map, for NHWC `images`, as NHWC."""
    with torch.no_grad():
        last, stages = model.forward_intermediates(torch.tensor(images).permute(0, 3, 1, 2))
    return [x.permute(0, 2, 3, 1).numpy() for x in (*stages, last)]
