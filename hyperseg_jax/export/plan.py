"""What the exports share: the model as a list of operations, and a check against the original."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from PIL import Image

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.inference.segmenter import Segmenter
from hyperseg_jax.models.hyperseg import HyperSeg
from hyperseg_jax.models.variables import fold
from hyperseg_jax.ops.tracing import Step, Value

# On logits, or that share of the largest logit if it is above 1.
TOLERANCE = 1e-3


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


@dataclasses.dataclass(frozen=True)
class Signature:
    """An exported graph's batch size (0 for any), and whether it gives logits after the labels."""

    batch_size: int = 0
    logits: bool = False


def probe_images(count: int, size: tuple[int, int]) -> np.ndarray:
    """Generated pictures with detail at several scales."""
    rng = np.random.default_rng(0)

    def layer(cells: int) -> np.ndarray:
        coarse = Image.fromarray(rng.integers(0, 256, (cells, cells, 3), np.uint8))
        return np.asarray(coarse.resize(size[::-1], Image.Resampling.BICUBIC), np.float32)

    pictures = [0.6 * layer(4) + 0.3 * layer(16) + 0.1 * layer(128) for _ in range(count)]
    return np.stack(pictures).astype(np.uint8)


def verify(
    model: Segmenter, run: Callable[[np.ndarray], Sequence[Any]], signature: Signature, runtime: str
) -> None:
    """`run` maps uint8 images to labels, and then logits if the signature has them."""
    how = model.card.preprocessing
    images = probe_images(signature.batch_size or 2, how.size)
    results = [np.asarray(result) for result in run(images)]
    for i, image in enumerate(images):
        expected = np.asarray(model.logits(how.normalise(image[None])))[0]
        allowed = TOLERANCE * max(1.0, float(np.abs(expected).max()))
        chosen = np.take_along_axis(expected, results[0][i, ..., None].astype(np.int64), -1)
        errors = [(expected.max(-1) - chosen[..., 0]).max()]  # A near tie may go either way.
        errors += [np.abs(logits[i] - expected).max() for logits in results[1:]]
        if not np.max(errors) <= allowed:
            raise HyperSegError(
                f"In {runtime}, the export is {np.max(errors):.3g} off the model's logits, where "
                f"{allowed:.3g} is allowed, so it was not kept. Check that the model's weights are "
                "finite, and try another version of that runtime."
            )
