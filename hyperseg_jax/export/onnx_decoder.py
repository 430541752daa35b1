"""The decoder as ONNX nodes, for one image.

Patches are cut by one Gather of whole pixels, pw1 and pw2 are batched matrix products, and dw is one
convolution with a group for each channel of each patch. That group count is why the batch is 1.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hyperseg_jax.export.onnx_graph import Graph
from hyperseg_jax.models.mappers import MapperSpec
from hyperseg_jax.models.spec import ModelSpec
from hyperseg_jax.ops.meta_block import BlockShape


def decode(
    g: Graph,
    spec: ModelSpec,
    params: Any,
    skips: Sequence[str],
    signal: str | None,
    cells: tuple[int, int],
) -> str:
    """NCHW logits at the image's size, from NCHW `skips` (the image, then F1..F5) and `signal`."""
    x = None
    for mapper in spec.mappers:
        weights = _generate(g, mapper, params[mapper.name][0, 0], signal, cells[0] * cells[1])
        for level, shape in mapper.blocks:
            block = _Block(g, shape, params[f"m_{level}"], weights, cells, side=32 >> level)
            x = block.apply([skips[level]] if x is None else [skips[level], _double(g, x)])
    assert x is not None
    return _double(g, x) if spec.output_stride == 2 else x


def _double(g: Graph, x: str) -> str:
    return g.resize(x, (1, 1, 2, 2), "linear")


def _generate(
    g: Graph, mapper: MapperSpec, kernel: np.ndarray, signal: str | None, patches: int
) -> str:
    """One row of weights for each patch."""
    if signal is None:
        return g.op("Expand", kernel, (patches, mapper.outputs))
    inputs = mapper.width // mapper.groups
    part = g.slice(signal, mapper.start, mapper.start + mapper.width, axis=1)
    grouped = g.transpose(g.reshape(part, mapper.groups, inputs, patches), 0, 2, 1)
    products = g.op(
        "MatMul", grouped, kernel[:inputs].reshape(inputs, mapper.groups, -1).swapaxes(0, 1)
    )
    weights = g.reshape(g.transpose(products, 1, 0, 2), patches, mapper.outputs)
    return g.op("Add", weights, kernel[-1]) if mapper.bias else weights


class _Block:
    def __init__(
        self,
        g: Graph,
        shape: BlockShape,
        biases: Any,
        weights: str,
        cells: tuple[int, int],
        side: int,
    ) -> None:
        self.g, self.shape, self.biases, self.weights = g, shape, biases, weights
        self.cells, self.side, self.patches = cells, side, cells[0] * cells[1]
        self.height, self.width = cells[0] * side, cells[1] * side

    def apply(self, parts: list[str]) -> str:
        g, shape, side = self.g, self.shape, self.side
        x = g.op("Concat", *(self._coordinates() if shape.coordinates else []), *parts, axis=1)
        pixels = g.transpose(g.reshape(x, shape.inputs, -1), 1, 0)
        if not shape.hidden:
            return self._image(self._pointwise("pw1", self._cut(pixels, 0, turn=True)))
        if shape.halo == "input":
            hidden = self._pointwise("pw1", self._cut(pixels, 1, turn=True))
        else:
            hidden = self._neighbours(self._cut(pixels, 0, turn=False))
        groups = self.patches * shape.hidden
        filtered = g.op(
            "Conv",
            g.reshape(hidden, 1, groups, side + 2, side + 2),
            self._kernel("dw", groups, 1, 3, 3),
            g.op("Tile", self.biases["dw"]["bias"], [self.patches]),
            group=groups,
            kernel_shape=(3, 3),
        )
        planes = g.reshape(g.activate(filtered, "relu6"), self.patches, shape.hidden, side * side)
        y = self._image(self._pointwise("pw2", planes))
        return g.op("Add", y, x) if shape.residual else y

    def _coordinates(self) -> list[str]:
        axes = np.linspace(-1, 1, self.width), np.linspace(-1, 1, self.height)[:, None]
        return [self.g.op("Expand", axis, (1, 1, self.height, self.width)) for axis in axes]

    def _sources(self, halo: int) -> np.ndarray:
        """For each pixel of each patch, its place in the image, row by row."""
        places = np.pad(
            np.arange(self.height * self.width).reshape(self.height, -1), halo, "reflect"
        )
        windows = np.lib.stride_tricks.sliding_window_view(places, (self.side + 2 * halo,) * 2)
        return windows[:: self.side, :: self.side].reshape(self.patches, -1).astype(np.int32)

    def _cut(self, pixels: str, halo: int, turn: bool) -> str:
        """(patches, pixels, channels), or with `turn`, (patches, channels, pixels)."""
        patches = self.g.op("Gather", pixels, self._sources(halo), axis=0)
        return self.g.transpose(patches, 0, 2, 1) if turn else patches

    def _neighbours(self, patches: str) -> str:
        """pw1 without halo, and then the halo from its output."""
        g, shape = self.g, self.shape
        kernel = g.transpose(self._kernel("pw1", self.patches, shape.hidden, shape.inputs), 0, 2, 1)
        y = g.activate(
            g.op("Add", g.op("MatMul", patches, kernel), self.biases["pw1"]["bias"]), "relu6"
        )
        places = np.argsort(self._sources(0), axis=None).astype(np.int32)[self._sources(1)]
        return g.transpose(g.op("Gather", g.reshape(y, -1, shape.hidden), places, axis=0), 0, 2, 1)

    def _kernel(self, name: str, *shape: int) -> str:
        layer = self.shape.layers[name]
        return self.g.reshape(self.g.slice(self.weights, layer.start, layer.stop, axis=1), *shape)

    def _pointwise(self, name: str, planes: str) -> str:
        g, layer = self.g, self.shape.layers[name]
        y = g.op("MatMul", self._kernel(name, self.patches, layer.outputs, layer.inputs), planes)
        return g.activate(g.op("Add", y, self.biases[name]["bias"][:, None]), layer.activation)

    def _image(self, planes: str) -> str:
        g = self.g
        grid = g.reshape(planes, *self.cells, self.shape.outputs, self.side, self.side)
        return g.reshape(g.transpose(grid, 2, 0, 3, 1, 4), 1, -1, self.height, self.width)
