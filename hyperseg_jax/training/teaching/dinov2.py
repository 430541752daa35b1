"""DINOv2 (Oquab et al., 2023), the teacher's frozen encoder, as `transformers` computes it."""

import dataclasses
import functools
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

PATCH = 14
_CUBIC = -0.75  # PyTorch's bicubic kernel. That of `jax.image.resize` has -0.5.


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

    Products take their operands as `operands`, and add up in float32.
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
