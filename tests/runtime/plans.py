"""Seeded int8 plans of awkward shapes, with their results by the plain definition."""

import functools
import json
import struct

import numpy as np
import safetensors.numpy

from hyperseg_jax.export import native_export
from hyperseg_jax.ops import int8
from hyperseg_jax.ops.tracing import Step
from tests.ops.native.test_kernels import FILTERS


class Builder:
    """Each method adds a step with random weights, computes it, and gives its value's number."""

    def __init__(self, seed, cells, stride):
        self.seed, self.rng, self.steps = seed, np.random.default_rng(seed), []
        self.picture = self.bytes(cells[0] * stride, cells[1] * stride, 3)
        self.values, self.stride = [self.picture], stride

    def bytes(self, *shape):
        return self.rng.integers(0, 256, shape, np.uint8)

    def middling(self, count):
        return 96 + self.bytes(count) // 4

    def floats(self, *shape, size=1.0):
        return (size * self.rng.standard_normal(shape)).astype("f")

    def channels(self):
        return int(self.rng.choice([2, 7, 16, 19, 33, 50, 68, 100]))

    def width(self, value):
        return self.values[value].shape[-1]

    def add(self, op, inputs, weights, **options):
        arrays = [self.values[i] for i in inputs]
        if op == "int8_meta_block" and len(arrays) == 2:
            arrays.insert(1, None)
        self.values.append(getattr(int8, op)(*arrays, weights, **options))
        self.steps.append(Step(op, inputs, options, weights, self.values[-1].shape))
        return len(self.steps)

    def finish(self, name, terms, outputs, silu=False, largest=127):
        """Scaled so that results spread over the bytes, and some saturate."""
        spread = 25 * largest * np.sqrt(max(terms, 1))
        scale = self.rng.uniform(0.5, 1.5, outputs) * (600 if silu else 60) / spread
        bias = self.rng.normal(0 if silu else 2 * spread, spread / 2, outputs)
        weights = {"bias": bias.astype("i4"), "scale": scale.astype("f")}
        if silu:
            weights["gain"] = self.rng.integers(4000, 32000, outputs, "i4")
            weights["offset"] = self.bytes(outputs) // 4
        return {f"{name}.{key}": x for key, x in weights.items()}

    def layer(self, name, size, inputs, outputs, silu=False, depthwise=False):
        """Weights up to 64 take AVX2's quicker product, and larger ones would saturate it."""
        shape, largest = (
            (size, size, 1 if depthwise else inputs, outputs),
            self.rng.choice([64, 127]),
        )
        return self.finish(name, np.prod(shape[:3]), outputs, silu, largest) | {
            f"{name}.kernel": self.rng.integers(-largest, largest + 1, shape, "i1"),
            f"{name}.zeros": self.middling(inputs),
        }

    def conv(self, x, outputs, size=1, stride=1, padding=(0, 0)):
        weights = self.layer("layer", size, self.width(x), outputs, self.seed % 2)
        return self.add("int8_conv", (x,), weights, stride=stride, padding=padding)

    def mbconv(self, x, hidden, outputs, window=FILTERS[0], gated=False, residual=False):
        (size, stride, padding), inputs, weights = window, self.width(x), {}
        if x == 0 or hidden != inputs:
            weights |= self.layer("expand", 1 if x else 3, inputs, hidden, gated)
        weights |= self.layer("depthwise", size, hidden, hidden, gated, depthwise=True)
        weights |= self.layer("project", 1, hidden, outputs)
        if gated:
            code = int(self.rng.integers(1, 20))
            weights |= {
                "gate.squeeze": self.floats(hidden, code, size=0.01 / hidden**0.5),
                "gate.squeeze_bias": self.floats(code),
                "gate.excite": self.floats(code, hidden, size=code**-0.5),
                "gate.excite_bias": self.floats(hidden),
                "gate.ratio": self.rng.uniform(200, 900, hidden).astype("f"),
                "gate.zeros": self.bytes(hidden) // 4,
            }
        if residual:
            weights["project.residual"] = (0.2 / weights["project.scale"]).astype("i4")
        stem = None if x else [(0, 1), (1, 1)][self.seed % 2]
        options = {"stride": stride, "padding": padding, "residual": residual, "stem_padding": stem}
        return self.add("int8_mbconv", (x,), weights, **options)

    def stem(self):
        return self.mbconv(0, self.channels(), self.channels())

    def meta_block(self, inputs, fan_in, coordinates, floats):
        joined, signal = 2 * coordinates + sum(map(self.width, inputs[:-1])), self.width(inputs[-1])
        hidden, outputs = max(7, self.channels()), self.channels()
        used = hidden * (joined + 9 + outputs)
        weights = self.finish("mapper", fan_in, used) | self.finish("pw1", joined, hidden)
        weights |= self.finish("dw", 9, hidden) | self.finish("pw2", hidden, outputs)
        weights |= {"pw1.zeros": self.middling(joined), "mapper.zeros": self.middling(signal)}
        weights["mapper.firsts"] = (np.arange(used) * 5 // used * (signal - fan_in) // 4).astype(
            "i4"
        )
        if fan_in:
            weights["mapper.kernel"] = self.rng.integers(-127, 128, (fan_in, used), "i1")
        return self.add("int8_meta_block", inputs, weights, coordinates=coordinates, floats=floats)

    def convert(self, x):
        count = self.width(x)
        factor, zero = self.rng.uniform(0.5, 1.5, count).astype("f"), self.bytes(count).astype("f")
        if self.values[x].dtype == np.uint8:
            return self.add("dequantise", (x,), {"step": factor, "zero": zero})
        return self.add("quantise", (x,), {"gain": factor, "zero": zero})

    def finished(self):
        """The file, its input, and the scores that it must give."""
        if self.values[-1].dtype == np.uint8:
            self.convert(len(self.steps))
        scores = self.values[-1]
        feeding = {
            "size": self.picture.shape[:2],
            "fit": "resize",
            "scale": 1,
            "stride": self.stride,
        }
        plan = {
            "input": feeding | {"windows_above": 1, "window_side": 64, "window_overlap": 0},
            "output_stride": len(self.picture) // len(scores),
            "class_names": [""] * scores.shape[-1],
            "palette": [(0, 0, 0)] * scores.shape[-1],
        }
        return native_export.encode(self.steps, plan, {}), self.picture, scores


