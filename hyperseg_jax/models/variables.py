"""A model's variables as a whole: their shapes, first values, and folding of batch norms."""

import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import numpy as np

from hyperseg_jax.errors import HyperSegError, summarise
from hyperseg_jax.models.backbones.efficientnet import EfficientNetSpec
from hyperseg_jax.models.backbones.resnet import PYRAMID_BINS, ResNetSpec
from hyperseg_jax.models.spec import ModelSpec

Variables = Mapping[str, Any]
Shapes = Mapping[str, tuple[int, ...]]
_Entries = Iterator[tuple[str, tuple[int, ...]]]


def fold(spec: ModelSpec, variables: Variables) -> dict[str, Any]:
    """Turns `params` and `batch_stats` into the variables of `HyperSeg(spec, folded=True)`."""
    params, stats = variables["params"], variables["batch_stats"]
    folded = {
        name: _fold_tree(part, stats[name], spec.norm_kind(name).eps)
        for name, part in params.items()
        if name != "decoder"
    }
    folded["decoder"] = _fold_decoder(spec, params["decoder"], stats["decoder"])
    return {"params": folded}


def _affine(params: Variables, stats: Variables, eps: float) -> tuple[np.ndarray, np.ndarray]:
    """The gain and the shift that a batch norm amounts to."""
    gain = np.asarray(params["scale"]) / np.sqrt(np.asarray(stats["var"]) + eps)
    return gain, np.asarray(params["bias"]) - np.asarray(stats["mean"]) * gain


def _fold_tree(params: Variables, stats: Variables, eps: float) -> dict[str, Any]:
    if "scale" in params:
        gain, shift = _affine(params, stats, eps)
        return {"kernel": np.asarray(params["kernel"]) * gain, "bias": shift}
    return {
        name: _fold_tree(part, stats[name], eps) if name in stats else part
        for name, part in params.items()
    }


def _fold_decoder(spec: ModelSpec, params: Variables, stats: Variables) -> dict[str, Any]:
    """Each generated weight feeds one channel, whose gain goes into that column of the mapper."""
    folded: dict[str, Any] = {}
    eps = spec.norm_kind("decoder").eps
    for mapper in spec.mappers:
        kernel = folded[mapper.name] = np.array(params[mapper.name])
        for level, shape in mapper.blocks:
            block = f"m_{level}"
            folded[block] = {}
            for name, layer in shape.layers.items():
                gain, shift = _affine(params[block][name], stats[block][name], eps)
                kernel[..., layer.start : layer.stop] *= gain.repeat(layer.inputs * layer.kernel**2)
                folded[block][name] = {"bias": shift}
    return folded


@functools.lru_cache(maxsize=32)
def variable_shapes(spec: ModelSpec) -> Shapes:
    """Keyed by flattened names, such as "params/backbone/stem/kernel"."""
    encoder, dynamic = spec.encoder, spec.decoder == "dynamic"
    if isinstance(encoder, ResNetSpec):
        shapes = dict(_resnet(encoder, dynamic))
    else:
        shapes = dict(_efficientnet(encoder, dynamic))
    for i, ratio in enumerate(spec.skip_ratios):
        if ratio != 1:
            shapes.update(_conv(f"skip_{i + 1}", encoder.feature_widths[i], spec.skip_widths[i]))
    if dynamic and spec.context != "none":
        shapes.update(_context(spec))
    for mapper in spec.mappers:
        shapes[f"params/decoder/{mapper.name}"] = 1, 1, mapper.fan_in, mapper.outputs
        for level, block in mapper.blocks:
            for name, layer in block.layers.items():
                shapes.update(_norm(f"decoder/m_{level}/{name}", layer.outputs))
    return shapes


def _norm(path: str, width: int) -> _Entries:
    for name in ("params/{}/scale", "params/{}/bias", "batch_stats/{}/mean", "batch_stats/{}/var"):
        yield name.format(path), (width,)


def _conv(path: str, inputs: int, outputs: int, size: int = 1, *, norm: bool = True) -> _Entries:
    yield f"params/{path}/kernel", (size, size, inputs, outputs)
    yield from _norm(path, outputs) if norm else [(f"params/{path}/bias", (outputs,))]


def _efficientnet(spec: EfficientNetSpec, with_head: bool) -> _Entries:
    yield from _conv("backbone/stem", 3, spec.stem_width, 3)
    for i, block in enumerate(spec.blocks):
        path = f"backbone/block_{i}"
        if block.hidden != block.inputs:
            yield from _conv(f"{path}/expand", block.inputs, block.hidden)
        yield from _conv(f"{path}/depthwise", 1, block.hidden, block.kernel)
        if block.squeezed:
            yield from _conv(f"{path}/squeeze", block.hidden, block.squeezed, norm=False)
            yield from _conv(f"{path}/excite", block.squeezed, block.hidden, norm=False)
        yield from _conv(f"{path}/project", block.hidden, block.outputs)
    if with_head:
        yield from _conv("backbone/head", spec.feature_widths[-1], spec.head_width)


def _resnet(spec: ResNetSpec, with_head: bool) -> _Entries:
    width = spec.feature_widths[0]
    yield from _conv("backbone/stem", 3, width, 7)
    for stage, depth in enumerate(spec.depths, 1):
        for i in range(depth):
            path = f"backbone/block_{stage}_{i}"
            if width != spec.feature_widths[stage]:
                yield from _conv(f"{path}/shortcut", width, spec.feature_widths[stage])
            for k, (outputs, size, _) in enumerate(spec.block_layers(stage, i), 1):
                yield from _conv(f"{path}/conv_{k}", width, outputs, size)
                width = outputs
    if with_head:
        for bins in PYRAMID_BINS if spec.pyramid else ():
            yield from _conv(f"backbone/pyramid_{bins}", width, width // len(PYRAMID_BINS))
        yield from _conv("backbone/head", width * (1 + spec.pyramid), spec.head_width)


def _context(spec: ModelSpec) -> _Entries:
    split, width = spec.context == "split", spec.encoder.head_width
    if split:
        yield from _conv("context/reduce", width, width // 2)
        width //= 2
    for step in range(spec.context_steps):
        yield from _conv(f"context/down_{step + 1}", width, width, 2)
        yield from _conv(f"context/merge_{step + split}", 2 * width, width)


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
