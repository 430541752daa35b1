"""Chooses, when a program is lowered, which form of an operation its platform gets."""

import contextvars
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from hyperseg_jax.ops.native import library

_off_cpu = contextvars.ContextVar("off_cpu", default=False)


def select(
    *args: Any,
    default: Callable[..., Any],
    cpu: Callable[..., Any] | None = None,
    native: Callable[..., Any] | None = None,
) -> Any:
    """Applies one of several equivalent functions to `args`.

    Args:
        *args: The arrays, or trees of arrays, that every form takes.
        default: The form for GPUs and TPUs, and for CPUs if nothing better is given.
        cpu: The plain XLA form for CPUs.
        native: The kernel form for CPUs and float32. It takes the build's name before `args`.
    """
    if _off_cpu.get():
        return default(*args)
    if native is not None and _all_float32(args) and (build := library.active_build()):
        cpu = functools.partial(native, build)
    if cpu is None:
        return default(*args)

    def elsewhere(*args: Any) -> Any:
        # Every branch is traced. This spares the operations inside it from tracing CPU forms too.
        token = _off_cpu.set(True)
        try:
            return default(*args)
        finally:
            _off_cpu.reset(token)

    return jax.lax.platform_dependent(*args, cpu=cpu, default=elsewhere)


def _all_float32(args: Any) -> bool:
    dtypes = {leaf.dtype for leaf in jax.tree.leaves(args)}
    return all(dtype == jnp.float32 for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating))
