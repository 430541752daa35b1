"""The context head: a small U-Net that turns the backbone's output into the signal."""

from typing import Literal

import flax.linen as nn
from jaxtyping import Array, Float

from hyperseg_jax.models.layers import ConvNorm, Mode
from hyperseg_jax.models.norm_kinds import PYTORCH_NORM
from hyperseg_jax.ops.activations import Activation
from hyperseg_jax.ops.glue import average_cells, concatenate
from hyperseg_jax.ops.resize import upsample_nearest


class ContextHead(nn.Module):
    """A "split" head works at half the input's width, a "wide" one at all of it."""

    kind: Literal["split", "wide"]
    steps: int
    mode: Mode = Mode()

    @nn.compact
    def __call__(self, x: Float[Array, "n h w c"]) -> Float[Array, "n h w c"]:
        split = self.kind == "split"
        width = x.shape[-1] // 2 if split else x.shape[-1]

        def conv(name: str, x: Array, size: int = 1, activation: Activation = "relu") -> Array:
            return ConvNorm(
                width, activation, PYTORCH_NORM, self.mode, x.shape[-1], size, size, name=name
            )(x)

        levels = [conv("reduce", x) if split else x]
        for step in range(1, self.steps + 1):
            levels.append(conv(f"down_{step}", levels[-1], size=2))
        y = average_cells(levels[-1], 1)
        for step in range(self.steps, 0, -1):
            if split or step < self.steps:  # The wide head only pools its lowest level.
                y = conv(f"merge_{step}", concatenate(levels[step], y))
            y = upsample_nearest(y)
        y = concatenate(levels[0], y)
        return y if split else conv("merge_0", y, activation="none")
