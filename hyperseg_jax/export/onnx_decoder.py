"""The decoder as ONNX nodes, for one image.

Patches are cut by one Gather of whole pixels, pw1 and pw2 are batched matrix products, and dw is
one convolution with a group for each channel of each patch. That count is why the batch is 1.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hyperseg_jax import moved
from hyperseg_jax.export.onnx_graph import Graph, Tensor
from hyperseg_jax.models.decoder import Decoder
from hyperseg_jax.models.layers import Mode
from hyperseg_jax.models.spec import ModelSpec
from hyperseg_jax.ops.tracing import Step, Value


def decode(g: Graph, *args: Any, **kwargs: Any) -> str:
    """`decode_steps`. It also takes the deprecated `(g, spec, params, skips, signal, cells)`."""
    if "spec" in kwargs or (args and isinstance(args[0], ModelSpec)):
        moved.deprecated(
            "export.onnx_decoder.decode(g, spec, ...)", "export.onnx_export.build_onnx"
        )
        return _decode_params(g, *args, **kwargs)
    return decode_steps(g, *args, **kwargs)


def _decode_params(
    g: Graph,
    spec: ModelSpec,
    params: Any,
    skips: Sequence[str],
    signal: str | None,
    cells: tuple[int, int],
) -> str:
    """From the decoder's folded `params`, NCHW `skips` (the image, then F1..F5) and `signal`."""
    given = [
        Tensor(name, (cells[0] * 32 >> i, cells[1] * 32 >> i, width))
        for i, (name, width) in enumerate(zip(skips, (3, *spec.skip_widths), strict=True))
    ]
    given.append(Tensor(signal or "", (*cells, spec.outline.head_width)))
    steps = [Step("given", (), {}, {}, x.shape) for x in given]
    values = [Value(steps, number, (1, *x.shape)) for number, x in enumerate(given, 1)]
    Decoder(spec.mappers, Mode(folded=True)).apply({"params": params}, values[:-1], values[-1])
    return decode_steps(g, steps, len(given), dict(enumerate(given, 1)))


def decode_steps(g: Graph, steps: Sequence[Step], first: int, encoded: Mapping[int, Tensor]) -> str:
    """NHWC logits at the image's size, from a plan's steps from `first` on and its NCHW values."""
    results: dict[int, str] = {}
    generated: dict[int, str] = {}  # By the mapper's input, since blocks may share a mapper.
    for number, step in enumerate(steps[first:], first + 1):
        if step.op == "mapper_input":  # It is emitted with the mapper.
            continue
        skip, *coarser, part = step.inputs
        slicing = steps[part - 1]
        if part not in generated:
            signal, kernel = encoded[slicing.inputs[0]], step.weights["mapper"][0, 0]
            generated[part] = _generate(g, signal, kernel, **slicing.options)
        parts = [g.transpose(encoded[skip].name, 0, 2, 3, 1)]
        parts += [_double(g, results[value]) for value in coarser]
        results[number] = _Block(g, step, generated[part], slicing.shape[:2]).apply(parts)
    logits = results[len(steps)]
    return logits if steps[-1].shape[:2] == steps[0].shape[:2] else _double(g, logits)


def _double(g: Graph, x: str) -> str:
    # OpenVINO cancels these transposes, and is several times slower on a Resize of NHWC itself.
    return g.transpose(g.resize(g.transpose(x, 0, 3, 1, 2), (1, 1, 2, 2), "linear"), 0, 2, 3, 1)


def _generate(
    g: Graph, signal: Tensor, kernel: np.ndarray, start: int, width: int, groups: int, bias: bool
) -> str:
    """One row of weights for each patch."""
    patches, inputs, outputs = signal.shape[0] * signal.shape[1], width // groups, kernel.shape[1]
    if not width:
        return g.op("Expand", kernel, (patches, outputs))
    part = g.slice(signal.name, start, start + width, axis=1)
    grouped = g.transpose(g.reshape(part, groups, inputs, patches), 0, 2, 1)
    products = g.op("MatMul", grouped, kernel[:inputs].reshape(inputs, groups, -1).swapaxes(0, 1))
    weights = g.reshape(g.transpose(products, 1, 0, 2), patches, outputs)
    return g.op("Add", weights, kernel[-1]) if bias else weights


