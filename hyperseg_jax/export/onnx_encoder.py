"""The backbone and the context head as ONNX nodes, in NCHW, for any batch size."""

from typing import Any

import numpy as np

from hyperseg_jax.export.onnx_graph import Graph
from hyperseg_jax.formats.torch_names import torch_layout
from hyperseg_jax.models.efficientnet_spec import EfficientNetSpec
from hyperseg_jax.models.resnet_spec import PYRAMID_BINS, ResNetSpec
from hyperseg_jax.models.spec import ModelSpec
from hyperseg_jax.ops.activations import Activation
from hyperseg_jax.ops.pyramid import bilinear_matrix, pooling_matrix


def encode(
    g: Graph, spec: ModelSpec, params: Any, x: str, cells: tuple[int, int]
) -> tuple[list[str], str | None]:
    """The reduced F1..F5, and the signal at stride 32 unless the decoder is an ordinary one."""
    if isinstance(spec.encoder, ResNetSpec):
        features = _resnet(g, spec.encoder, params["backbone"], x)
    else:
        features = _efficientnet(g, spec.encoder, params["backbone"], x)
    skips = [
        _conv(g, f, params[f"skip_{i}"]) if f"skip_{i}" in params else f
        for i, f in enumerate(features, 1)
    ]
    if spec.decoder == "ordinary":
        return skips, None
    if isinstance(spec.encoder, ResNetSpec):
        signal = _resnet_head(g, spec.encoder, params["backbone"], features[-1], cells)
    else:
        signal = _conv(g, features[-1], params["backbone"]["head"], spec.encoder.activation)
    if spec.context != "none":
        signal = _context(g, spec, params["context"], signal, cells)
    if spec.patch_grid:
        cell = [side // spec.patch_grid for side in cells]
        pooled = g.op("AveragePool", signal, kernel_shape=cell, strides=cell)
        signal = g.resize(pooled, (1, 1, *cell), "nearest")
    return skips, signal


def _conv(
    g: Graph,
    x: str,
    layer: Any,
    activation: Activation = "none",
    stride: int = 1,
    padding: tuple[int, int] = (0, 0),
    groups: int = 1,
) -> str:
    pads = padding[0], padding[0], padding[1], padding[1]
    kernel = torch_layout(layer["kernel"])
    options: dict[str, Any] = {
        "strides": (stride,) * 2,
        "pads": pads,
        "kernel_shape": kernel.shape[2:],
    }
    return g.activate(g.op("Conv", x, kernel, layer["bias"], group=groups, **options), activation)


def _efficientnet(g: Graph, spec: EfficientNetSpec, params: Any, x: str) -> list[str]:
    features, activation = [], spec.activation
    x = _conv(g, x, params["stem"], activation, 2, spec.stem_padding)
    for i, block in enumerate(spec.blocks):
        layers = params[f"block_{i}"]
        y = _conv(g, x, layers["expand"], activation) if "expand" in layers else x
        y = _conv(g, y, layers["depthwise"], activation, block.stride, block.padding, block.hidden)
        if block.squeezed:
            squeezed = _conv(g, g.op("GlobalAveragePool", y), layers["squeeze"], activation)
            y = g.op("Mul", y, g.op("Sigmoid", _conv(g, squeezed, layers["excite"])))
        y = _conv(g, y, layers["project"])
        x = g.op("Add", y, x) if block.residual else y
        if i in spec.feature_blocks:
            features.append(x)
    return features


def _resnet(g: Graph, spec: ResNetSpec, params: Any, x: str) -> list[str]:
    features = [_conv(g, x, params["stem"], "relu", 2, (3, 3))]
    x = g.op("MaxPool", features[0], kernel_shape=(3, 3), strides=(2, 2), pads=(1, 1, 1, 1))
    for stage, depth in enumerate(spec.depths, 1):
        for i in range(depth):
            block, layers, y = params[f"block_{stage}_{i}"], spec.block_layers(stage, i), x
            for k, (_, size, stride) in enumerate(layers, 1):
                activation: Activation = "relu" if k < len(layers) else "none"
                y = _conv(g, y, block[f"conv_{k}"], activation, stride, (size // 2, size // 2))
            if "shortcut" in block:
                x = _conv(g, x, block["shortcut"], stride=max(stride for *_, stride in layers))
            x = g.op("Relu", g.op("Add", y, x))
        features.append(x)
    return features


def _resnet_head(g: Graph, spec: ResNetSpec, params: Any, x: str, cells: tuple[int, int]) -> str:
    def mix(x: str, rows: np.ndarray, cols: np.ndarray) -> str:
        return g.op("MatMul", rows, g.op("MatMul", x, cols.T))

    parts = [x]
    for bins in PYRAMID_BINS if spec.pyramid else ():
        pooled = mix(x, *(pooling_matrix(side, bins) for side in cells))
        pooled = _conv(g, pooled, params[f"pyramid_{bins}"], "relu")
        parts.append(mix(pooled, *(bilinear_matrix(bins, side) for side in cells)))
    return _conv(g, g.op("Concat", *parts, axis=1), params["head"], "relu")


def _context(g: Graph, spec: ModelSpec, params: Any, x: str, cells: tuple[int, int]) -> str:
    split, steps = spec.context == "split", spec.context_steps
    levels = [_conv(g, x, params["reduce"], "relu") if split else x]
    for step in range(1, steps + 1):
        levels.append(_conv(g, levels[-1], params[f"down_{step}"], "relu", stride=2))
    lowest = 1, 1, cells[0] >> steps, cells[1] >> steps
    y = g.resize(g.op("GlobalAveragePool", levels[-1]), lowest, "nearest")
    for step in range(steps, 0, -1):
        if split or step < steps:
            y = _conv(g, g.op("Concat", levels[step], y, axis=1), params[f"merge_{step}"], "relu")
        y = g.resize(y, (1, 1, 2, 2), "nearest")
    y = g.op("Concat", levels[0], y, axis=1)
    return y if split else _conv(g, y, params["merge_0"])
