"""The folded network, compiled once for each input shape and precision."""

import functools
import logging
from collections.abc import Callable, Sequence
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array

from hyperseg_jax.card import ModelCard, Preprocessing
from hyperseg_jax.errors import HyperSegError, suggest
from hyperseg_jax.models.spec import ModelSpec
from hyperseg_jax.models.variables import Variables, fold
from hyperseg_jax.ops.activations import saturated, widened
from hyperseg_jax.ops.dispatch import only_for
from hyperseg_jax.ops.native import bindings, library
from hyperseg_jax.ops.native.builds import BFLOAT16_BUILD
from hyperseg_jax.ops.resize import upsample_argmax
from hyperseg_jax.process import cached_trace

_log = logging.getLogger(__name__)
# "labels": class indices. "logits": at the input's size. "scores": the last block's logits.
Output = Literal["labels", "logits", "scores"]
Precision = Literal["float32", "tf32", "bfloat16", "float16"]
_HALVES = ("bfloat16", "float16")
# Left to itself, a GPU or TPU would round the operands of float32 products.
_MATMUL_PRECISIONS = {"float32": "float32", "tf32": "tensorfloat32"}
_PRODUCTS = ("dot_general", "conv_general_dilated")
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


def forward(
    spec: ModelSpec,
    how: Preprocessing,
    output: Output,
    folded: Any,
    x: Array,
    precision: Precision = "float32",
) -> Array:
    """The inference step. `x` is a batch of 8-bit images, or of floats that are normalised."""
    from hyperseg_jax.models.hyperseg import HyperSeg

    if x.dtype == np.uint8:
        x = how.normalise(x)
    model = HyperSeg(spec, folded=True, dtype=precision if precision in _HALVES else None)
    with jax.default_matmul_precision(_MATMUL_PRECISIONS.get(precision)):
        y = model.apply(folded, x, upsample=output == "logits")
    assert isinstance(y, jax.Array)
    return upsample_argmax(widened(y), spec.output_stride) if output == "labels" else widened(y)


def stored_weights(spec: ModelSpec, variables: Variables, precision: Precision) -> Any:
    """The folded variables that `forward` takes. Kernels are rounded here, and not in each pass."""
    folded = fold(spec, variables)
    if precision not in _HALVES or spec.registered:  # A user's own layers may stay in float32.
        return folded
    return jax.tree.map(lambda x: saturated(x, precision) if x.ndim > 1 else x, folded)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3, 4))
def _jitted_forward(
    spec: ModelSpec, own: Any, how: Preprocessing, output: Output, kind: Precision, *arrays: Any
) -> Array:
    """`own` is the backbone if it is a user's. Its code may change, so no trace of it is stored."""
    step = functools.partial(forward, spec, how, output, precision=kind)
    if kind == "tf32" and jax.default_backend() == "cpu":  # It has no such products of its own.
        step = with_rounded_products(step, kind)
    if own:
        return step(*arrays)
    return call_traced(step, repr((spec, how.mean, how.std, output, kind)), *arrays)


