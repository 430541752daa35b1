"""A small builder of ONNX graphs."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from onnx import GraphProto, NodeProto, TensorProto, ValueInfoProto, helper, numpy_helper

from hyperseg_jax.ops.activations import Activation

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
