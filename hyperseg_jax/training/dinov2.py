"""A frozen DINOv2 (Oquab et al., 2023), for the teacher and for choosing pictures to label.

It is read from the files of `transformers`, and computes as it does.
"""

import dataclasses
import functools
import hashlib
import json
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt8

from hyperseg_jax.card import Preprocessing
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import user_path
from hyperseg_jax.formats import download
from hyperseg_jax.formats.pretrained import read_state_dict
from hyperseg_jax.models.variables import check_tensors, unflatten
from hyperseg_jax.ops.native.builds import BFLOAT16_BUILD
from hyperseg_jax.ops.native.library import available_builds

PATCH = 14
_CUBIC = -0.75  # PyTorch's bicubic kernel. That of `jax.image.resize` has -0.5.
_EXAMPLE = "facebook/dinov2-small"
normalise = Preprocessing((PATCH, PATCH)).normalise  # With ImageNet's mean and std.


@dataclasses.dataclass(frozen=True)
class Dinov2Spec:
    """The defaults are those of dinov2-small. `grid` is the side of the position table."""

    width: int = 384
    depth: int = 12
    heads: int = 6
    hidden: int = 1536
    grid: int = 37
    eps: float = 1e-6

    @property
    def taps(self) -> tuple[int, ...]:
        """The layers whose outputs are the features, counted from 1: 6, 9 and 12 of 12."""
        return tuple(-(-self.depth * quarters // 4) for quarters in (2, 3, 4))


class Dinov2(nn.Module):
    """Maps one normalised picture to its patches' features: the taps, each after the last norm.

    Matrix multiplications take inputs of the dtype `operands`, and accumulate in float32.
    """

    spec: Dinov2Spec
    operands: Any = jnp.float32

    @nn.compact
    def __call__(self, image: Float[Array, "h w 3"]) -> Float[Array, "rows cols features"]:
        spec, zeros = self.spec, nn.initializers.zeros
        rows, cols = (side // PATCH for side in image.shape[:2])
        patches = image.reshape(rows, PATCH, cols, PATCH * 3).swapaxes(1, 2)
        x = nn.Dense(spec.width, name="patches")(patches.reshape(rows * cols, -1))
        table = self.param("positions", zeros, (spec.grid, spec.grid, spec.width))
        down, across = (_bicubic(spec.grid, side) for side in (rows, cols))
        x += jnp.einsum("ya,xb,abc->yxc", down, across, table).reshape(x.shape)
        x = jnp.concatenate([self.param("class_token", zeros, (1, spec.width)), x])

        stack = nn.scan(
            _Layer, variable_axes={"params": 0}, split_rngs={"params": True}, length=spec.depth
        )
        _, outputs = stack(spec, self.operands, name="layers")(x, None)
        norm = nn.LayerNorm(spec.eps, use_fast_variance=False, name="norm")
        tapped = [norm(outputs[layer - 1, 1:]) for layer in spec.taps]
        return jnp.concatenate(tapped, -1).reshape(rows, cols, -1)


class _Layer(nn.Module):
    spec: Dinov2Spec
    operands: Any

    @nn.compact
    def __call__(self, x: Float[Array, "tokens width"], _: None) -> tuple[Array, Array]:
        spec = self.spec
        dense = functools.partial(nn.Dense, dot_general=self._dot_general)
        norm = functools.partial(nn.LayerNorm, spec.eps, use_fast_variance=False)
        gains = self.param("gains", nn.initializers.ones, (2, 1, spec.width))

        joined = dense(3 * spec.width, name="qkv")(norm(name="norm1")(x))
        by_head = joined.reshape(len(x), 3, spec.heads, -1).transpose(2, 1, 0, 3)
        # Head by head: all heads' scores at once would not stay in a CPU's cache.
        mixed = jax.lax.map(_attend, by_head).swapaxes(0, 1).reshape(x.shape)
        x += gains[0] * dense(spec.width, name="out")(mixed)

        hidden = nn.gelu(dense(spec.hidden, name="fc1")(norm(name="norm2")(x)), approximate=False)
        x += gains[1] * dense(spec.width, name="fc2")(hidden)
        return x, x

    @nn.nowrap
    def _dot_general(self, x: Array, kernel: Array, *args: Any, **options: Any) -> Array:
        x, kernel = x.astype(self.operands), kernel.astype(self.operands)
        options["preferred_element_type"] = jnp.float32
        return jax.lax.dot_general(x, kernel, *args, **options)


def _attend(head: Float[Array, "3 tokens d"]) -> Float[Array, "tokens d"]:
    query, key, value = head
    scores = (query * query.shape[-1] ** -0.5) @ key.T
    weights = jnp.exp(scores - scores.max(-1, keepdims=True))
    return weights @ value / weights.sum(-1, keepdims=True)


def _bicubic(old: int, new: int) -> np.ndarray:
    """The new×old matrix of a bicubic resize with half-pixel centres and clamped edges."""
    centres = (np.arange(new)[:, None] + 0.5) * old / new - 0.5
    sources = np.floor(centres).astype(int) + np.arange(-1, 3)
    d = np.abs(centres - sources)
    near, far = ((_CUBIC + 2) * d - _CUBIC - 3) * d * d + 1, _CUBIC * (((d - 5) * d + 8) * d - 4)
    matrix = np.zeros((new, old), np.float32)
    np.add.at(
        matrix, (np.arange(new)[:, None], sources.clip(0, old - 1)), np.where(d < 1, near, far)
    )
    return matrix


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


def read_encoder(source: str, key: str = "teacher.encoder") -> Encoder:
    """`source` is "hf:OWNER/NAME", or a folder with such a repository's files.

    `key` is the config key or flag that gave it, for the errors.
    """
    weights, description = _locate(source, key)
    spec, tensors = _spec(description, key), read_state_dict(weights)
    tensors.pop("embeddings.mask_token", None)
    check_tensors(tensors, _shapes(spec), str(weights))
    with weights.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    floats = {name: np.asarray(value, np.float32) for name, value in tensors.items()}
    return Encoder(spec, jax.device_put(_params(spec, floats)), digest)


def _locate(source: str, key: str) -> tuple[Path, Path]:
    if source.startswith(download.PREFIX):
        use = download.HubPurpose(key, "the encoder", _EXAMPLE)
        weights, description = download.fetch_model(source.removeprefix(download.PREFIX), use=use)
    else:
        weights, description = download.files_in(user_path(source))  # type: ignore[assignment]
    if not (weights and description):
        raise HyperSegError(
            f"{key}: {source} must hold {download.WEIGHTS[0]} and "
            f"{download.DESCRIPTION}. Give hf:OWNER/NAME, or the folder that "
            f"`hf download {_EXAMPLE} --local-dir DIR` makes."
        )
    return weights, description


def _spec(path: Path, key: str) -> Dinov2Spec:
    fix = f"Give {key} hf:{_EXAMPLE}, -base or -large."
    try:
        stated = json.loads(path.read_bytes())
        kind = stated.get("model_type"), stated.get("patch_size"), stated.get("hidden_act")
        if kind != ("dinov2", PATCH, "gelu") or stated.get("use_swiglu_ffn"):
            raise HyperSegError(f"{path} describes no DINOv2 without registers and SwiGLU. {fix}")
        names = "hidden_size", "num_hidden_layers", "num_attention_heads", "image_size"
        width, depth, heads, size = (int(stated[name]) for name in names)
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
