"""Folds every batch norm into the weights before it, for inference. Runs in NumPy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hyperseg_jax.models.spec import ModelSpec

Variables = Mapping[str, Any]


def fold(spec: ModelSpec, variables: Variables) -> dict[str, Any]:
    """Turns `params` and `batch_stats` into the variables of `HyperSeg(spec, folded=True)`."""
    params, stats = variables["params"], variables["batch_stats"]
    folded = {
        name: _fold_tree(part, stats[name], spec.norm_kind(name).eps)
        for name, part in params.items()
        if name != "decoder"
    }
    folded["decoder"] = _fold_decoder(spec, params["decoder"], stats["decoder"])
    return {"params": folded}


def _affine(params: Variables, stats: Variables, eps: float) -> tuple[np.ndarray, np.ndarray]:
    """The gain and the shift that a batch norm amounts to."""
    gain = np.asarray(params["scale"]) / np.sqrt(np.asarray(stats["var"]) + eps)
    return gain, np.asarray(params["bias"]) - np.asarray(stats["mean"]) * gain


def _fold_tree(params: Variables, stats: Variables, eps: float) -> dict[str, Any]:
    if "scale" in params:
        gain, shift = _affine(params, stats, eps)
        return {"kernel": np.asarray(params["kernel"]) * gain, "bias": shift}
    return {
        name: _fold_tree(part, stats[name], eps) if name in stats else part
        for name, part in params.items()
    }


def _fold_decoder(spec: ModelSpec, params: Variables, stats: Variables) -> dict[str, Any]:
    """Each generated weight feeds one channel, whose gain goes into that column of the mapper."""
    folded: dict[str, Any] = {}
    eps = spec.norm_kind("decoder").eps
    for mapper in spec.mappers:
        kernel = folded[mapper.name] = np.array(params[mapper.name])
        for level, shape in mapper.blocks:
            block = f"m_{level}"
            folded[block] = {}
            for name, layer in shape.layers.items():
                gain, shift = _affine(params[block][name], stats[block][name], eps)
                kernel[..., layer.start : layer.stop] *= gain.repeat(layer.inputs * layer.kernel**2)
                folded[block][name] = {"bias": shift}
    return folded
