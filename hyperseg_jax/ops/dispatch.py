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
_GPUS = ("gpu", "cuda", "rocm")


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
    gpu: Callable[..., Any] | None = None,
) -> Any:
    """Applies one of several equivalent functions to `args`.

    Args:
        *args: The arrays, or trees of arrays, that every implementation takes.
        default: The plain definition, for any platform that is given nothing better.
        cpu: The one in plain XLA for CPUs.
        native: The C++ kernel for CPUs and float32. It takes the build's name before `args`.
        gpu: The one for GPUs. Unless `only_for` names the platform, TPUs get it too.
    """
    platform, accelerated = _platform.get(), gpu or default
    if platform not in (None, "cpu"):
        return (accelerated if platform in _GPUS else default)(*args)
    if native is not None and _all_float32(args) and (build := library.active_build()):
        cpu = functools.partial(native, build)
    if platform == "cpu" or not (cpu or gpu):
        return (cpu or default)(*args)
    return jax.lax.platform_dependent(
        *args, cpu=only_for("cpu")(cpu or default), default=only_for("gpu")(accelerated)
    )


def _all_float32(args: Any) -> bool:
    dtypes = {leaf.dtype for leaf in jax.tree.leaves(args)}
    return all(dtype == jnp.float32 for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating))
