"""Compiles a step for a card that is not there, and adds up what the program would do on it."""

import contextlib
import dataclasses
import functools
import math
import re
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental.compilation_cache import compilation_cache

from hyperseg_jax.card import ModelCard
from hyperseg_jax.config.options import Recipe
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.gpu import hlo
from hyperseg_jax.gpu.cards import JAX_SHARE, absent_devices, find_card
from hyperseg_jax.inference.network import Precision, forward, stored_weights
from hyperseg_jax.inference.profile import tensor_values
from hyperseg_jax.models.variables import count_parameters, initial_variables
from hyperseg_jax.ops.dispatch import only_for
from hyperseg_jax.training.plan import lower_step, peak_bytes

NOT_TIMES = (
    "These are the counts of XLA's compiler for one card, not times. They leave out the caches, "
    "and what cuDNN and cuBLAS do inside a call."
)
# "rest" is the image's normalisation, and the last upsampling.
_PARTS = ["backbone", "skips", "context", *(f"m{level}" for level in range(5, -1, -1))]
_PARTS += ["loss", "optimiser", "rest"]
_SCOPE = re.compile(r"\b(backbone|skip|context|m_\d|loss|optimiser)(?:_\d)?\b")


class Traffic(NamedTuple):
    """`launches` includes the `collectives`, which exchange values between the cards."""

    launches: int
    bytes: int
    collectives: int

    @classmethod
    def of(cls, launches: Sequence[hlo.Launch]) -> "Traffic":
        """The sum of these."""
        return cls(
            sum(x.times for x in launches),
            sum(x.times * x.bytes for x in launches),
            sum(x.times for x in launches if x.kind == "collective"),
        )


@dataclasses.dataclass(frozen=True)
class GpuProfile:
    """One step on one card.

    Attributes:
        step: What was compiled, in words.
        gpu: The card's name.
        total: The whole step's traffic.
        parts: The same by part of the model.
        kinds: And by kind of kernel.
        floor_bytes: If each tensor that must exist were written once and read once.
        memory_bytes: The most that is held at once.
        compile_seconds: The CPU time of tracing and compiling here. A card also tunes its kernels.
    """

    step: str
    gpu: str
    total: Traffic
    parts: dict[str, Traffic]
    kinds: dict[str, Traffic]
    floor_bytes: int
    memory_bytes: int
    compile_seconds: float

    @property
    def fits(self) -> bool:
        """In the share of the card that JAX takes by default."""
        return self.memory_bytes <= JAX_SHARE * find_card(self.gpu).memory

    def to_json(self) -> dict[str, Any]:
        figures: dict[str, Any] = vars(self) | self.total._asdict() | {"fits": self.fits}
        del figures["total"]
        for key in ("parts", "kinds"):
            figures[key] = {name: each._asdict() for name, each in figures[key].items()}
        return figures

    def to_text(self) -> str:
        lines = [f"{self.step}, on {self.gpu}:"]
        for title, rows in (("part", self.parts | {"total": self.total}), ("kind", self.kinds)):
            lines.append(f"{title:<12}{'launches':>10}{'MB moved':>12}{'collectives':>13}")
            lines += [
                f"  {name:<10}{x.launches:>10,}{x.bytes / 1e6:>12,.0f}{x.collectives:>13}"
                for name, x in rows.items()
            ]
        return "\n".join(
            [
                *lines,
                f"The floor is {self.floor_bytes / 1e6:,.0f} MB: each tensor that must exist, "
                "written once and read once.",
                f"Compiling took {self.compile_seconds:.0f} s of CPU time, without autotuning.",
                self._verdict(),
            ]
        )

    def _verdict(self) -> str:
        whole = find_card(self.gpu).memory
        text = (
            f"Peak memory: {self.memory_bytes / 1e9:.2f} GB, which "
            f"{'fits' if self.fits else 'does not fit'} in the {JAX_SHARE * whole / 1e9:.1f} GB "
            f"that JAX takes of this card by default ({JAX_SHARE:.0%})."
        )
        if not self.fits and self.memory_bytes <= 0.9 * whole:
            return f"{text} It may with XLA_PYTHON_CLIENT_MEM_FRACTION=0.95."
        return text


