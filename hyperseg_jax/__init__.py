"""HyperSeg in JAX: real-time segmentation in which the encoder writes the decoder's weights."""

import importlib
from typing import TYPE_CHECKING, Any

from hyperseg_jax import moved
from hyperseg_jax.errors import HyperSegError

if TYPE_CHECKING:
    from hyperseg_jax.inference.loader import load
    from hyperseg_jax.inference.segmenter import Segmenter
    from hyperseg_jax.models.hyperseg import HyperSeg
    from hyperseg_jax.models.spec import PRESETS, ModelSpec
    from hyperseg_jax.models.variables import fold
    from hyperseg_jax.ops.native.library import use_kernels
    from hyperseg_jax.ops.patchwise import patchwise_conv

moved.install()

__version__ = "0.1.0"
__all__ = [
    "PRESETS",
    "HyperSeg",
    "HyperSegError",
    "ModelSpec",
    "Segmenter",
    "fold",
    "load",
    "patchwise_conv",
    "use_kernels",
]

# Imported on first use, so that the command line starts without JAX.
_HOMES = {
    "PRESETS": "models.spec",
    "HyperSeg": "models.hyperseg",
    "ModelSpec": "models.spec",
    "Segmenter": "inference.segmenter",
    "fold": "models.variables",
    "load": "inference.loader",
    "patchwise_conv": "ops.patchwise",
    "use_kernels": "ops.native.library",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
