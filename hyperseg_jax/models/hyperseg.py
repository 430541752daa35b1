"""The whole network, and its context head: a small U-Net that makes the signal."""

from typing import Any, Literal

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.models.decoder import Decoder
from hyperseg_jax.models.layers import ConvNorm, Mode
from hyperseg_jax.models.spec import ModelSpec
from hyperseg_jax.ops.activations import PYTORCH_NORM, Activation
from hyperseg_jax.ops.pooling import average_cells, cell_means, concatenate
from hyperseg_jax.ops.resize import upsample_bilinear, upsample_nearest


class HyperSeg(nn.Module):
    """Maps normalised NHWC images to NHWC logits.

    Attributes:
        spec: The network's shape.
        folded: Take the variables that `fold` gives. For inference only.
        axis_name: The mapped axis over which training pools its batch statistics.
        remat: Save memory in training by computing each block again in the backward pass.
        dtype: Of the activations, kernels and logits, such as `jnp.bfloat16`. Variables and batch
            statistics keep their own, which is also the default.
    """

    spec: ModelSpec
    folded: bool = False
    axis_name: str | None = None
    remat: bool = False
    dtype: Any = None

    @nn.compact
    def __call__(
        self,
        images: Float[Array, "n h w 3"],
        *,
        train: bool = False,
        dropout: bool = True,
        upsample: bool = True,
    ) -> Float[Array, "n y x classes"]:
        """Runs the network.

        Args:
            images: Sides must be multiples of `spec.stride`.
            train: Use and update batch statistics, so "batch_stats" must be mutable.
            dropout: In training, drop features and blocks, which needs a "dropout" key.
            upsample: If false, return the last block's output, at `spec.output_stride`.
        """
        spec = self.spec
        if images.ndim != 4 or images.shape[-1] != 3:
            raise HyperSegError(f"The input must be (n, height, width, 3), not {images.shape}.")
        spec.check_size(images.shape[1:3], "The input")
        if train and self.folded:
            raise HyperSegError("A folded model has no batch norms to train. Use folded=False.")
        mode = Mode(train, train and dropout, self.folded, self.axis_name, self.remat, self.dtype)
        images = mode.cast(images)

        encoder = spec.encoder
        features, head = encoder.module(spec.decoder == "dynamic", mode, "backbone")(images)
        skips = [images]
        for i, x in enumerate(features):
            if spec.skip_ratios[i] != 1:
                width, name = spec.skip_widths[i], f"skip_{i + 1}"
                x = ConvNorm(width, "none", encoder.norm, mode, x.shape[-1], name=name)(x)
            skips.append(x)
        signal = self._signal(head, features[-1], mode)
        self.sow("intermediates", "encoded", {"skips": skips[1:], "head": head, "signal": signal})
        logits = Decoder(spec.mappers, mode, name="decoder")(skips, signal)
        return upsample_bilinear(logits) if upsample and spec.output_stride == 2 else logits

    @nn.nowrap
    def _signal(self, head: Array | None, coarsest: Array, mode: Mode) -> Array:
        """One vector per patch.

        A folded model keeps a patch for each pixel of `coarsest`, even where several share their
        weights. That gives the same result, and small patches stay in the cache.
        """
        spec, signal = self.spec, head
        if signal is None:  # The mappers read none of its channels.
            return coarsest if mode.folded else jnp.zeros((len(coarsest), 1, 1, 0), coarsest.dtype)
        if spec.context != "none":
            signal = ContextHead(spec.context, spec.context_steps, mode, name="context")(signal)
        if spec.patch_grid:
            signal = (average_cells if mode.folded else cell_means)(signal, spec.patch_grid)
        return signal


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
