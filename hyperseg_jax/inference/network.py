"""The folded network, compiled once for each input shape."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Array

from hyperseg_jax.errors import HyperSegError, suggest
from hyperseg_jax.formats.card import ModelCard, Preprocessing
from hyperseg_jax.inference.trace_cache import call_traced
from hyperseg_jax.models.folding import Variables, fold
from hyperseg_jax.models.spec import ModelSpec
from hyperseg_jax.ops.native import library
from hyperseg_jax.ops.native.builds import BFLOAT16_BUILD
from hyperseg_jax.ops.resize import upsample_argmax

Precision = Literal["float32", "bfloat16"]
# "labels": class indices. "logits": at the input's size. "scores": the last block's logits.
Output = Literal["labels", "logits", "scores"]


def forward(spec: ModelSpec, how: Preprocessing, output: Output, folded: Any, x: Array) -> Array:
    """The inference step. `x` is a batch of 8-bit images, or of floats that are normalised."""
    from hyperseg_jax.models.hyperseg import HyperSeg

    if x.dtype == np.uint8:
        x = how.normalise(x)
    with jax.default_matmul_precision("float32"):  # Not the rounded products of GPUs and TPUs.
        y = HyperSeg(spec, folded=True).apply(folded, x, upsample=output == "logits")
    assert isinstance(y, jax.Array)
    return upsample_argmax(y, spec.output_stride) if output == "labels" else y


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _jitted_forward(spec: ModelSpec, how: Preprocessing, output: Output, *arrays: Any) -> Array:
    step = functools.partial(forward, spec, how, output)
    return call_traced(step, repr((spec, how.mean, how.std, output)), *arrays)


class Network:
    """Holds a model's folded weights on each device that it has run on."""

    def __init__(self, card: ModelCard, variables: Variables, precision: Precision) -> None:
        if precision not in (choices := ("float32", "bfloat16")):
            raise HyperSegError(f"The precision is {precision!r}. {suggest(precision, choices)}")
        if precision == "bfloat16" and not has_bfloat16():
            raise HyperSegError(
                "bfloat16 inference needs the CPU kernels, and a CPU with AVX512-BF16 as the "
                "device. Leave out --precision to use float32."
            )
        self._card, self._precision = card, precision
        self._weights: Callable[[Any], Any] = functools.cache(
            lambda device: jax.device_put(fold(card.spec, variables), device)
        )

    def __call__(self, output: Output, batch: np.ndarray | Array, device: Any = None) -> Array:
        """Starts the step on `device`, by default the first of this process."""
        return self._through(_jitted_forward, output, batch, device)

    def compile(self, output: Output, batch: np.ndarray) -> Any:
        """Compiles the step for batches like this one, without running it."""
        return self._through(_jitted_forward.lower, output, batch, None).compile()

    def _through(self, step: Callable[..., Any], output: Output, batch: Any, device: Any) -> Any:
        device = device or jax.local_devices()[0]
        arguments = self._weights(device), jax.device_put(batch, device)
        choice = BFLOAT16_BUILD if self._precision == "bfloat16" else library.active_build()
        with library.use_kernels(choice or "off"):
            return step(self._card.spec, self._card.preprocessing, output, *arguments)


def has_bfloat16() -> bool:
    """Whether `precision="bfloat16"` works here."""
    on_kernels = jax.default_backend() == "cpu" and library.active_build() is not None
    return on_kernels and BFLOAT16_BUILD in library.available_builds()