class Network:
    """Holds a model's folded weights on each device that it has run on."""

    def __init__(self, card: ModelCard, variables: Variables, precision: Precision) -> None:
        if precision not in (choices := get_args(Precision)):
            raise HyperSegError(f"The precision is {precision!r}. {suggest(precision, choices)}")
        self._card, self._on_bfloat16_kernels = card, precision == "bfloat16" and has_bfloat16()
        self._precision = "float32" if self._on_bfloat16_kernels else precision
        if self._precision != "float32" and jax.default_backend() == "cpu":
            _say_that_it_is_slow(precision)
        self._weights: Callable[[Any], Any] = functools.cache(
            lambda device: jax.device_put(
                stored_weights(card.spec, variables, self._precision), device
            )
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
            spec, how = self._card.spec, self._card.preprocessing
            return step(spec, spec.registered, how, output, self._precision, *arguments)


def has_bfloat16() -> bool:
    """Whether `precision="bfloat16"` runs on the CPU kernels, which round the encoder's GEMMs."""
    on_kernels = jax.default_backend() == "cpu" and library.active_build() is not None
    return on_kernels and BFLOAT16_BUILD in library.available_builds()


@functools.cache
def _say_that_it_is_slow(precision: Precision) -> None:
    _log.warning(
        "Here %s runs a GPU's program on the CPU, which shows its accuracy but is far slower than "
        "float32. For speed, leave out --precision.",
        precision,
    )


def with_rounded_products(function: Callable[..., Array], precision: Precision) -> Any:
    """`function` in plain XLA, with the operands of each product and convolution in `precision`.

    Biases, activations, residual sums and the result stay float32. A CPU computes the same. In
    the 16-bit types a convolution's result is rounded once too, as cuDNN stores it.
    """

    def rounded(*args: Any) -> Array:
        with only_for("gpu"):
            program = jax.make_jaxpr(function)(*args)
        return _evaluate(program, jax.tree.leaves(args), precision)[0]

    return rounded


def _evaluate(program: Any, args: Sequence[Any], precision: Precision) -> list[Any]:
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *args], strict=True))

    def read(variable: Any) -> Any:
        return variable.val if isinstance(variable, core.Literal) else values[variable]

    for step in jaxpr.eqns:
        name, inputs = step.primitive.name, [read(variable) for variable in step.invars]
        if name in _CALLS:
            outputs = _evaluate(step.params[_CALLS[name]], inputs, precision)
        elif name in _PRODUCTS:
            outputs = [_product(step, inputs, precision)]
        else:
            result = step.primitive.bind(*inputs, **step.params)
            outputs = result if step.primitive.multiple_results else [result]
        values.update(zip(step.outvars, outputs, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def _product(step: Any, operands: list[Array], precision: Precision) -> Array:
    def apply(result: Any, level: Any, *operands: Array) -> Array:
        changes = {"precision": (level, level), "preferred_element_type": jnp.dtype(result)}
        return step.primitive.bind(*operands, **step.params | changes)

    if precision == "tf32":
        on_gpu = functools.partial(apply, jnp.float32, jax.lax.Precision.HIGH)
        return jax.lax.platform_dependent(
            *operands,
            default=on_gpu,
            cpu=lambda *xs: on_gpu(*(jax.lax.reduce_precision(x, 8, 10) for x in xs)),
        )
    halves, plain = [saturated(x, precision) for x in operands], jax.lax.Precision.DEFAULT
    widening = functools.partial(apply, jnp.float32, plain)
    if step.primitive.name == "dot_general":
        return widening(*halves)
    # cuDNN sums in float32, but stores only its operands' type. A CPU has to be told to.
    stored = jax.lax.platform_dependent(
        *halves,
        default=functools.partial(apply, precision, plain),
        cpu=lambda *xs: widening(*xs).astype(precision),
    )
    return saturated(stored, precision).astype(jnp.float32)


def call_traced(function: Callable[..., Any], identity: str, *args: Any) -> Any:
    """`function(*args)`, inside `jit`. `identity` must tell this function from every other.

    The traced program is kept on disk whenever JAX's compilation cache is on. That cache spares a
    second process the compiler, but not importing Flax and tracing the model, which take longer.
    """
    if not jax.config.values["jax_compilation_cache_dir"]:
        return function(*args)
    build = library.active_build()
    targets = [library.target(build, kernel) for kernel in bindings.KERNELS] if build else []
    types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), args)
    context = jax.default_backend(), jax.enable_x64.value

    def trace() -> bytes:
        allowed = [jax.export.DisabledSafetyCheck.custom_call(name) for name in targets]
        exported = jax.export.export(jax.jit(function), disabled_checks=allowed)(*types)
        return bytes(exported.serialize())

    program = cached_trace(repr((identity, types, build, context)), trace)
    return jax.export.deserialize(bytearray(program)).call(*args)
