"""Counts a model's parameters and multiply-adds, and measures it on this device."""

import collections
import dataclasses
import math
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import numpy as np

from hyperseg_jax.inference.loader import NativeSegmenter
from hyperseg_jax.inference.segmenter import Segmenter
from hyperseg_jax.models.hyperseg import HyperSeg
from hyperseg_jax.models.spec import ModelSpec
from hyperseg_jax.models.variables import unflatten, variable_shapes
from hyperseg_jax.ops.dispatch import only_for
from hyperseg_jax.ops.native.library import active_build


class Cost(NamedTuple):
    parameters: int
    multiply_adds: int


@dataclasses.dataclass(frozen=True)
class Profile:
    """`working_bytes` is what one pass needs beside the weights. `seconds` has one time a frame."""

    device: str
    size: tuple[int, int]
    parts: dict[str, Cost]
    weight_bytes: int
    working_bytes: int
    seconds: list[float]

    @property
    def fps(self) -> float:
        return 1 / statistics.median(self.seconds)

    def to_json(self) -> dict[str, Any]:
        parts = {name: cost._asdict() for name, cost in self.parts.items()}
        return dataclasses.asdict(self) | parts["total"] | {"parts": parts, "fps": self.fps}

    def to_text(self) -> str:
        lines = [f"{'part':<10}{'parameters':>12}{'multiply-adds':>17}"]
        lines += [
            f"{k:<10}{c.parameters:>12,}{c.multiply_adds:>17,}" for k, c in self.parts.items()
        ]
        low, middle, high = 1000 * np.percentile(self.seconds, (25, 50, 75))
        return "\n".join(
            [
                *lines,
                f"Input {self.size[0]}x{self.size[1]} on {self.device}.",
                f"Memory: {self.weight_bytes / 1e6:.1f} MB of weights, and "
                f"{self.working_bytes / 1e6:.1f} MB for one pass.",
                f"Speed: {self.fps:.1f} frames per second ({middle:.1f} ms, quartiles {low:.1f} to "
                f"{high:.1f}, {len(self.seconds)} frames), from upload to download at batch 1.",
            ]
        )


def profile(model: Segmenter, frames: int = 50) -> Profile:
    """Times 8-bit images on the host to class indices on the host, as the paper does."""
    size = model.card.preprocessing.size
    image = np.random.default_rng(0).integers(0, 256, (*size, 3), np.uint8)
    name, weights, working, run = (
        _in_runtime(model, image) if isinstance(model, NativeSegmenter) else _in_jax(model, image)
    )
    seconds = []
    for _ in range(3 + frames):
        start = time.perf_counter()
        run()
        seconds.append(time.perf_counter() - start)
    return Profile(name, size, model_cost(model.spec, size), weights, working, seconds[3:])


# The device's name, the bytes of the weights and of one pass, and the pass.
_Subject = tuple[str, int, int, Callable[[], Any]]


def _in_jax(model: Segmenter, image: np.ndarray) -> _Subject:
    batch, device = image[None], jax.local_devices()[0]
    memory = model.network.compile("labels", batch).memory_analysis()
    name = f"{device.device_kind}, {model.precision}"
    working = memory.temp_size_in_bytes + memory.output_size_in_bytes + batch.nbytes
    if device.platform == "cpu":
        name += f", kernels {active_build() or 'off'}"
        working += _kernel_scratch_bytes(model) if active_build() else 0
    weights = memory.argument_size_in_bytes - batch.nbytes
    return name, weights, working, lambda: np.asarray(model.network("labels", batch))


def _in_runtime(model: NativeSegmenter, image: np.ndarray) -> _Subject:
    own = model.native.model
    name = f"the runtime, {model.precision}, kernels {own.instruction_set}, {own.threads} threads"
    return (
        name,
        model.native.file_bytes,
        own.profile(image)[1],
        lambda: own.predict(image, fit=False),
    )


def _kernel_scratch_bytes(model: Segmenter) -> int:
    """The largest depth-wise output, which the kernels keep outside XLA's memory."""
    layers = _convolutions(model.spec, model.card.preprocessing.size)
    return 4 * max((size for path, size, _ in layers if path[-1] == "depthwise"), default=0)


def model_cost(spec: ModelSpec, size: tuple[int, int]) -> dict[str, Cost]:
    """The cost of each part, and the "total", for one image.

    Multiply-adds are those of convolutions, halo included. Everything else is left out.
    """
    shapes = variable_shapes(spec)
    parameters: collections.Counter[str] = collections.Counter()
    for path, shape in shapes.items():
        if path.startswith("params/"):
            parameters[_part(spec, path.split("/")[1:])] += math.prod(shape)
    work: collections.Counter[str] = collections.Counter()
    for layer, values, fan_in in _convolutions(spec, size):
        work[_part(spec, layer)] += values * fan_in
    if spec.decoder == "dynamic":
        work["mappers"] = parameters["mappers"] * _patches(spec, size)
    order = [
        "backbone",
        "skips",
        "context",
        "mappers",
        *(f"m{level}" for level in range(5, -1, -1)),
    ]
    parts = {name: Cost(parameters[name], work[name]) for name in order if parameters[name]}
    return parts | {"total": Cost(parameters.total(), work.total())}


def tensor_values(spec: ModelSpec, size: tuple[int, int]) -> tuple[int, int]:
    """For one image, the values that all convolutions give, and the weights that are generated."""
    generated = sum(mapper.outputs for mapper in spec.mappers) * _patches(spec, size)
    outputs = sum(values for _, values, _ in _convolutions(spec, size))
    return outputs, generated * (spec.decoder == "dynamic")


def _patches(spec: ModelSpec, size: tuple[int, int]) -> int:
    return spec.patch_grid**2 or math.prod(size) // 32**2


def _part(spec: ModelSpec, path: Any) -> str:
    if path[0] != "decoder":
        return "skips" if path[0].startswith("skip") else str(path[0])
    kind, level = path[1].split("_")
    return "mappers" if kind == "mapper" and spec.decoder == "dynamic" else f"m{level}"


def _convolutions(spec: ModelSpec, size: tuple[int, int]) -> list[tuple[Sequence[str], int, int]]:
    """Each one's path, the values that it gives for one image, and the products in each value."""
    shapes = variable_shapes(spec)
    blocks = {f"m_{level}": shape for mapper in spec.mappers for level, shape in mapper.blocks}
    found = []

    def count(method: Callable[..., Any], args: Any, kwargs: Any, context: Any) -> Any:
        path, result = context.module.path, method(*args, **kwargs)
        is_flax = isinstance(context.module, nn.Conv | nn.Dense)
        # The output of each of our own passes through a `finish`.
        if context.method_name == ("__call__" if is_flax else "finish"):
            if path[0] == "decoder":
                layer = blocks[path[1]].layers[path[2]]
                fan_in = layer.inputs * layer.kernel**2
            else:
                fan_in = math.prod(shapes["/".join(("params", *path, "kernel"))][:-1])
            found.append((path, result.size, fan_in))
        return result

    variables = unflatten({k: jax.ShapeDtypeStruct(v, np.float32) for k, v in shapes.items()})
    with nn.intercept_methods(count), only_for("any"):
        jax.eval_shape(
            HyperSeg(spec).apply, variables, jax.ShapeDtypeStruct((1, *size, 3), np.float32)
        )
    return found
