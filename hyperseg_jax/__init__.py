"""HyperSeg in JAX: real-time segmentation in which the encoder writes the decoder's weights."""

import importlib
from typing import TYPE_CHECKING, Any

from hyperseg_jax import moved
from hyperseg_jax.errors import HyperSegError

if TYPE_CHECKING:
    from hyperseg_jax.evaluation.evaluate import evaluate
    from hyperseg_jax.export import export_model
    from hyperseg_jax.inference.loader import load
    from hyperseg_jax.inference.segmenter import Segmenter
    from hyperseg_jax.models.backbones.registered import register_backbone
    from hyperseg_jax.models.decoder import PatchwiseConv, WeightHead
    from hyperseg_jax.models.hyperseg import HyperSeg
    from hyperseg_jax.models.layers import ConvBN, InvertedResidual
    from hyperseg_jax.models.spec import PRESETS, ModelSpec
    from hyperseg_jax.models.variables import fold
    from hyperseg_jax.ops.native.library import use_kernels
    from hyperseg_jax.ops.patchwise import patchwise_conv
    from hyperseg_jax.ops.pooling import add_relu, concatenate, max_pool
    from hyperseg_jax.report import write_report
    from hyperseg_jax.training import Run, train
    from hyperseg_jax.training.active_learning import select_pictures

moved.install()

__version__ = "0.1.0"
__all__ = [
    "PRESETS",
    "ConvBN",
    "HyperSeg",
    "HyperSegError",
    "InvertedResidual",
    "ModelSpec",
    "PatchwiseConv",
    "Run",
    "Segmenter",
    "WeightHead",
    "add_relu",
    "concatenate",
    "evaluate",
    "export_model",
    "fold",
    "load",
    "max_pool",
    "patchwise_conv",
    "register_backbone",
    "select_pictures",
    "train",
    "use_kernels",
    "write_report",
]

# Imported on first use, so that the command line starts without JAX.
_NAMES = {
    "evaluation.evaluate": ["evaluate"],
    "export": ["export_model"],
    "inference.loader": ["load"],
    "inference.segmenter": ["Segmenter"],
    "models.backbones.registered": ["register_backbone"],
    "models.decoder": ["PatchwiseConv", "WeightHead"],
    "models.hyperseg": ["HyperSeg"],
    "models.layers": ["ConvBN", "InvertedResidual"],
    "models.spec": ["PRESETS", "ModelSpec"],
    "models.variables": ["fold"],
    "ops.native.library": ["use_kernels"],
    "ops.patchwise": ["patchwise_conv"],
    "ops.pooling": ["add_relu", "concatenate", "max_pool"],
    "report": ["write_report"],
    "training": ["Run", "train"],
    "training.active_learning": ["select_pictures"],
}


def __getattr__(name: str) -> Any:
    for module, names in _NAMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
