"""The folded network, compiled once for each input shape."""

import functools
import logging
from collections.abc import Callable
from typing import Any, Literal, get_args

import jax
import numpy as np
from jaxtyping import Array

from hyperseg_jax.errors import HyperSegError, suggest
from hyperseg_jax.formats.card import ModelCard, Preprocessing
from hyperseg_jax.inference.precision import Precision, with_rounded_products
from hyperseg_jax.inference.trace_cache import call_traced
from hyperseg_jax.models.folding import Variables, fold
from hyperseg_jax.models.spec import ModelSpec
from hyperseg_jax.ops.native import library
from hyperseg_jax.ops.native.builds import BFLOAT16_BUILD
from hyperseg_jax.ops.resize import upsample_argmax

_log = logging.getLogger(__name__)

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


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _jitted_forward(
    spec: ModelSpec, how: Preprocessing, output: Output, products: Precision, *arrays: Any
) -> Array:
    step = functools.partial(forward, spec, how, output)
    if products != "float32":
        step = with_rounded_products(step, products)
    return call_traced(step, repr((spec, how.mean, how.std, output, products)), *arrays)


class Network:
    """Holds a model's folded weights on each device that it has run on."""

    def __init__(self, card: ModelCard, variables: Variables, precision: Precision) -> None:
        if precision not in (choices := get_args(Precision)):
            raise HyperSegError(f"The precision is {precision!r}. {suggest(precision, choices)}")
        self._card, self._on_bfloat16_kernels = card, precision == "bfloat16" and has_bfloat16()
        self._products = "float32" if self._on_bfloat16_kernels else precision
        if self._products != "float32" and jax.default_backend() == "cpu":
            _say_that_it_is_slow(precision)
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
        choice = BFLOAT16_BUILD if self._on_bfloat16_kernels else library.active_build()
        with library.use_kernels(choice or "off"):
            return step(
                self._card.spec, self._card.preprocessing, output, self._products, *arguments
            )


def has_bfloat16() -> bool:
    """Whether `precision="bfloat16"` runs on the CPU kernels here."""
    on_kernels = jax.default_backend() == "cpu" and library.active_build() is not None
    return on_kernels and BFLOAT16_BUILD in library.available_builds()


@functools.cache
def _say_that_it_is_slow(precision: Precision) -> None:
    _log.warning(
        "Here %s runs a GPU's program on the CPU, which shows its accuracy but is far slower than "
        "float32. For speed, leave out --precision.",
        precision,
    )
