"""A model's variables as a whole: their shapes, first values, and folding of batch norms."""

import functools
import math
from collections.abc import Mapping
from typing import Any, Literal

import jax
import numpy as np

from hyperseg_jax.errors import HyperSegError, summarise
from hyperseg_jax.models.spec import ModelSpec
from hyperseg_jax.ops.dispatch import only_for

Variables = Mapping[str, Any]
Shapes = Mapping[str, tuple[int, ...]]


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


def variable_shapes(spec: ModelSpec) -> Shapes:
    """The shape of every variable, by its flattened name, as Flax tells it."""

    def trace() -> Shapes:
        from flax.core import meta

        from hyperseg_jax.models.hyperseg import HyperSeg

        images = jax.ShapeDtypeStruct(
            (1, spec.stride, spec.stride, 3), jax.numpy.result_type(float)
        )
        with only_for("any"):
            made = jax.eval_shape(lambda x: HyperSeg(spec).init(jax.random.key(0), x), images)
        return {path: leaf.shape for path, leaf in flatten(meta.unbox(made)).items()}

    shapes = spec.remembered(f"shapes of {spec}", trace)
    return {path: tuple(shape) for path, shape in shapes.items()}


def count_parameters(spec: ModelSpec, part: str = "") -> int:
    """The trainable parameters of the model, or of the parts whose name starts with `part`."""
    shapes = variable_shapes(spec).items()
    return sum(math.prod(shape) for path, shape in shapes if path.startswith(f"params/{part}"))


def initial_variables(
    spec: ModelSpec, seed: int, scheme: Literal["uniform", "xavier"] = "uniform"
) -> dict[str, Any]:
    """Fresh variables, drawn with NumPy so that nothing is compiled.

    Kernels are uniform in ±1/√fan-in, as `HyperSeg.init` draws them, or Xavier-normal. A
    registered backbone's come from its own initialisers.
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

    own = flatten(in_backbone(spec.encoder.own_variables(seed)))
    shapes = sorted(item for item in variable_shapes(spec).items() if item[0] not in own)
    return unflatten({path: draw(path, shape).astype(np.float32) for path, shape in shapes} | own)


def in_backbone(variables: Variables) -> dict[str, Any]:
    """A backbone's variables, at their place in a model's."""
    return {collection: {"backbone": tree} for collection, tree in variables.items()}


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


def fold(spec: ModelSpec, variables: Variables) -> dict[str, Any]:
    """Turns `params` and `batch_stats` into the variables of `HyperSeg(spec, folded=True)`.

    Each batch norm goes into the weights before it, in NumPy. Only norms of a registered backbone
    that are not our layers stay as they are.
    """
    params, stats = variables["params"], variables["batch_stats"]
    flat = flatten({"params": {k: tree for k, tree in params.items() if k != "decoder"}})
    running = flatten({k: tree for k, tree in stats.items() if k != "decoder"})
    unfolded = spec.registered.unfolded_layers() if spec.registered else ()
    for name, value in running.items():
        layer, _, kind = name.rpartition("/")
        if layer.removeprefix("backbone/") in unfolded:
            flat[f"batch_stats/{name}"] = value
        elif kind == "mean" and (norm := spec.norm_at(layer)):
            own = {key: flat.pop(f"params/{layer}/{key}") for key in ("kernel", "scale", "bias")}
            gain, shift = _affine(own, {"mean": value, "var": running[f"{layer}/var"]}, norm.eps)
            kernel = np.asarray(own["kernel"]) * gain[..., None, None, None, :]
            flat |= {f"params/{layer}/kernel": kernel, f"params/{layer}/bias": shift}
    flat["params/decoder"] = _fold_decoder(spec, params["decoder"], stats["decoder"])
    return unflatten(flat)


def _affine(params: Variables, stats: Variables, eps: float) -> tuple[np.ndarray, np.ndarray]:
    """The gain and the shift that a batch norm amounts to."""
    gain = np.asarray(params["scale"]) / np.sqrt(np.asarray(stats["var"]) + eps)
    return gain, np.asarray(params["bias"]) - np.asarray(stats["mean"]) * gain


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