def _cells(seed):
    """Every width of a last quad, and images tall enough to be cut into bands."""
    return [(5, 7), (70, 6), (3, 37), (1, 1), (9, 20)][seed % 5]


def mbconv_plan(seed):
    window, b = FILTERS[seed % 6], Builder(seed, _cells(seed), 4)
    inputs, residual = b.width(x := b.stem()), window[1] == 1 and seed % 4 == 0
    hidden, outputs = inputs * (1, 6, 3)[seed // 4 % 3], inputs if residual else b.channels()
    b.mbconv(x, hidden, outputs, window, gated=seed // 6 % 2 == 1, residual=residual)
    return b.finished()


def conv_plan(seed):
    b = Builder(seed, _cells(seed), 4)
    window = [(1, 1, (0, 0)), (2, 2, (0, 0)), (3, 1, (1, 1)), (3, 2, (1, 1))][seed // 2 % 4]
    b.conv(b.convert(b.convert(b.stem())), b.channels() + 300 * (seed == 0), *window)
    return b.finished()


def meta_block_plan(seed):
    side = (4, 8, 16)[seed % 3]
    b = Builder(seed, [(2, 3), (1, 1), (3, 6), (1, 5)][seed % 4], 2 * side)
    skip = b.stem()
    coarser = [b.conv(skip, b.channels(), 2, 2)] if seed % 5 != 2 else []
    signal = b.conv(skip, 37, 1, side)
    b.meta_block(
        (skip, *coarser, signal), (9, 0, 37, 3)[seed // 2 % 4], seed % 5 != 1, seed % 2 == 0
    )
    return b.finished()


CASES = [(mbconv_plan, s) for s in range(24)]
CASES += [(conv_plan, s) for s in range(8)] + [(meta_block_plan, s) for s in range(10, 22)]


@functools.cache
def made(case, seed):
    return case(seed)


def take_apart(content):
    """A file's tensors, as safetensors' own library reads them, and its plan."""
    header = json.loads(content[8 : 8 + struct.unpack("<Q", content[:8])[0]])
    return safetensors.numpy.load(content), json.loads(header["__metadata__"]["plan"])


def put_together(tensors, plan):
    return native_export.container(tensors, {"plan": json.dumps(plan)})
