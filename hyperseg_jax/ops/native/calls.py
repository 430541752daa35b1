"""The one way in which Python calls a kernel."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from hyperseg_jax.ops.native import library

# Numbered as in kernels/layers.h.
_ACTIVATIONS = ("none", "relu", "relu6", "silu")

# Stands for an optional argument that is not there.
ABSENT = np.zeros(0, np.float32)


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
    function = jax.ffi.ffi_call(library.target(build, kernel), results, vmap_method="sequential")
    return function(*args, **encoded)


def filtered_size(
    sides: Sequence[int], size: int, stride: int, padding: tuple[int, int]
) -> tuple[int, ...]:
    """The height and width of a convolution's output."""
    return tuple((side + sum(padding) - size) // stride + 1 for side in sides)
