"""Dispatch: chooses, when a program is lowered, which implementation its platform gets."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from hyperseg_jax.ops.native import library

_platform = contextvars.ContextVar[str | None]("platform", default=None)


@contextlib.contextmanager
def only_for(platform: str | None) -> Iterator[None]:
    """Promises that what is traced inside will be lowered for `platform`, if one is given.

    The program is the same, but nothing is traced for other platforms, which is quicker.
    """
    token = _platform.set(platform or _platform.get())
    try:
        yield
    finally:
        _platform.reset(token)


def dispatch(
    *args: Any,
    default: Callable[..., Any],
    cpu: Callable[..., Any] | None = None,
    native: Callable[..., Any] | None = None,
) -> Any:
    """Applies one of several equivalent functions to `args`.

    Args:
        *args: The arrays, or trees of arrays, that every implementation takes.
        default: The one for GPUs and TPUs, and for CPUs if nothing better is given.
        cpu: The one in plain XLA for CPUs.
        native: The C++ kernel for CPUs and float32. It takes the build's name before `args`.
    """
    if _platform.get() not in (None, "cpu"):
        return default(*args)
    if native is not None and _all_float32(args) and (build := library.active_build()):
        cpu = functools.partial(native, build)
    if cpu is None:
        return default(*args)
    if _platform.get() == "cpu":
        return cpu(*args)
    return jax.lax.platform_dependent(
        *args, cpu=only_for("cpu")(cpu), default=only_for("other")(default)
    )


def _all_float32(args: Any) -> bool:
    dtypes = {leaf.dtype for leaf in jax.tree.leaves(args)}
    return all(dtype == jnp.float32 for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating))
