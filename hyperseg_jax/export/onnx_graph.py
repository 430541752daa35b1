"""A builder of ONNX graphs, and the steps before the decoder as its nodes, in NCHW."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from onnx import GraphProto, NodeProto, TensorProto, ValueInfoProto, helper, numpy_helper

from hyperseg_jax.formats.torch_names import torch_layout
from hyperseg_jax.ops.activations import Activation
from hyperseg_jax.ops.pooling import bilinear_matrix, pooling_matrix
from hyperseg_jax.ops.tracing import Step

OPSET = 17
IR_VERSION = 8


class Graph:
    """Values are named by strings. Any other operand becomes a constant."""

    def __init__(self, numbers: Iterator[int] | None = None) -> None:
        self._nodes: list[NodeProto] = []
        self._constants: list[TensorProto] = []
        self._numbers = numbers or itertools.count()

    def subgraph(self) -> "Graph":
        """A builder for the body of a loop, whose names differ from ours."""
        return Graph(self._numbers)

    def name(self, stem: str) -> str:
        """A name that has not been used."""
        return f"{stem}_{next(self._numbers)}"

    def op(self, kind: str, *operands: Any, output: str = "", **attributes: Any) -> str:
        """Adds a node, and returns the name of its output."""
        return self.op_with_outputs(kind, operands, [output or self.name(kind)], **attributes)[0]

    def op_with_outputs(
        self, kind: str, operands: Sequence[Any], outputs: list[str], **attributes: Any
    ) -> list[str]:
        """`op` for a node with several outputs."""
        inputs = [x if isinstance(x, str) else self._constant(x) for x in operands]
        self._nodes.append(helper.make_node(kind, inputs, outputs, self.name("node"), **attributes))
        return outputs

    def reshape(self, x: str, *shape: int) -> str:
        return self.op("Reshape", x, shape)

    def transpose(self, x: str, *order: int) -> str:
        return self.op("Transpose", x, perm=order)

    def slice(self, x: str, start: int, stop: int, axis: int) -> str:
        return self.op("Slice", x, [start], [stop], [axis])

    def resize(self, x: str, scales: Sequence[float], mode: str) -> str:
        """Resizes with half-pixel centres. `mode` is "nearest" or "linear"."""
        nearest = {"coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"}
        options: dict[str, Any] = nearest if mode == "nearest" else {}
        return self.op("Resize", x, "", np.array(scales, np.float32), mode=mode, **options)

    def activate(self, x: str, activation: Activation) -> str:
        if activation == "silu":
            return self.op("Mul", x, self.op("Sigmoid", x))
        if activation == "relu6":
            return self.op("Clip", x, 0.0, 6.0)
        return self.op("Relu", x) if activation == "relu" else x

    def finish(self, inputs: list[ValueInfoProto], outputs: list[ValueInfoProto]) -> GraphProto:
        return helper.make_graph(
            self._nodes, self.name("hyperseg"), inputs, outputs, self._constants
        )

    def _constant(self, value: Any) -> str:
        array = np.asarray(value)
        array = array.astype(np.float32) if array.dtype.kind == "f" else array
        self._constants.append(numpy_helper.from_array(array, self.name("constant")))
        return self._constants[-1].name


class Tensor(NamedTuple):
    """A value of the graph, and its height, width and channels."""

    name: str
    shape: tuple[int, ...]


def emit(g: Graph, step: Step, inputs: Sequence[Tensor]) -> Tensor:
    """Adds the nodes of `step`."""
    return Tensor(_EMITTERS[step.op](g, step, *inputs), step.shape)


def _normalise(g: Graph, step: Step, image: Tensor) -> str:
    # TensorRT takes uint8 only in a cast from an input, or to an output.
    x = g.transpose(g.op("Cast", image.name, to=TensorProto.FLOAT), 0, 3, 1, 2)
    mean, gain = (step.weights[key].reshape(1, 3, 1, 1) for key in ("mean", "gain"))
    return g.op("Mul", g.op("Sub", x, mean), gain)


def _convolve(
    g: Graph,
    x: str,
    kernel: np.ndarray,
    bias: np.ndarray,
    activation: Activation,
    stride: int = 1,
    padding: tuple[int, int] = (0, 0),
    groups: int = 1,
) -> str:
    y = g.op(
        "Conv",
        x,
        torch_layout(kernel),
        bias,
        group=groups,
        strides=(stride, stride),
        pads=(padding[0], padding[0], padding[1], padding[1]),
        kernel_shape=kernel.shape[:2],
    )
    return g.activate(y, activation)


def _conv(g: Graph, step: Step, x: Tensor) -> str:
    kernel, bias = step.weights["kernel"], step.weights["bias"]
    return _convolve(g, x.name, kernel, bias, groups=x.shape[2] // kernel.shape[2], **step.options)


def _mbconv(g: Graph, step: Step, x: Tensor) -> str:
    options, weights, activation = step.options, step.weights, step.options["activation"]

    def layer(name: str) -> tuple[np.ndarray, np.ndarray]:
        return weights[f"kernels.{name}"], weights[f"biases.{name}"]

    y, hidden = x.name, len(weights["biases.depthwise"])
    if stem_padding := options["stem_padding"]:
        y = _convolve(g, y, *layer("expand"), activation, 2, stem_padding)
    elif "kernels.expand" in weights:
        y = _convolve(g, y, *layer("expand"), activation)
    window = options["stride"], options["padding"]
    y = _convolve(g, y, *layer("depthwise"), activation, *window, hidden)
    if "kernels.squeeze" in weights:
        squeezed = _convolve(g, g.op("GlobalAveragePool", y), *layer("squeeze"), activation)
        y = g.op("Mul", y, g.op("Sigmoid", _convolve(g, squeezed, *layer("excite"), "none")))
    y = _convolve(g, y, *layer("project"), "none")
    return g.op("Add", y, x.name) if options["residual"] else y


def _average_cells(g: Graph, step: Step, x: Tensor) -> str:
    cell = [side // step.options["grid"] for side in x.shape[:2]]
    if step.options["grid"] == 1:
        means = g.op("GlobalAveragePool", x.name)
    else:
        means = g.op("AveragePool", x.name, kernel_shape=cell, strides=cell)
    return g.resize(means, (1, 1, *cell), "nearest")


def _mixing(matrix: Callable[[int, int], np.ndarray]) -> Callable[..., str]:
    def mix(g: Graph, step: Step, x: Tensor, *_: Tensor) -> str:
        rows, cols = map(matrix, x.shape[:2], step.shape[:2])
        return g.op("MatMul", rows, g.op("MatMul", x.name, cols.T))

    return mix


_EMITTERS: dict[str, Callable[..., str]] = {
    "normalise": _normalise,
    "conv": _conv,
    "mbconv": _mbconv,
    "concatenate": lambda g, _, *parts: g.op("Concat", *(x.name for x in parts), axis=1),
    "add_relu": lambda g, _, x, y: g.op("Relu", g.op("Add", y.name, x.name)),
    "max_pool": lambda g, _, x: g.op(
        "MaxPool", x.name, kernel_shape=(3, 3), strides=(2, 2), pads=(1, 1, 1, 1)
    ),
    "upsample_nearest": lambda g, _, x: g.resize(x.name, (1, 1, 2, 2), "nearest"),
    "average_cells": _average_cells,
    "pool_to_bins": _mixing(pooling_matrix),
    "resize_like": _mixing(bilinear_matrix),
}