class _Block:
    def __init__(self, g: Graph, step: Step, weights: str, cells: tuple[int, ...]) -> None:
        self.g, self.shape, self.weights, self.cells = g, step.options["shape"], weights, cells
        self.biases = {name: step.weights[f"biases.{name}"] for name in self.shape.layers}
        self.height, self.width = step.shape[:2]
        self.side, self.patches = self.height // cells[0], cells[0] * cells[1]

    def apply(self, parts: list[str]) -> str:
        """Maps the block's NHWC inputs to its NHWC output."""
        g, shape, side = self.g, self.shape, self.side
        x = g.op("Concat", *([self._coordinates()] if shape.coordinates else []), *parts, axis=3)
        if not shape.hidden:
            return self._join(self._pointwise("pw1", self._cut(x, shape.inputs, halo=0)))
        if shape.halo == "input":
            pixels = g.transpose(self._cut(x, shape.inputs, halo=1), 0, 2, 1)
            product = g.op("MatMul", self._kernel("pw1", self.patches, -1, shape.inputs), pixels)
            planes = g.activate(g.op("Add", product, self.biases["pw1"][:, None]), "relu6")
        else:
            hidden = g.reshape(
                self._pointwise("pw1", self._cut(x, shape.inputs, 0)), -1, shape.hidden
            )
            places = np.argsort(self._sources(0), axis=None).astype(np.int32)[self._sources(1)]
            planes = g.transpose(g.op("Gather", hidden, places, axis=0), 0, 2, 1)
        groups = self.patches * shape.hidden
        filtered = g.op(
            "Conv",
            g.reshape(planes, 1, groups, side + 2, side + 2),
            self._kernel("dw", groups, 1, 3, 3),
            g.op("Tile", self.biases["dw"], [self.patches]),
            group=groups,
            kernel_shape=(3, 3),
        )
        planes = g.reshape(g.activate(filtered, "relu6"), self.patches, shape.hidden, side * side)
        y = self._join(self._pointwise("pw2", g.transpose(planes, 0, 2, 1)))
        return g.op("Add", y, x) if shape.residual else y

    def _coordinates(self) -> str:
        xs, ys = (np.linspace(-1, 1, size)[:, None] for size in (self.width, self.height))
        return self.g.op("Add", xs * (1, 0), (ys * (0, 1))[None, :, None])

    def _sources(self, halo: int) -> np.ndarray:
        """For each pixel of each patch, its place in the image, row by row."""
        places = np.pad(
            np.arange(self.height * self.width).reshape(self.height, -1), halo, "reflect"
        )
        windows = np.lib.stride_tricks.sliding_window_view(places, (self.side + 2 * halo,) * 2)
        return windows[:: self.side, :: self.side].reshape(self.patches, -1).astype(np.int32)

    def _cut(self, image: str, channels: int, halo: int) -> str:
        """(patches, pixels, channels)."""
        return self.g.op("Gather", self.g.reshape(image, -1, channels), self._sources(halo), axis=0)

    def _join(self, patches: str) -> str:
        rows = self.g.reshape(patches, *self.cells, self.side, -1)
        return self.g.reshape(self.g.transpose(rows, 0, 2, 1, 3), 1, self.height, self.width, -1)

    def _kernel(self, name: str, *shape: int) -> str:
        layer = self.shape.layers[name]
        if name == "dw":  # OpenVINO makes a Split of three Slices, which it then cannot quantise.
            columns = np.arange(layer.start, layer.stop, dtype=np.int32)
            return self.g.reshape(self.g.op("Gather", self.weights, columns, axis=1), *shape)
        return self.g.reshape(self.g.slice(self.weights, layer.start, layer.stop, axis=1), *shape)

    def _pointwise(self, name: str, patches: str) -> str:
        g, layer = self.g, self.shape.layers[name]
        kernel = self._kernel(name, self.patches, layer.outputs, layer.inputs)
        product = g.op("MatMul", patches, g.transpose(kernel, 0, 2, 1))
        return g.activate(g.op("Add", product, self.biases[name]), layer.activation)
