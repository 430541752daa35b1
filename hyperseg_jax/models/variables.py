"""A model's variables as a whole: flattening, counting, first values and checking."""

import functools
import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from hyperseg_jax.errors import HyperSegError, summarise
from hyperseg_jax.models.folding import Variables
from hyperseg_jax.models.shapes import Shapes, variable_shapes
from hyperseg_jax.models.spec import ModelSpec


def flatten(tree: Variables, prefix: str = "") -> dict[str, Any]:
    """The leaves of nested mappings, under keys such as "params/backbone/stem/kernel"."""
    flat: dict[str, Any] = {}
    for name, value in tree.items():
        path = f"{prefix}{name}"
        flat |= flatten(value, f"{path}/") if isinstance(value, Mapping) else {path: value}
    return flat


def unflatten(flat: Mapping[str, Any]) -> dict[str, Any]:
    """Undoes `flatten`."""
    tree: dict[str, Any] = {}
    for path, value in flat.items():
        *parents, name = path.split("/")
        functools.reduce(lambda node, key: node.setdefault(key, {}), parents, tree)[name] = value
    return tree


def count_parameters(spec: ModelSpec, part: str = "") -> int:
    """The trainable parameters of the model, or of the parts whose name starts with `part`."""
    shapes = variable_shapes(spec).items()
    return sum(math.prod(shape) for path, shape in shapes if path.startswith(f"params/{part}"))


def initial_variables(
    spec: ModelSpec, seed: int, scheme: Literal["uniform", "xavier"] = "uniform"
) -> dict[str, Any]:
    """Fresh variables, drawn with NumPy so that nothing is compiled.

    Kernels are uniform in ±1/√fan-in, as `HyperSeg.init` draws them, or Xavier-normal.
    """
    rng = np.random.default_rng(seed)
    biased = {f"params/decoder/{mapper.name}": mapper for mapper in spec.mappers if mapper.bias}

    def draw(path: str, shape: tuple[int, ...]) -> np.ndarray:
        if path in biased:
            return rng.uniform(-1, 1, shape) * biased[path].initial_bounds()
        if len(shape) == 1:
            return np.ones(shape) if path.endswith(("/scale", "/var")) else np.zeros(shape)
        fan_in, fan_out = (shape[0] * shape[1] * channels for channels in shape[2:])
        if scheme == "xavier":
            return rng.normal(0, math.sqrt(2 / (fan_in + fan_out)), shape)
        return rng.uniform(-1, 1, shape) / math.sqrt(fan_in)

    shapes = sorted(variable_shapes(spec).items())
    return unflatten({path: draw(path, shape).astype(np.float32) for path, shape in shapes})


def check_tensors(tensors: Mapping[str, Any], expected: Shapes, source: str) -> None:
    """Refuses any missing, extra or misshapen tensor. `source` names the file in the error."""
    faults = {
        "missing": [key for key in expected if key not in tensors],
        "unexpected": [key for key in tensors if key not in expected],
        "misshapen": [
            f"{key} is {np.shape(tensors[key])}, not {shape}"
            for key, shape in expected.items()
            if key in tensors and np.shape(tensors[key]) != shape
        ],
    }
    if found := [f"  {kind}: {summarise(keys)}" for kind, keys in faults.items() if keys]:
        raise HyperSegError(
            "\n".join([f"The tensors of {source} do not fit the model:", *found])
            + "\nCheck that it is the right file for this architecture, and unedited."
        )
