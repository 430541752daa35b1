"""Finds the compiled kernels, picks the build that this CPU runs best, and calls them."""

import contextlib
import ctypes
import functools
import logging
import os
import sys
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from hyperseg_jax.errors import HyperSegError, suggest
from hyperseg_jax.ops.native.builds import (
    BFLOAT16_BUILD,
    BUILD_FLAGS,
    INSTRUCTION_SETS,
    build_within,
)

FOLDER = Path(__file__).parent
_REBUILD = "repeat your pip install with --force-reinstall --no-deps --no-cache-dir -v"
_COMPILERS = {
    "darwin": "run xcode-select --install",
    "win32": "install Visual Studio's Clang tools",
}
_log = logging.getLogger(__name__)
_lock = threading.RLock()
# Part of jit's cache key, so a function is traced again under another choice.
_choice = jax.make_user_context(None)
# Numbered as in kernels/layers.h.
_ACTIVATIONS = ("none", "relu", "relu6", "silu")
# Stands for an optional argument that is not there.
ABSENT = np.zeros(0, np.float32)


@contextlib.contextmanager
def use_kernels(choice: str) -> Iterator[None]:
    """Chooses the CPU kernels for whatever this thread traces inside the block.

    `choice` is "auto", "off" or the name of a build. It overrides HYPERSEG_KERNELS.
    """
    with _choice(choice):
        active_build()
        yield


def active_build() -> str | None:
    """The build to use now, or None for plain XLA."""
    choice = _choice.value or os.environ.get("HYPERSEG_KERNELS") or "auto"
    if choice in INSTRUCTION_SETS:  # The runtime shares HYPERSEG_KERNELS, and has sets for int8.
        choice = build_within(choice)
    if choice in ("off", "0"):
        return None
    if choice in ("auto", "1"):
        return next((b for b in reversed(available_builds()) if b != BFLOAT16_BUILD), None)
    if choice not in available_builds():
        source = "use_kernels is given" if _choice.value else "HYPERSEG_KERNELS is"
        cause = "this machine lacks those kernels" if choice in BUILD_FLAGS else "that is no choice"
        if choice == BFLOAT16_BUILD:
            cause += ", which need a CPU with AVX512-BF16, and Clang or GCC 10 to build them"
        options = suggest("", ["auto", "off", *available_builds()])
        raise HyperSegError(f"{source} '{choice}', but {cause}. {options}")
    return choice


def build_advice() -> str:
    """How to get the C++ code built on this system."""
    compiler = _COMPILERS.get(sys.platform, "install g++ 8.5 or later, or clang++")
    return f"To build it here, {compiler}, and {_REBUILD}."


def available_builds() -> tuple[str, ...]:
    """The builds that are installed and that this CPU and this jaxlib can run, slowest first."""
    with _lock:
        return _available_builds()


def target(build: str, kernel: str) -> str:
    """The name under which XLA knows a kernel. The first call registers it."""
    with _lock:
        return _register(build, kernel)


@functools.cache
def _available_builds() -> tuple[str, ...]:
    try:
        runnable = [b for b in BUILD_FLAGS if all(map(_cpu_has, INSTRUCTION_SETS[b].features))]
        _try_registering()
    except (OSError, RuntimeError) as error:
        if jax.default_backend() == "cpu":
            cause, advice = str(error).splitlines()[0].rstrip("."), build_advice()
            if sys.platform == "win32":
                cause = "they do not build on Windows"
                advice = "Train under WSL 2, and predict with a native export."
            _log.warning(
                "The CPU kernels are not in use, so this runs on plain XLA, several times slower: "
                "%s. %s HYPERSEG_KERNELS=off hides this message.",
                cause,
                advice,
            )
        return ()
    return tuple(build for build in runnable if _file(build))


def _cpu_has(feature: str) -> bool:
    return bool(_symbol("baseline", "cpu_has")(feature.encode()))


def _file(build: str) -> Path | None:
    return next(FOLDER.glob(f"_{build}.*so"), None)


@functools.cache
def _open(build: str) -> ctypes.CDLL:
    if not (file := _file(build)):
        raise OSError(f"they were not built in {FOLDER}")
    return ctypes.CDLL(str(file))


def _symbol(build: str, name: str) -> Any:
    if (function := getattr(_open(build), f"hyperseg_{name}", None)) is None:
        raise HyperSegError(
            f"{_file(build)} was built from older sources and has no '{name}'. "
            f"Set HYPERSEG_KERNELS=off, or {_REBUILD}."
        )
    return function


@functools.cache
def _register(build: str, kernel: str) -> str:
    name = f"hyperseg_{build}_{kernel}"
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(_symbol(build, kernel)), platform="cpu")
    return name


def _try_registering() -> None:
    """Raises RuntimeError if this jaxlib refuses handlers built against another's headers."""
    # With the backend started, a refusal comes from the registration, not from a later start-up.
    jax.local_devices(backend="cpu")
    _register("baseline", "batch_moments")


def floats(*shape: int) -> jax.ShapeDtypeStruct:
    """The type of a float32 result."""
    return jax.ShapeDtypeStruct(shape, np.float32)


def call(
    build: str,
    kernel: str,
    results: Any,
    args: Sequence[ArrayLike],
    **attributes: int | str | np.float32,
) -> Any:
    """Calls a kernel. `results` is one type or a tuple."""
    encoded = {
        key: _ACTIVATIONS.index(value) if isinstance(value, str) else value
        for key, value in attributes.items()
    }
    function = jax.ffi.ffi_call(target(build, kernel), results, vmap_method="sequential")
    return function(*args, **encoded)


def filtered_size(
    sides: Sequence[int], size: int, stride: int, padding: tuple[int, int]
) -> tuple[int, ...]:
    """The height and width of a convolution's output."""
    return tuple((side + sum(padding) - size) // stride + 1 for side in sides)
