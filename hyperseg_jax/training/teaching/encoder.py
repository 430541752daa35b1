"""Reads a DINOv2 in the layout of `transformers`, from the Hugging Face Hub or a folder."""

import dataclasses
import functools
import hashlib
import json
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt8

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import user_path
from hyperseg_jax.formats import hub
from hyperseg_jax.formats.backbone_file import read_state_dict
from hyperseg_jax.formats.card import Preprocessing
from hyperseg_jax.models.variables import check_tensors, unflatten
from hyperseg_jax.ops.native.builds import BFLOAT16_BUILD
from hyperseg_jax.ops.native.library import available_builds
from hyperseg_jax.training.teaching.dinov2 import PATCH, Dinov2, Dinov2Spec

_USE = hub.Use("teacher.encoder", "the teacher", "facebook/dinov2-small")
normalise = Preprocessing((PATCH, PATCH)).normalise  # With ImageNet's mean and std.


@dataclasses.dataclass(frozen=True)
class Encoder:
    """A frozen DINOv2. `digest` tells its weights from any others."""

    spec: Dinov2Spec
    params: Any
    digest: str

    def __call__(self, image: UInt8[np.ndarray, "h w 3"]) -> Float[Array, "rows cols features"]:
        """The features, as float16."""
        return _features(self.spec, self.params, image)


@functools.partial(jax.jit, static_argnums=0)
def _features(spec: Dinov2Spec, params: Any, image: Array) -> Array:
    is_emulated = jax.default_backend() == "cpu" and BFLOAT16_BUILD not in available_builds()
    model = Dinov2(spec, jnp.float32 if is_emulated else jnp.bfloat16)
    return jnp.asarray(model.apply({"params": params}, normalise(image)), jnp.float16)


def read_encoder(source: str) -> Encoder:
    """`source` is "hf:OWNER/NAME", or a folder with such a repository's files."""
    weights, description = _locate(source)
    spec, tensors = _spec(description), read_state_dict(weights)
    tensors.pop("embeddings.mask_token", None)
    check_tensors(tensors, _shapes(spec), str(weights))
    with weights.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    floats = {key: np.asarray(value, np.float32) for key, value in tensors.items()}
    return Encoder(spec, jax.device_put(_params(spec, floats)), digest)


def _locate(source: str) -> tuple[Path, Path]:
    if source.startswith(hub.PREFIX):
        weights, description = hub.fetch_model(source.removeprefix(hub.PREFIX), use=_USE)
    else:
        weights, description = hub.files_in(user_path(source))  # type: ignore[assignment]
    if not (weights and description):
        raise HyperSegError(
            f"teacher.encoder: {source} must hold {hub.WEIGHTS[0]} and {hub.DESCRIPTION}. Give "
            f"hf:OWNER/NAME, or the folder that `hf download {_USE.example} --local-dir DIR` makes."
        )
    return weights, description


def _spec(path: Path) -> Dinov2Spec:
    fix = f"Give teacher.encoder {_USE.example}, -base or -large."
    try:
        stated = json.loads(path.read_bytes())
        kind = stated.get("model_type"), stated.get("patch_size"), stated.get("hidden_act")
        if kind != ("dinov2", PATCH, "gelu") or stated.get("use_swiglu_ffn"):
            raise HyperSegError(f"{path} describes no DINOv2 without registers and SwiGLU. {fix}")
        keys = "hidden_size", "num_hidden_layers", "num_attention_heads", "image_size"
        width, depth, heads, size = (int(stated[key]) for key in keys)
        if not (0 < depth <= 64 and heads > 0 and width % heads == 0):
            raise ValueError("its counts of layers and heads are impossible")
        hidden, eps = int(width * stated["mlp_ratio"]), float(stated["layer_norm_eps"])
    except HyperSegError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise HyperSegError(f"Cannot read {path} ({error}). Get it again. {fix}") from error
    return Dinov2Spec(width, depth, heads, hidden, size // PATCH, eps)


def _shapes(spec: Dinov2Spec) -> dict[str, tuple[int, ...]]:
    """Each tensor of the file."""
    width = spec.width
    square = width, width
    layer = {f"attention.attention.{part}": square for part in ("query", "key", "value")}
    layer |= {"attention.output.dense": square}
    layer |= {"mlp.fc1": (spec.hidden, width), "mlp.fc2": (width, spec.hidden)}
    weights: dict[str, tuple[int, ...]] = {"layernorm": (width,)}
    weights["embeddings.patch_embeddings.projection"] = width, 3, PATCH, PATCH
    shapes: dict[str, tuple[int, ...]] = {"embeddings.cls_token": (1, 1, width)}
    shapes["embeddings.position_embeddings"] = 1, 1 + spec.grid**2, width
    for start in (f"encoder.layer.{i}." for i in range(spec.depth)):
        weights |= {start + name: shape for name, shape in layer.items()}
        weights |= {f"{start}norm{n}": (width,) for n in (1, 2)}
        shapes |= {f"{start}layer_scale{n}.lambda1": (width,) for n in (1, 2)}
    for name, shape in weights.items():
        shapes |= {f"{name}.weight": shape, f"{name}.bias": shape[:1]}
    return shapes


def _params(spec: Dinov2Spec, tensors: dict[str, np.ndarray]) -> dict[str, Any]:
    def stacked(*names: str) -> np.ndarray:
        """Those tensors of each layer, transposed and side by side."""
        layers = ([tensors[f"encoder.layer.{i}.{n}"].T for n in names] for i in range(spec.depth))
        return np.stack([np.concatenate(parts, -1) for parts in layers])

    projection = "embeddings.patch_embeddings.projection"
    positions = tensors["embeddings.position_embeddings"][0]
    gains = stacked("layer_scale1.lambda1", "layer_scale2.lambda1")
    flat = {
        "patches/kernel": tensors[f"{projection}.weight"]
        .transpose(2, 3, 1, 0)
        .reshape(-1, spec.width),
        "patches/bias": tensors[f"{projection}.bias"],
        "class_token": tensors["embeddings.cls_token"][0] + positions[:1],
        "positions": positions[1:].reshape(spec.grid, spec.grid, -1),
        "norm/scale": tensors["layernorm.weight"],
        "norm/bias": tensors["layernorm.bias"],
        "layers/gains": gains.reshape(spec.depth, 2, 1, -1),
    }
    theirs = {"qkv": [f"attention.attention.{part}" for part in ("query", "key", "value")]}
    theirs |= {"out": ["attention.output.dense"], "fc1": ["mlp.fc1"], "fc2": ["mlp.fc2"]}
    for ours, names in (theirs | {"norm1": ["norm1"], "norm2": ["norm2"]}).items():
        weight = "scale" if ours.startswith("norm") else "kernel"
        flat[f"layers/{ours}/{weight}"] = stacked(*(f"{name}.weight" for name in names))
        flat[f"layers/{ours}/bias"] = stacked(*(f"{name}.bias" for name in names))
    return unflatten(flat)
