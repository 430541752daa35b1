"""Rewrites a float32 plan with int8 steps, which `ops/int8.py` defines."""

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from hyperseg_jax.export import quantisation
from hyperseg_jax.export.quantisation import Observations, QuantisationParams, round_layer
from hyperseg_jax.ops.activations import Activation
from hyperseg_jax.ops.int8 import COORDINATE_ZERO
from hyperseg_jax.ops.tracing import Step

Weights = dict[str, np.ndarray]
_PICTURE, _NORMALISED = 0, 1


class Int8Plan:
    """Holds each step that can be quantised, in int8. Steps go by the numbers of their values."""

    def __init__(self, steps: Sequence[Step], seen: Observations) -> None:
        self._steps, self._seen = dict(enumerate(steps, 1)), seen
        self._scale = functools.cache(self._choose_scale)
        makers = {"conv": self._conv, "mbconv": self._mbconv, "meta_block": self._meta_block}
        made = {n: makers[s.op](n, s) for n, s in self._steps.items() if s.op in makers}
        self.quantised = {number: step for number, step in made.items() if step}
        self.forms = self.quantised  # Its released name.

    def steps(self, in_int8: Collection[int]) -> list[Step]:
        """The plan with those steps in int8, and conversions wherever the two precisions meet."""
        result: list[Step] = []
        places = {(_PICTURE, False): 0, (_PICTURE, True): 0}  # By number, and whether it is bytes.

        def place(number: int, as_bytes: bool) -> int:
            if (number, as_bytes) in places:
                return places[number, as_bytes]
            int8 = number in in_int8
            step = self.quantised[number] if int8 else self._steps[number]
            if as_bytes == (int8 and not step.options.get("floats")):
                inputs = tuple(place(value, int8) for value in step.inputs)
            else:
                step, inputs = self._conversion(number, as_bytes), (place(number, not as_bytes),)
            result.append(dataclasses.replace(step, inputs=inputs))
            return places.setdefault((number, as_bytes), len(result))

        place(len(self._steps), False)
        return result

    def _choose_scale(self, number: int, name: str = "") -> QuantisationParams:
        step = self._steps[number]
        activation: Activation = "none"
        if step.op == "conv" or name in ("expand", "depthwise"):
            activation = step.options["activation"]
        elif name in ("pw1", "dw"):
            activation = "relu6"
        return quantisation.choose_scale(self._seen[number, name], activation)

    def _conversion(self, number: int, to_bytes: bool) -> Step:
        scale = self._scale(number)
        weights = {"gain": 1 / scale.step} if to_bytes else {"step": scale.step}
        weights = _floats(weights | {"zero": scale.zero})
        op = "quantise" if to_bytes else "dequantise"
        return Step(op, (), {}, weights, self._steps[number].shape)

    def _conv(self, number: int, step: Step) -> Step | None:
        if step.inputs == (_NORMALISED,):
            return None
        scales = self._scale(step.inputs[0]), self._scale(number)
        layer = round_layer(step.weights["kernel"], step.weights["bias"], *scales)
        options = {key: step.options[key] for key in ("stride", "padding")}
        return Step("int8_conv", step.inputs, options, _named({"layer": layer}), step.shape)

    def _mbconv(self, number: int, step: Step) -> Step:
        def layer(name: str) -> tuple[np.ndarray, np.ndarray]:
            return step.weights[f"kernels.{name}"], step.weights[f"biases.{name}"]

        layers, inputs, x = {}, step.inputs, self._scale(step.inputs[0])
        residual = x if step.options["residual"] else None
        if "kernels.expand" in step.weights:
            kernel, bias = layer("expand")
            if step.options["stem_padding"]:
                inputs, (x, shift) = (_PICTURE,), self._picture()
                bias = bias + np.einsum("yxio,i->o", kernel, shift)
            layers["expand"] = round_layer(kernel, bias, x, x := self._scale(number, "expand"))
        filtered = self._scale(number, "depthwise")
        layers["depthwise"] = round_layer(*layer("depthwise"), x, x := filtered)
        if "kernels.squeeze" in step.weights:
            x = self._scale(number, "gated")
            layers["gate"] = _gate(*layer("squeeze"), *layer("excite"), filtered, x)
        layers["project"] = round_layer(*layer("project"), x, self._scale(number), residual)
        options = {key: value for key, value in step.options.items() if key != "activation"}
        return Step("int8_mbconv", inputs, options, _named(layers), step.shape)

    def _picture(self) -> tuple[QuantisationParams, np.ndarray]:
        """The picture's bytes as they are, and what normalising adds beyond a whole zero."""
        mean, gain = (self._steps[_NORMALISED].weights[key] for key in ("mean", "gain"))
        zero = np.clip(np.rint(mean), 0, 255)
        shift = (zero - mean) * gain
        return QuantisationParams(
            gain, zero, (self._seen[_NORMALISED, ""].mean - shift) / gain
        ), shift

    def _meta_block(self, number: int, step: Step) -> Step | None:
        shape, slicing = step.options["shape"], self._steps[step.inputs[-1]]
        side = step.shape[1] // slicing.shape[1]
        if not shape.hidden or shape.halo != "input" or shape.residual or side % 4:
            return None
        joined = [self._scale(value)[:2] for value in step.inputs[:-1]]
        if shape.coordinates:
            joined.insert(0, (np.full(2, 1 / COORDINATE_ZERO), np.full(2, COORDINATE_ZERO)))
        steps, zeros = map(np.concatenate, zip(*joined, strict=True))
        floats, seen = number == len(self._steps), self._seen[number, "weights"]
        peaks, layers, weight_steps = np.maximum(-seen.low, seen.high), {}, []
        for name, layer in shape.layers.items():
            y = self._scale(number, "" if name == "pw2" else name)
            bias, steps = (
                step.weights[f"biases.{name}"],
                steps[:, None] if name == "dw" else steps[None],
            )
            own = peaks[layer.start - shape.start : layer.stop - shape.start].reshape(len(bias), -1)
            unit = np.maximum((own * steps).max(1) / 127, quantisation.least_unit(bias, y))
            weight_steps.append(np.broadcast_to(unit[:, None] / steps, own.shape).ravel())
            if floats and name == "pw2":
                y = QuantisationParams(np.ones_like(unit), np.zeros_like(unit), y.mean)
            layers[name], steps = quantisation.requantisation(bias, unit, y), y.step
        layers["pw1"]["zeros"] = zeros.astype(np.uint8)
        layers["mapper"] = self._mapper(step, slicing, np.concatenate(weight_steps))
        options = {"coordinates": shape.coordinates, "floats": floats}
        inputs = *step.inputs[:-1], slicing.inputs[0]
        return Step("int8_meta_block", inputs, options, _named(layers), step.shape)

    def _mapper(self, step: Step, slicing: Step, weight_steps: np.ndarray) -> Weights:
        """It reads the whole signal, and gives each weight as a byte with 128 for 0."""
        shape, how, kernel = step.options["shape"], slicing.options, step.weights["mapper"][0, 0]
        fan_in, columns = how["width"] // how["groups"], np.arange(shape.start, shape.stop)
        firsts = how["start"] + columns // (kernel.shape[1] // how["groups"]) * fan_in
        x, read = self._scale(slicing.inputs[0]), firsts[None] + np.arange(fan_in)[:, None]
        y = QuantisationParams(weight_steps, np.full(len(columns), 128), np.zeros(len(columns)))
        bias = kernel[fan_in:, columns].sum(0)
        rounded, unit, lost = quantisation.round_matrix(
            kernel[:fan_in, columns] * x.step[read], x.mean[read], quantisation.least_unit(bias, y)
        )
        weights = {"firsts": firsts.astype(np.int32), "zeros": x.zeros}
        weights |= {"kernel": rounded} if fan_in else {}
        return weights | quantisation.requantisation(bias + lost, unit, y)


def _gate(
    squeeze: np.ndarray,
    squeeze_bias: np.ndarray,
    excite: np.ndarray,
    excite_bias: np.ndarray,
    x: QuantisationParams,
    y: QuantisationParams,
) -> Weights:
    on_bytes = squeeze[0, 0] * x.step[:, None]
    weights = {
        "squeeze": on_bytes,
        "squeeze_bias": squeeze_bias - x.zero @ on_bytes,
        "excite": excite[0, 0],
        "excite_bias": excite_bias,
        "ratio": 256 * x.step / y.step,
    }
    return _floats(weights) | {"zeros": x.zeros}


def _floats(weights: Weights) -> Weights:
    return {key: array.astype(np.float32) for key, array in weights.items()}


def _named(layers: Mapping[str, Weights]) -> Weights:
    return {f"{name}.{key}": x for name, layer in layers.items() for key, x in layer.items()}
