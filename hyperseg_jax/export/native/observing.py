"""Runs a plan on pictures, and keeps statistics of every tensor that int8 would round."""

import collections
from collections.abc import Callable, Iterable, Sequence

import jax
import numpy as np
from jaxtyping import Array

from hyperseg_jax.ops.activations import Activation, Finish, add_bias
from hyperseg_jax.ops.conv import conv, grouped_pointwise_conv
from hyperseg_jax.ops.forms import only_for
from hyperseg_jax.ops.mbconv import mbconv
from hyperseg_jax.ops.meta_block import meta_block
from hyperseg_jax.ops.tracing import Step

_SAMPLED_PIXELS = 512  # Of each picture, for the histograms.
# A histogram's bin is a float16's first byte, so it needs no range: four bins to each doubling.
# Each stands for its largest value, so that the harm of clipping is never underrated.
BIN_VALUES = np.nan_to_num(
    (np.arange(256, dtype=np.uint16) * 256 + 255).view(np.float16).astype("f")
)


class Statistics:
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
Observations = dict[tuple[int, str], Statistics]
Watch = Callable[[str, Array], Array]


def observe(
    steps: Sequence[Step],
    batches: Iterable[np.ndarray],
    after_step: Callable[[], None] = lambda: None,
) -> Observations:
    """`batches` holds the network's 8-bit inputs, one picture to each."""
    seen: Observations = collections.defaultdict(Statistics)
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
