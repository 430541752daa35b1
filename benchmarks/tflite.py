"""Writes a traced encoder as a LiteRT flatbuffer, with the fused operators that XNNPACK takes."""

from collections.abc import Sequence
from typing import Any

import flatbuffers
import numpy as np
from ai_edge_litert import schema_py_generated as schema

from hyperseg_jax.export.quantisation import Observations
from hyperseg_jax.ops.tracing import Step

_OPERATORS = "CONV_2D", "DEPTHWISE_CONV_2D", "ADD"


def _table(kind: str, **fields: Any) -> Any:
    table = getattr(schema, f"{kind}T")()
    vars(table).update(fields)
    return table


class _Graph:
    """With `seen` it is int8: activations have a scale each, and weights one for each output."""

    def __init__(self, seen: Observations | None) -> None:
        self.seen, self.buffers = seen, [_table("Buffer")]
        self.tensors: list[Any] = []
        self.operators: list[Any] = []

    def tensor(self, shape: Sequence[int], kind: str, scale: Any = None, **how: Any) -> int:
        tensor = _table("Tensor", shape=list(shape), type=getattr(schema.TensorType, kind))
        if scale is not None:
            how = {"scale": list(scale), "zeroPoint": [0] * len(scale)} | how
            tensor.quantization = _table("QuantizationParameters", **how)
        self.tensors.append(tensor)
        return len(self.tensors) - 1

    def activation(self, shape: Sequence[int], *observed: tuple[int, str]) -> int:
        if not self.seen:
            return self.tensor(shape, "FLOAT32")
        low = min(0, *(self.seen[key].low.min() for key in observed))
        step = (max(self.seen[key].high.max() for key in observed) - low) / 255
        return self.tensor(shape, "INT8", [step], zeroPoint=[round(-low / step) - 128])

    def constant(self, array: np.ndarray, scale: Any = None, axis: int = 0) -> int:
        number = self.tensor(array.shape, array.dtype.name.upper(), scale, quantizedDimension=axis)
        self.tensors[number].buffer = len(self.buffers)
        self.buffers.append(_table("Buffer", data=np.frombuffer(array.tobytes(), np.uint8)))
        return number

    def operator(self, name: str, inputs: list[int], out: int, kind: str, **options: Any) -> int:
        fields = {"opcodeIndex": _OPERATORS.index(name), "inputs": inputs, "outputs": [out]}
        fields["builtinOptionsType"] = getattr(schema.BuiltinOptions, kind)
        self.operators.append(_table("Operator", builtinOptions=_table(kind, **options), **fields))
        return out

    def conv(
        self, x: int, kernel: np.ndarray, bias: np.ndarray, stride: int, relu6: bool, *seen: Any
    ) -> int:
        """With SAME padding. An HWIO kernel with one input is depth-wise."""
        depthwise, (_, height, width, _) = kernel.shape[2] == 1, self.tensors[x].shape
        order, axis = ((2, 0, 1, 3), 3) if depthwise else ((3, 0, 1, 2), 0)
        scales: Any = None, None
        if self.seen:
            step = np.abs(kernel).max((0, 1, 2)) / 127
            scales = step, step * self.tensors[x].quantization.scale[0]
            kernel, bias = np.rint(kernel / step).astype("i1"), (bias / scales[1]).astype("i4")
        weights = self.constant(kernel.transpose(order), scales[0], axis)
        inputs = [x, weights, self.constant(bias, scales[1])]
        out = self.activation((1, height // stride, width // stride, len(bias)), *seen)
        options = {"strideW": stride, "strideH": stride}
        options["fusedActivationFunction"] = relu6 * schema.ActivationFunctionType.RELU6
        if not depthwise:
            return self.operator("CONV_2D", inputs, out, "Conv2DOptions", **options)
        options["depthMultiplier"] = 1
        return self.operator("DEPTHWISE_CONV_2D", inputs, out, "DepthwiseConv2DOptions", **options)

    def mbconv(self, x: int, number: int, step: Step) -> int:
        y, how = x, step.options
        strides = {"expand": 2 if how["stem_padding"] else 1, "depthwise": how["stride"]}
        for name, stride in strides.items():
            layer = step.weights[f"kernels.{name}"], step.weights[f"biases.{name}"]
            y = self.conv(y, *layer, stride, True, (number, name))
        layer = step.weights["kernels.project"], step.weights["biases.project"]
        y = self.conv(y, *layer, 1, False, (number, ""), *[(number - 1, "")] * how["residual"])
        if not how["residual"]:
            return y
        out = self.activation(self.tensors[y].shape, (number, ""))
        return self.operator("ADD", [x, y], out, "AddOptions")


def encoder_bytes(steps: Sequence[Step], seen: Observations | None = None) -> bytes:
    """`steps` are a Lite backbone's: "normalise", which is left out, its blocks, and its head."""
    graph, head = _Graph(seen), steps[-1].weights
    x = image = graph.activation((1, *steps[0].shape), (1, ""))
    for number, step in enumerate(steps[1:-1], 2):
        x = graph.mbconv(x, number, step)
    x = graph.conv(x, head["kernel"], head["bias"], 1, True, (len(steps), ""))
    parts = {"tensors": graph.tensors, "operators": graph.operators}
    codes = [getattr(schema.BuiltinOperator, name) for name in _OPERATORS]
    model = _table(
        "Model",
        version=3,
        buffers=graph.buffers,
        subgraphs=[_table("SubGraph", inputs=[image], outputs=[x], **parts)],
        operatorCodes=[
            _table("OperatorCode", builtinCode=code, deprecatedBuiltinCode=code) for code in codes
        ],
    )
    builder = flatbuffers.Builder()
    builder.Finish(model.Pack(builder), b"TFL3")
    return bytes(builder.Output())
