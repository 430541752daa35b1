"""Post-training quantisation: each tensor's statistics, its scale, and the weights to suit."""

import collections
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from hyperseg_jax.ops.activations import Activation, Finish, add_bias
from hyperseg_jax.ops.conv import conv, grouped_pointwise_conv
from hyperseg_jax.ops.dispatch import only_for
from hyperseg_jax.ops.int8 import SILU_UNIT
from hyperseg_jax.ops.mbconv import mbconv
from hyperseg_jax.ops.meta_block import meta_block
from hyperseg_jax.ops.tracing import Step

_SAMPLED_PIXELS = 512  # Of each picture, for the histograms.
# A histogram's bin is a float16's first byte, so it needs no range: four bins to each doubling.
# Each stands for its largest value, so that the harm of clipping is never underrated.
BIN_VALUES = np.nan_to_num(
    (np.arange(256, dtype=np.uint16) * 256 + 255).view(np.float16).astype("f")
)
_CLIPS = np.linspace(0.5, 1, 11, dtype=np.float32)
# A channel that calibration hardly saw may wake up, so it spans at least this share of the median.
_LEAST_SPAN = 0.25
_LEAST_SILU, _MOST_GAIN = -0.2785, 32000


class ChannelStatistics:
    """Of each channel: the extremes, the mean, and a histogram over `BIN_VALUES`."""

    def __init__(self) -> None:
        self.low = self.high = self._total = self.histogram = np.zeros((), np.float32)
        self._count = 0

    @property
    def mean(self) -> np.ndarray:
        return self._total / self._count

    def add(self, tensor: Array | np.ndarray) -> None:
        x = np.asarray(tensor).reshape(-1, tensor.shape[-1])
        channels, fold = x.shape[1], np.gcd(len(x), 16)
        wide = x.reshape(-1, fold, channels)  # NumPy is quick only along long rows.
        self.low = np.minimum(self.low, wide.min(0).min(0))
        self.high = np.maximum(self.high, wide.max(0).max(0))
        self._total, self._count = self._total + wide.mean(0).mean(0), self._count + 1
        rows = np.random.default_rng(self._count).permutation(len(x))[:_SAMPLED_PIXELS]
        bins = x[rows].clip(-6e4, 6e4).astype(np.float16).view(np.uint16) >> 8
        counts = np.bincount((bins + 256 * np.arange(channels)).ravel(), None, 256 * channels)
        self.histogram = self.histogram + counts.reshape(channels, 256).astype(np.float32)


# Keyed by a value's number, and by the name of a tensor inside its step or "" for the value itself.
Observations = dict[tuple[int, str], ChannelStatistics]
Watch = Callable[[str, Array], Array]


def collect_statistics(
    steps: Sequence[Step],
    batches: Iterable[np.ndarray],
    after_step: Callable[[], None] = lambda: None,
) -> Observations:
    """`batches` holds the network's 8-bit inputs, one picture to each."""
    seen: Observations = collections.defaultdict(ChannelStatistics)
    for batch in batches:
        values = [jax.numpy.asarray(batch)]
        for number, step in enumerate(steps, 1):

            def watch(name: str, x: Array, number: int = number) -> Array:
                seen[number, name].add(x)
                return x

            inputs, inside = [values[i] for i in step.inputs], _INSIDE.get(step.op)
            with only_for(jax.default_backend()):
                y = inside(step, watch, *inputs) if inside else step.apply(*inputs)
            values.append(watch("", y))
            after_step()
    return dict(seen)


def _finish(step: Step, watch: Watch, name: str, activation: Activation) -> Finish:
    finish = add_bias(jax.numpy.asarray(step.weights[f"biases.{name}"]), activation)
    is_rounded = activation != "none" and name != "squeeze"
    return (lambda x: watch(name, finish(x))) if is_rounded else finish


