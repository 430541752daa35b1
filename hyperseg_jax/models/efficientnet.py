"""The EfficientNet backbone."""

import functools

import flax.linen as nn
from jaxtyping import Array, Float

from hyperseg_jax.models.efficientnet_spec import EfficientNetSpec, MBConvSpec
from hyperseg_jax.models.layers import BiasedConv, ConvNorm, Mode
from hyperseg_jax.ops.activations import Activation
from hyperseg_jax.ops.mbconv import folded_mbconv, mbconv

# Block i of n is dropped, per image, with probability BLOCK_DROP_RATE × i / n.
BLOCK_DROP_RATE = 0.2


class MBConv(nn.Module):
    """One block of the backbone."""

    spec: MBConvSpec
    activation: Activation
    drop_rate: float = 0.0
    mode: Mode = Mode()

    @nn.compact
    def __call__(self, x: Float[Array, "n h w i"], stem: ConvNorm | None = None) -> Array:
        """A folded block that neither expands nor adds its input can take the `stem` before it."""
        spec, layers = self.spec, self._layers() | ({"expand": stem} if stem else {})
        kernels = {name: layer.kernel for name, layer in layers.items()}
        if self.mode.folded:
            return folded_mbconv(
                x,
                kernels,
                {name: layer.bias for name, layer in layers.items()},
                stride=spec.stride,
                padding=spec.padding,
                activation=self.activation,
                residual=spec.residual,
                stem_padding=stem.padding if stem else None,
            )
        finish = {name: layer.finish for name, layer in layers.items()}
        y = mbconv(x, kernels, finish, stride=spec.stride, padding=spec.padding)
        if not spec.residual:
            return y
        drop = nn.Dropout(self.drop_rate, (1, 2, 3), deterministic=not self.mode.dropout)
        return x + drop(y)

    @nn.nowrap
    def _layers(self) -> dict[str, ConvNorm | BiasedConv]:
        spec, activation = self.spec, self.activation
        conv = functools.partial(ConvNorm, kind=EfficientNetSpec.norm, mode=self.mode)
        layers: list[ConvNorm | BiasedConv] = [
            conv(spec.hidden, activation, inputs=1, size=spec.kernel, name="depthwise"),
            conv(spec.outputs, "none", inputs=spec.hidden, name="project"),
        ]
        if spec.hidden != spec.inputs:
            layers.append(conv(spec.hidden, activation, inputs=spec.inputs, name="expand"))
        if spec.squeezed:
            layers.append(BiasedConv(spec.hidden, spec.squeezed, activation, name="squeeze"))
            layers.append(BiasedConv(spec.squeezed, spec.hidden, "none", name="excite"))
        return {str(layer.name): layer for layer in layers}


class EfficientNet(nn.Module):
    """Maps an image to F1..F5, and to the head's output at stride 32 if `with_head`."""

    spec: EfficientNetSpec
    with_head: bool = True
    mode: Mode = Mode()

    @nn.compact
    def __call__(self, x: Float[Array, "n h w 3"]) -> tuple[list[Array], Array | None]:
        spec = self.spec
        conv = functools.partial(
            ConvNorm, activation=spec.activation, kind=spec.norm, mode=self.mode
        )
        stem = conv(
            spec.stem_width, inputs=3, size=3, stride=2, padding=spec.stem_padding, name="stem"
        )
        fuse_stem = self.mode.folded and not spec.blocks[0].residual
        x = x if fuse_stem else stem(x)
        features, block_type = [], nn.remat(MBConv) if self.mode.remat else MBConv
        for i, block in enumerate(spec.blocks):
            drop_rate = BLOCK_DROP_RATE * i / len(spec.blocks)
            layer = block_type(block, spec.activation, drop_rate, self.mode, name=f"block_{i}")
            x = layer(x, stem) if fuse_stem and i == 0 else layer(x)
            if i in spec.feature_blocks:
                features.append(x)
        if not self.with_head:
            return features, None
        head = conv(spec.head_width, inputs=x.shape[-1], name="head")(x)
        return features, nn.Dropout(spec.dropout, deterministic=not self.mode.dropout)(head)
