"""Chooses how a tensor's values become bytes, and rounds a layer's weights to suit."""

from typing import NamedTuple

import numpy as np

from hyperseg_jax.export.native.observing import BIN_VALUES, Statistics
from hyperseg_jax.ops.activations import Activation
from hyperseg_jax.ops.integer import SILU_UNIT

_CLIPS = np.linspace(0.5, 1, 11, dtype=np.float32)
# A channel that calibration hardly saw may wake up, so it spans at least this share of the median.
_LEAST_SPAN = 0.25
_LEAST_SILU, _MOST_GAIN = -0.2785, 32000


class Scale(NamedTuple):
    """A channel's value is (byte - zero) × step. `mean` is that of byte - zero."""

    step: np.ndarray
    zero: np.ndarray
    mean: np.ndarray
    silu: bool = False

    @property
    def zeros(self) -> np.ndarray:
        return self.zero.astype(np.uint8)


def choose_scale(seen: Statistics, activation: Activation) -> Scale:
    """Clips each channel where its rounding and clipping errors together are least."""
    low, high = np.minimum(seen.low, 0), np.maximum(seen.high, 0)
    shares = seen.histogram / seen.histogram.sum(1, keepdims=True)
    values = np.clip(BIN_VALUES[None], low[:, None], high[:, None])
    rounded = 1 - shares[:, 0] - shares[:, 128]  # A 0 has no error.

    def error(clip: np.ndarray) -> np.ndarray:
        lost = values - np.clip(values, clip * low[:, None], clip * high[:, None])
        return (shares * lost**2).sum(1) + rounded * (clip * (high - low) / 255) ** 2 / 12

    clips = _CLIPS[np.argmin([error(clip) for clip in _CLIPS], 0)].astype(np.float64)
    low, high = clips * low, clips * high
    if activation == "silu":
        low = np.full_like(low, _LEAST_SILU)
    least = max(_LEAST_SPAN * np.median(high - low), 1e-3 * (high - low).max(), 1e-6)
    spare = np.maximum(least - (high - low), 0)
    low = low - spare / 2 * (activation == "none" and low.min() < 0)
    step = np.maximum(high - low, least) / 255
    if activation == "relu6":
        step = np.minimum(step, 6 / 255)
    if activation == "silu":
        step = _gain(np.clip(np.floor(_gain(step)), 1, _MOST_GAIN))
    zero = np.clip(np.rint(-low / step), 0, 255)
    return Scale(step, zero, seen.mean / step, activation == "silu")


def _gain(step: np.ndarray) -> np.ndarray:
    """What SiLU's result is multiplied by, over 2^15, to give bytes. It is its own inverse."""
    return (1 << 15) / SILU_UNIT / step


def least_unit(bias: np.ndarray, y: Scale) -> np.ndarray:
    """The finest unit of a sum in which its bias, and the output's zero, still fit 32 bits."""
    return np.maximum(y.step * 2.0**-20, np.abs(bias) * 2.0**-29)


def finish(bias: np.ndarray, unit: np.ndarray, y: Scale) -> dict[str, np.ndarray]:
    """The weights that turn a sum, which counts in `unit`, into the bytes of `y`."""
    weights = {"bias": np.rint((bias + (0 if y.silu else y.zero * y.step)) / unit).astype(np.int32)}
    weights["scale"] = (unit * SILU_UNIT if y.silu else unit / y.step).astype(np.float32)
    if y.silu:
        weights |= {"gain": np.rint(_gain(y.step)).astype(np.int32), "offset": y.zeros}
    return weights


def round_matrix(
    matrix: np.ndarray, means: np.ndarray, least: np.ndarray, run: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Int8 weights, each output's unit, and what rounding takes from its sum on average.

    Within each `run` of rows, an even and the next weight add up to at most 128. That costs a
    fraction of a bit, and lets AVX2 add their products in 16 bits.
    """
    peak = np.abs(matrix).max(0, initial=0)
    if run > 1:
        runs = matrix.reshape(-1, run, matrix.shape[1])
        peak = np.maximum(peak, np.abs(runs[:, :-1:2] + runs[:, 1::2]).max((0, 1)))
    unit = np.maximum(peak / 127, least)
    rounded = np.rint(matrix / unit[None])
    return rounded.astype(np.int8), unit, ((matrix - rounded * unit[None]) * means).sum(0)


def round_layer(
    kernel: np.ndarray, bias: np.ndarray, x: Scale, y: Scale, residual: Scale | None = None
) -> dict[str, np.ndarray]:
    """The weights of a convolution from `x` to `y`. An HWIO kernel with one input is depth-wise."""
    size, _, inputs, outputs = kernel.shape
    steps, means = (
        v[None] if inputs == 1 else np.tile(v, size * size)[:, None] for v in (x.step, x.mean)
    )
    least = np.maximum(least_unit(bias, y), residual.step * 2.0**-20 if residual else 0)
    run = size * inputs if inputs == 3 else inputs  # A stem reads whole rows of the picture.
    rounded, unit, lost = round_matrix(kernel.reshape(-1, outputs) * steps, means, least, run)
    weights = {"kernel": rounded.reshape(kernel.shape), "zeros": x.zeros}
    if residual:
        weights["residual"] = np.rint(residual.step / unit).astype(np.int32)
        lost = lost - residual.zero * weights["residual"] * unit
    return weights | finish(bias + lost, unit, y)