def _inside_mbconv(step: Step, watch: Watch, x: Array) -> Array:
    options = step.options
    last: dict[str, Array] = {}
    kernels = {k[8:]: jax.numpy.asarray(v) for k, v in step.weights.items() if "kernels." in k}

    def finish(name: str) -> Finish:
        linear = name in ("excite", "project")
        own = _finish(step, watch, name, "none" if linear else options["activation"])
        return lambda y: last.setdefault(name, own(y))

    finishes, y = {name: finish(name) for name in kernels}, x
    if options["stem_padding"]:
        y = finishes["expand"](conv(x, kernels.pop("expand"), 2, options["stem_padding"]))
    y = mbconv(y, kernels, finishes, stride=options["stride"], padding=options["padding"])
    if "excite" in last:
        watch("gated", last["depthwise"] * jax.nn.sigmoid(last["excite"])[:, None, None])
    return x + y if options["residual"] else y


def _inside_meta_block(step: Step, watch: Watch, skip: Array, *others: Array) -> Array:
    shape, mapper, signal = step.options["shape"], step.weights["mapper"], others[-1]
    if not shape.hidden:
        return step.apply(skip, *others)
    watch("weights", grouped_pointwise_conv(signal, mapper[0, 0])[..., shape.start : shape.stop])
    finishes = {k: _finish(step, watch, k, layer.activation) for k, layer in shape.layers.items()}
    coarser = others[0] if len(others) > 1 else None
    return meta_block(skip, coarser, signal, jax.numpy.asarray(mapper), finishes, shape)


_INSIDE: dict[str, Callable[..., Array]] = {
    "mbconv": _inside_mbconv,
    "meta_block": _inside_meta_block,
}


class QuantisationParams(NamedTuple):
    """A channel's value is (byte - zero) × step. `mean` is that of byte - zero."""

    step: np.ndarray
    zero: np.ndarray
    mean: np.ndarray
    silu: bool = False

    @property
    def zeros(self) -> np.ndarray:
        return self.zero.astype(np.uint8)


def choose_scale(seen: ChannelStatistics, activation: Activation) -> QuantisationParams:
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
    return QuantisationParams(step, zero, seen.mean / step, activation == "silu")


def _gain(step: np.ndarray) -> np.ndarray:
    """What SiLU's result is multiplied by, over 2^15, to give bytes. It is its own inverse."""
    return (1 << 15) / SILU_UNIT / step


def least_unit(bias: np.ndarray, y: QuantisationParams) -> np.ndarray:
    """The finest unit of a sum in which its bias, and the output's zero, still fit 32 bits."""
    return np.maximum(y.step * 2.0**-20, np.abs(bias) * 2.0**-29)


def requantisation(
    bias: np.ndarray, unit: np.ndarray, y: QuantisationParams
) -> dict[str, np.ndarray]:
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

    Each `run` of rows starts a new k-group, and the weights are kept as small as `short_sums` in
    the runtime's int8/layers.h asks. That costs a fraction of a bit, and lets AVX2 add their
    products in 16 bits.
    """
    peak = np.abs(matrix).max(0, initial=0)
    if run > 1:
        outputs = matrix.shape[1]
        rows = np.pad(matrix.reshape(-1, run, outputs), ((0, 0), (0, -run % 4), (0, 0)))
        rows = np.pad(rows.reshape(-1, outputs), ((0, -rows.size // outputs % 16), (0, 0)))
        pairs = rows.reshape(-1, 4, 2, 2, outputs)
        peak = np.maximum(peak, np.abs(pairs.sum(3)).max((0, 1, 2)))
        # Rounding may add half a unit to each of the eight.
        peak = np.maximum(peak, np.abs(pairs).sum((1, 3)).max((0, 1)) * (127 / 251))
    unit = np.maximum(peak / 127, least)
    rounded = np.rint(matrix / unit[None])
    return rounded.astype(np.int8), unit, ((matrix - rounded * unit[None]) * means).sum(0)


def round_layer(
    kernel: np.ndarray,
    bias: np.ndarray,
    x: QuantisationParams,
    y: QuantisationParams,
    residual: QuantisationParams | None = None,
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
    return weights | requantisation(bias + lost, unit, y)
