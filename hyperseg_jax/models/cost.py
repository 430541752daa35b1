"""Counts a model's parameters and multiply-adds, part by part."""

import collections
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import numpy as np

from hyperseg_jax.models.hyperseg import HyperSeg
from hyperseg_jax.models.shapes import variable_shapes
from hyperseg_jax.models.spec import ModelSpec
from hyperseg_jax.models.variables import unflatten


class Cost(NamedTuple):
    parameters: int
    multiply_adds: int


def model_cost(spec: ModelSpec, size: tuple[int, int]) -> dict[str, Cost]:
    """The cost of each part, and the "total", for one image.

    Multiply-adds are those of convolutions, halo included. Everything else is left out.
    """
    shapes = variable_shapes(spec)
    parameters: collections.Counter[str] = collections.Counter()
    for path, shape in shapes.items():
        if path.startswith("params/"):
            parameters[_part(spec, path.split("/")[1:])] += math.prod(shape)
    work = _convolution_work(spec, size)
    if spec.decoder == "dynamic":
        work["mappers"] = parameters["mappers"] * (spec.patch_grid**2 or math.prod(size) // 32**2)
    order = [
        "backbone",
        "skips",
        "context",
        "mappers",
        *(f"m{level}" for level in range(5, -1, -1)),
    ]
    parts = {name: Cost(parameters[name], work[name]) for name in order if parameters[name]}
    return parts | {"total": Cost(parameters.total(), work.total())}


def _part(spec: ModelSpec, path: Any) -> str:
    if path[0] != "decoder":
        return "skips" if path[0].startswith("skip") else str(path[0])
    kind, level = path[1].split("_")
    return "mappers" if kind == "mapper" and spec.decoder == "dynamic" else f"m{level}"


def _convolution_work(spec: ModelSpec, size: tuple[int, int]) -> collections.Counter[str]:
    """Every convolution's output passes through a module's `finish`, which gives its size."""
    shapes = variable_shapes(spec)
    blocks = {f"m_{level}": shape for mapper in spec.mappers for level, shape in mapper.blocks}
    work: collections.Counter[str] = collections.Counter()

    def count(method: Callable[..., Any], args: Any, kwargs: Any, context: Any) -> Any:
        path = context.module.path
        if context.method_name == "finish":
            if path[0] == "decoder":
                layer = blocks[path[1]].layers[path[2]]
                fan_in = layer.inputs * layer.kernel**2
            else:
                fan_in = math.prod(shapes["/".join(("params", *path, "kernel"))][:3])
            work[_part(spec, path)] += args[0].size * fan_in
        return method(*args, **kwargs)

    variables = unflatten({k: jax.ShapeDtypeStruct(v, np.float32) for k, v in shapes.items()})
    with nn.intercept_methods(count):
        jax.eval_shape(
            HyperSeg(spec).apply, variables, jax.ShapeDtypeStruct((1, *size, 3), np.float32)
        )
    return work
