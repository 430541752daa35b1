"""Deprecated: the backbone and the context head as ONNX nodes. Use `onnx_export`."""

from collections.abc import Callable
from typing import Any

import flax.linen as nn

from hyperseg_jax import moved
from hyperseg_jax.export.onnx_graph import Graph
from hyperseg_jax.export.onnx_steps import Tensor, emit
from hyperseg_jax.models.decoder import Decoder
from hyperseg_jax.models.hyperseg import HyperSeg
from hyperseg_jax.models.spec import ModelSpec
from hyperseg_jax.ops.tracing import Step, Value


def encode(
    g: Graph, spec: ModelSpec, params: Any, x: str, cells: tuple[int, int]
) -> tuple[list[str], str | None]:
    """The reduced F1..F5, and the signal at stride 32 unless the decoder is an ordinary one.

    `params` are folded, and `x` is a normalised NCHW batch of 32 times `cells` pixels.
    """
    moved.deprecated("export.onnx_encoder.encode", "export.onnx_export.build_onnx")

    def without_decoder(call: Callable[..., Any], args: Any, kwargs: Any, context: Any) -> Any:
        return args if isinstance(context.module, Decoder) else call(*args, **kwargs)

    steps: list[Step] = []
    values = [Tensor(x, (32 * cells[0], 32 * cells[1], 3))]
    network: Any = HyperSeg(spec, folded=True)
    with nn.intercept_methods(without_decoder):
        images = Value(steps, 0, (1, *values[0].shape))
        skips, signal = network.apply({"params": params}, images, upsample=False)
    for step in steps:
        values.append(emit(g, step, [values[i] for i in step.inputs]))
    names = [values[skip.number].name for skip in skips[1:]]
    return names, None if spec.decoder == "ordinary" else values[signal.number].name
