"""Calls `kernel.cc`, which renders a whole crop without the interpreter's lock. It needs AVX2."""

import ctypes
import functools
import logging
import os
import platform
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hyperseg_jax.data.sample import Sample

_FOLDER = Path(__file__).parent
_HAS_BUILD = os.name != "nt" and platform.machine().lower() in ("x86_64", "amd64")
_Index = ctypes.c_int64
_log = logging.getLogger(__name__)


class CropPlan(NamedTuple):
    """All that was drawn for a crop. `Job` in `kernel.cc` describes the fields."""

    box: tuple[float, float, float, float]
    scaled: tuple[int, int]
    region: tuple[int, int, int, int]
    placed: tuple[int, int, int, int]
    matrix: tuple[float, ...]
    jitter: Sequence[tuple[int, float]]
    flips: bool


class _Array(ctypes.Structure):
    _fields_ = (
        ("data", ctypes.c_void_p),
        *((name, _Index) for name in ("height", "width", "row_bytes", "pixel_bytes")),
    )


class _Job(ctypes.Structure):
    _fields_ = (
        *((name, _Array) for name in ("image", "label", "out_image", "out_label")),
        ("box", ctypes.c_float * 4),
        ("scaled", _Index * 2),
        ("region", _Index * 4),
        ("placed", _Index * 4),
        ("matrix", ctypes.c_double * 6),
        ("steps", _Index * 4),
        ("amounts", ctypes.c_double * 4),
        *((name, _Index) for name in ("step_count", "rotates", "flips")),
    )


def is_available() -> bool:
    """The first call warns if it should have been built, and was not."""
    is_off = os.environ.get("HYPERSEG_KERNELS") in ("off", "0", "baseline")
    return _HAS_BUILD and not is_off and _library() is not None


def takes(
    sample: Sample, out_image: np.ndarray, out_label: np.ndarray, crop: tuple[int, int]
) -> bool:
    """Whether these arrays are of the kinds that it reads and writes."""
    image, label, _ = sample
    return (
        (image.dtype, out_image.dtype, out_label.dtype) == (np.uint8, np.uint8, np.int16)
        and label.dtype in (np.int8, np.int16)
        and (image.shape, out_image.shape, out_label.shape) == ((*label.shape, 3), (*crop, 3), crop)
        and label.ndim == 2
        and label.size > 0
        and out_image.flags.carray
        and out_label.flags.carray
    )


def render(
    image: np.ndarray,
    label: np.ndarray,
    out_image: np.ndarray,
    out_label: np.ndarray,
    plan: CropPlan,
) -> None:
    """Ask `is_available` and `takes` first."""
    arrays = _with_packed_rows(image), _with_packed_rows(label), out_image, out_label
    described = (_Array(x.ctypes.data, *x.shape[:2], x.strides[0], x[0, 0].nbytes) for x in arrays)
    steps, amounts = zip(*plan.jitter, strict=True) if plan.jitter else ((), ())
    geometry = plan.box, plan.scaled, plan.region, plan.placed, plan.matrix
    job = _Job(*described, *geometry, steps, amounts, len(steps), bool(plan.matrix), plan.flips)
    if not _library().hyperseg_render_crop(ctypes.byref(job)):
        raise MemoryError(f"There is no memory left for a crop of {out_label.shape}.")


def _with_packed_rows(array: np.ndarray) -> np.ndarray:
    return array if array[0].flags.c_contiguous else np.ascontiguousarray(array)


@functools.cache
def _library() -> Any:
    try:
        library = ctypes.CDLL(str(next(_FOLDER.glob("_kernel.*so"), _FOLDER / "_kernel.abi3.so")))
    except OSError as error:
        _log.warning(
            "The augmentation kernel is not in use, so the same crops take several times as long: "
            "%s. To build it, install g++ 8.5 or later, or clang++, and repeat your pip install "
            "with --force-reinstall --no-deps --no-cache-dir -v. HYPERSEG_KERNELS=off hides this.",
            error,
        )
        return None
    return library if library.hyperseg_has_avx2() else None
