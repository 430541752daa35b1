"""The precisions of GPUs: products of rounded operands, with everything else in float32."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array

from hyperseg_jax.ops.forms import only_for

Precision = Literal["float32", "tf32", "bfloat16", "float16"]

_PRODUCTS = ("dot_general", "conv_general_dilated")
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


def with_rounded_products(function: Callable[..., Array], precision: Precision) -> Any:
    """`function` in plain XLA, with the operands of each product and convolution in `precision`.

    Biases, activations, residual sums and the result stay float32. A CPU computes the same.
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
    halves, plain = [_saturated(x, precision) for x in operands], jax.lax.Precision.DEFAULT
    widening = functools.partial(apply, jnp.float32, plain)
    if step.primitive.name == "dot_general":
        return widening(*halves)
    # cuDNN sums in float32, but stores only its operands' type. A CPU has to be told to.
    stored = jax.lax.platform_dependent(
        *halves,
        default=functools.partial(apply, precision, plain),
        cpu=lambda *xs: widening(*xs).astype(precision),
    )
    return _saturated(stored, precision).astype(jnp.float32)


def _saturated(x: Array, precision: Precision) -> Array:
    """Past 65,504 a float16 is infinite, which would end as NaN in every logit."""
    return (jnp.clip(x, -65504, 65504) if precision == "float16" else x).astype(precision)
