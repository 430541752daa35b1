"""The list of operations that a model is, from which its ONNX and native exports are written."""

from typing import Any

import numpy as np

from hyperseg_jax.inference.segmenter import Segmenter
from hyperseg_jax.models.hyperseg import HyperSeg
from hyperseg_jax.models.variables import fold
from hyperseg_jax.ops.tracing import Step, Value


def trace_plan(model: Segmenter) -> list[Step]:
    """From an 8-bit picture to the last block's logits. It holds for any size."""
    how = model.card.preprocessing
    mean, std = (255 * np.array(values, np.float32) for values in (how.mean, how.std))
    weights: Any = {"mean": mean, "gain": 1 / std}
    steps = [Step("normalise", (0,), {}, weights, (*how.size, 3), how.normalise)]
    images: Any = Value(steps, 1, (1, *how.size, 3))
    HyperSeg(model.spec, folded=True).apply(
        fold(model.spec, model.variables), images, upsample=False
    )
    return steps