def profile_training(recipe: Recipe, card: ModelCard, gpu: str, count: int = 1) -> GpuProfile:
    """The recipe's training step, with its batch shared among `count` such cards."""
    options, (height, width) = recipe.train, recipe.augment.crop
    _check_precision(gpu, options.precision, "train.precision")
    images = options.batch_size // count
    # A layer has its convolution's output, its activation, and the gradient of each.
    outputs, generated = tensor_values(card.spec, recipe.augment.crop)
    passes = 2 * images * (4 * outputs + 2 * generated) * np.dtype(options.precision).itemsize
    # Each parameter has a gradient and two moments.
    floor = passes + 2 * 4 * 4 * count_parameters(card.spec)
    step = f"A training step on {images} crops of {height}x{width} in {options.precision}"
    step += f" on each of {count} cards" * (count > 1)
    lower = functools.partial(lower_step, recipe, card, absent_devices(gpu, count))
    return _compile(lower, step, gpu, floor)


def profile_inference(card: ModelCard, gpu: str, precision: Precision = "float32") -> GpuProfile:
    """One 8-bit image to its labels."""
    _check_precision(gpu, precision, "--precision")
    spec, how = card.spec, card.preprocessing
    there = jax.sharding.SingleDeviceSharding(*absent_devices(gpu, 1))
    weights = stored_weights(spec, initial_variables(spec, 0), precision)
    arrays = weights, np.zeros((1, *how.size, 3), np.uint8)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), arrays)
    step = jax.jit(functools.partial(forward, spec, how, "labels", precision=precision))
    floor = 2 * sum(tensor_values(spec, how.size)) * (2 if precision.endswith("16") else 4)
    floor += sum(x.nbytes for x in jax.tree.leaves(arrays)) + math.prod(how.size)
    title = f"Inference on one image of {how.size[0]}x{how.size[1]} in {precision}"
    return _compile(functools.partial(step.lower, *shapes), title, gpu, floor)


def _check_precision(gpu: str, precision: str, key: str) -> None:
    if precision in ("bfloat16", "tf32") and find_card(gpu).capability < (8, 0):
        raise HyperSegError(f"{key} is {precision}, which {gpu} does not have. Use float16.")


def _compile(lower: Callable[[], Any], step: str, gpu: str, floor: int) -> GpuProfile:
    start = time.process_time()
    with only_for("gpu"), _without_cache():
        compiled = lower().compile()
    seconds = time.process_time() - start
    try:
        launches = hlo.launches(compiled.as_text())
    except ValueError as error:
        raise HyperSegError(
            f"The step cannot be counted, since {error}. Give the loops of your own code a fixed "
            "length, as jax.lax.scan has."
        ) from error
    return GpuProfile(step, gpu, *add_up(launches), floor, peak_bytes(compiled), seconds)


def add_up(launches: list[hlo.Launch]) -> tuple[Traffic, dict[str, Traffic], dict[str, Traffic]]:
    """The traffic in all, by part of the model, and by kind of kernel."""
    parts = {name: [x for x in launches if _part(x.scope) == name] for name in _PARTS}
    kinds = {kind: [x for x in launches if x.kind == kind] for kind in hlo.KINDS}
    by_part, by_kind = ({k: Traffic.of(x) for k, x in each.items() if x} for each in (parts, kinds))
    return Traffic.of(launches), by_part, by_kind


def _part(scope: str) -> str:
    found = _SCOPE.search(scope)
    return found[1].replace("_", "").replace("skip", "skips") if found else "rest"


@contextlib.contextmanager
def _without_cache() -> Iterator[None]:
    """A program that was not tuned on a card must never reach one, nor spare this compiler."""
    before = jax.config.values["jax_enable_compilation_cache"]
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    try:
        yield
    finally:
        jax.config.update("jax_enable_compilation_cache", before)
        compilation_cache.reset_cache()
