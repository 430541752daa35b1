"""Maps our variables to the names and layouts of the authors' PyTorch release."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal

import numpy as np

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.models.backbones import TorchLayer
from hyperseg_jax.models.spec import ModelSpec
from hyperseg_jax.models.variables import check_tensors, unflatten, variable_shapes

Family = Literal["hyperseg_v0_1", "hyperseg_v0_2", "hyperseg_v1_0", "hyperseg_v1_0_unify"]
_Pairs = Iterator[tuple[str, str]]


def torch_names(spec: ModelSpec, family: Family) -> dict[str, str]:
    """The release's key for each of our flattened variable names."""

    def name() -> dict[str, str]:
        pairs = backbone_names(spec.encoder.torch_layers(), "backbone.")
        pairs.update([*_skips(), *_context(spec), *_decoder(spec, family)])
        return {path: pairs[path] for path in variable_shapes(spec)}

    return dict(spec.remembered(f"{family}'s names of {spec}", name))


def mapper_key(family: Family, index: int, pointwise: bool) -> str:
    """The key of the weight of mapper number `index`, counting m5's as 0."""
    if family == "hyperseg_v0_1":
        return f"weight_mapper.out_conv.conv_{index}.weight"
    if family == "hyperseg_v1_0_unify":
        return f"decoder.weight_blocks.{index}.signal2weights.weight"
    return f"decoder.level_{index}.0.{'0.' if pointwise else ''}signal2weights.weight"


def context_steps(tensors: Mapping[str, Any]) -> int:
    """How many steps down the context head of a state dict has."""
    step = re.compile(r"weight_mapper\.down_(blocks\.)?\d+\.0\.weight")
    return sum(bool(step.fullmatch(key)) for key in tensors)


def import_tensors(
    tensors: Mapping[str, np.ndarray], spec: ModelSpec, names: Mapping[str, str], source: str
) -> dict[str, Any]:
    """Our variables from PyTorch's. `tensors` must hold exactly the keys that `names` maps to."""
    shapes = variable_shapes(spec)
    expected = {
        key: tuple(shapes[path][axis] for axis in (3, 2, 0, 1))
        if len(shapes[path]) == 4
        else shapes[path]
        for path, key in names.items()
    }
    check_tensors(tensors, expected, source)
    return unflatten({path: _our_layout(tensors[key]) for path, key in names.items()})


def torch_layout(array: np.ndarray) -> np.ndarray:
    """Turns an HWIO kernel into OIHW, and leaves a vector as it is."""
    return array.transpose(3, 2, 0, 1) if array.ndim == 4 else array


def _our_layout(array: np.ndarray) -> np.ndarray:
    moved = array.transpose(2, 3, 1, 0) if array.ndim == 4 else array
    return np.ascontiguousarray(moved, np.float32)


def weight_tensors(state: Mapping[Any, Any], source: str) -> dict[str, np.ndarray]:
    """A state dict without `DataParallel`'s prefix, step counters and cached coordinates."""
    tensors = {}
    for raw_key, value in state.items():
        key = str(raw_key).removeprefix("module.")
        if key.endswith(".num_batches_tracked") or key.startswith("decoder.coord"):
            continue
        if not isinstance(value, np.ndarray) or key in tensors:
            raise HyperSegError(
                f"{source}: '{raw_key}' is not a tensor, or is there twice. "
                "Use a file that holds the model's state dict."
            )
        tensors[key] = value
    return tensors


def _norm(ours: str, theirs: str) -> _Pairs:
    yield f"params/{ours}/scale", f"{theirs}.weight"
    yield f"params/{ours}/bias", f"{theirs}.bias"
    yield f"batch_stats/{ours}/mean", f"{theirs}.running_mean"
    yield f"batch_stats/{ours}/var", f"{theirs}.running_var"


def _conv_norm(ours: str, parent: str) -> _Pairs:
    yield f"params/{ours}/kernel", f"{parent}.0.weight"
    yield from _norm(ours, f"{parent}.1")


def backbone_names(layers: Iterable[TorchLayer], prefix: str = "") -> dict[str, str]:
    """PyTorch's key for each variable that these layers of a backbone may have."""
    names = {}
    for path, conv, norm in layers:
        ours = f"backbone/{path}"
        names[f"params/{ours}/kernel"] = f"{prefix}{conv}.weight"
        bias = {f"params/{ours}/bias": f"{prefix}{conv}.bias"}
        names.update(_norm(ours, prefix + norm) if norm else bias)
    return names


def _skips() -> _Pairs:
    for i in range(5):
        yield from _conv_norm(f"skip_{i + 1}", f"backbone._feat_fc_{i}")


def _context(spec: ModelSpec) -> _Pairs:
    yield from _conv_norm("context/reduce", "weight_mapper.in_conv")
    for i in range(spec.context_steps):
        if spec.context == "split":
            yield from _conv_norm(f"context/down_{i + 1}", f"weight_mapper.down_blocks.{i}")
            yield from _conv_norm(f"context/merge_{i + 1}", f"weight_mapper.up_blocks.{i}")
        else:
            yield from _conv_norm(f"context/down_{i + 1}", f"weight_mapper.down_{i}")
            yield from _conv_norm(f"context/merge_{i}", f"weight_mapper.flat_{i}")


def _decoder(spec: ModelSpec, family: Family) -> _Pairs:
    stem = "decoder.level_blocks." if family == "hyperseg_v1_0_unify" else "decoder.level_"
    for index, mapper in enumerate(spec.mappers):
        pointwise = not mapper.blocks[0][1].hidden
        yield f"params/decoder/{mapper.name}", mapper_key(family, index, pointwise)
        for level, shape in mapper.blocks:
            for i, layer in enumerate(shape.layers):
                inner = f"conv.{i}.1" if family == "hyperseg_v0_1" else f"bn{i + 1}"
                theirs = f"{stem}{5 - level}.0.{inner if shape.hidden else 1}"
                yield from _norm(f"decoder/m_{level}/{layer}", theirs)
