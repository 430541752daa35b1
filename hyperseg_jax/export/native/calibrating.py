"""Turns a model into an int8 plan, from pictures like those that it will see."""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hyperseg_jax.errors import HyperSegError, counted
from hyperseg_jax.export.native.int8_steps import Int8Plan
from hyperseg_jax.export.native.observing import observe
from hyperseg_jax.export.native.stages import Stage
from hyperseg_jax.export.native.writing import checked, native_bytes
from hyperseg_jax.export.plan import trace_plan
from hyperseg_jax.formats.card import ModelCard
from hyperseg_jax.inference.fitting import fit_image, scaled
from hyperseg_jax.inference.native import NativeNetwork
from hyperseg_jax.inference.segmenter import Segmenter
from hyperseg_jax.media.pictures import ImageSource, read_image

CALIBRATION_PICTURES = 32
_PROBES = 8  # The pictures on which int8 is held against float32.
# Steps go back to float32, the most harmful first, until the two agree to this mean IoU.
_ENOUGH_AGREEMENT = 0.95
_LEAST_SHARE = 0.002  # A class with fewer of the pixels says too little.

_log = logging.getLogger(__name__)


def spread_over(count: int, most: int = CALIBRATION_PICTURES) -> list[int]:
    """Up to `most` evenly spaced indices below `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def export_int8(model: Segmenter, path: Path, pictures: Sequence[ImageSource]) -> list[str]:
    """Writes an int8 file, and returns the name of what has checked it."""
    if not len(pictures):
        raise HyperSegError("int8 needs pictures to calibrate on. Give some with --data=DIR.")
    Stage("Checking the model in float32")
    card, steps = model.card, trace_plan(model)
    original = checked(model, NativeNetwork(native_bytes(card, steps)))
    inputs = _network_inputs([pictures[i] for i in spread_over(len(pictures))], card)
    stage = Stage("Measuring the range of each channel", len(inputs) * len(steps))
    seen = observe(steps, inputs[:, None], stage.advance)
    Stage("Rounding the weights")
    plan = Int8Plan(steps, seen)
    in_int8 = _harmless_steps(card, plan, original, inputs[spread_over(len(inputs), _PROBES)])
    kept = len(plan.forms) - len(in_int8)
    sensitive = f" Too sensitive for int8, and left in float32: {kept} of {len(plan.forms)} layers."
    _log.info("Calibrated on %d pictures.%s", len(inputs), sensitive if kept else "")
    path.write_bytes(native_bytes(card, plan.steps(in_int8), "int8"))
    NativeNetwork(path)
    return ["the runtime"]


def _network_inputs(pictures: Sequence[ImageSource], card: ModelCard) -> np.ndarray:
    stage = Stage(f"Reading {counted(len(pictures), 'picture')} to calibrate on", len(pictures))
    inputs, rng = [], np.random.default_rng(0)
    for picture in pictures:
        inputs.append(_network_input(read_image(picture, card.preprocessing.bands), card, rng))
        stage.advance()
    return np.stack(inputs)


def _network_input(image: np.ndarray, card: ModelCard, rng: np.random.Generator) -> np.ndarray:
    """The picture as the network gets it. At its native scale, a part of the card's size."""
    how = card.preprocessing
    if how.fit == "native":
        # The part keeps the whole picture's scale.
        scale = how.scale_for((image.shape[0], image.shape[1]))
        how = dataclasses.replace(how, scale=scale, auto_scale=False)
        card = dataclasses.replace(card, preprocessing=how)
        part = scaled(how.size, 1 / how.scale)
        top, left = (rng.integers(max(0, image.shape[i] - part[i]) + 1) for i in (0, 1))
        image = image[top : top + part[0], left : left + part[1]]
    pixels = fit_image(image, card).pixels[: how.size[0], : how.size[1]]
    missing = [(0, side - pixels.shape[i]) for i, side in enumerate(how.size)]
    return np.pad(pixels, [*missing, (0, 0)], "symmetric")


def _harmless_steps(
    card: ModelCard, plan: Int8Plan, original: NativeNetwork, probes: np.ndarray
) -> list[int]:
    """All that can be int8, unless leaving up to half of them in float32 mends a real loss."""

    def network(numbers: Sequence[int]) -> NativeNetwork:
        return NativeNetwork(native_bytes(card, plan.steps(numbers)))

    def agreement(numbers: Sequence[int]) -> float:
        return _mean_iou(labels, network(numbers)("labels", probes))

    Stage("Checking that int8 agrees with float32")
    labels, numbers = original("labels", probes), list(plan.forms)
    if (best := agreement(numbers)) >= _ENOUGH_AGREEMENT:
        return numbers
    few = probes[::4]
    scores = original("scores", few)
    harm, stage = {}, Stage("Finding the sensitive layers", len(numbers))
    for number in numbers:
        harm[number] = np.square(network([number])("scores", few) - scores).mean()
        stage.advance()
    chosen = ranked = sorted(numbers, key=harm.__getitem__, reverse=True)
    stage = Stage("Trying the most sensitive in float32", len(ranked) // 2)
    for count in range(1, len(ranked) // 2 + 1):
        score = agreement(ranked[count:])
        stage.advance()
        if score >= _ENOUGH_AGREEMENT:
            return ranked[count:]
        if score > best + 0.01:
            best, chosen = score, ranked[count:]
    return chosen


def _mean_iou(truth: np.ndarray, other: np.ndarray) -> float:
    classes = int(max(truth.max(), other.max())) + 1
    own, theirs, both = (
        np.bincount(x.ravel(), None, classes) for x in (truth, other, truth[truth == other])
    )
    counted = own >= min(_LEAST_SHARE * truth.size, own.max())
    return float((both[counted] / (own + theirs - both)[counted]).mean())
