"""The native export, `.hsg`: a safetensors file that holds a plan for the C++ runtime.

It is in float32, or calibrated to int8 on pictures like those that the model will see.
"""

import dataclasses
import json
import logging
import struct
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hyperseg_jax import __version__
from hyperseg_jax.card import ModelCard
from hyperseg_jax.data.sample import Sample
from hyperseg_jax.errors import HyperSegError, counted
from hyperseg_jax.export.int8_plan import Int8Plan
from hyperseg_jax.export.plan import Signature, trace_plan, verify
from hyperseg_jax.export.quantisation import collect_statistics
from hyperseg_jax.inference import sizes, tiles
from hyperseg_jax.inference.loader import NativeNetwork
from hyperseg_jax.inference.segmenter import Segmenter
from hyperseg_jax.inference.sizes import fit_image, scaled
from hyperseg_jax.media.pictures import ImageSource, read_image
from hyperseg_jax.ops.resize import upsample_bilinear
from hyperseg_jax.ops.tracing import Step
from hyperseg_jax.terminal import ProgressBar, track

FORMAT_VERSION = 2
_DTYPES = {"float32": "F32", "int32": "I32", "int8": "I8", "uint8": "U8"}
CALIBRATION_PICTURES = 32
_PROBES = 8  # The pictures on which int8 is held against float32.
# Steps go back to float32, the most harmful first, until the two agree to this mean IoU.
_ENOUGH_AGREEMENT = 0.95
_LEAST_SHARE = 0.002  # A class with fewer of the pixels says too little.
_log = logging.getLogger(__name__)


def encode(steps: Sequence[Step], plan: Mapping[str, Any], metadata: Mapping[str, str]) -> bytes:
    """The file's bytes. `plan` has what the runtime needs beside the steps."""
    names: dict[int, str] = {}  # By identity, since two decoder blocks may share a mapper.
    tensors: dict[str, np.ndarray] = {}
    stored = []
    for number, step in enumerate(steps):
        own = {k: names.setdefault(id(x), f"{number}.{k}") for k, x in step.weights.items()}
        tensors |= {own[key]: array for key, array in step.weights.items()}
        stored.append(
            {"op": step.op, "inputs": step.inputs, "options": step.options, "weights": own}
        )
    return container(tensors, {"plan": _json({**plan, "steps": stored}), **metadata})


def container(tensors: Mapping[str, np.ndarray], metadata: Mapping[str, str]) -> bytes:
    """The header starts with the version, and with the CRC-32 of all other bytes of the file."""
    blank = "0" * 8
    header: dict[str, Any] = {
        "__metadata__": {"hyperseg_format": str(FORMAT_VERSION), "crc32": blank, **metadata}
    }
    parts, end = [], 0
    # The format allows no gaps. This order aligns all floats, and to a cache line where it can.
    for name, x in sorted(tensors.items(), key=lambda t: (t[1].nbytes % 64 > 0, -t[1].itemsize)):
        offsets = end, (end := end + x.nbytes)
        header[name] = {"dtype": _DTYPES[x.dtype.name], "shape": x.shape, "data_offsets": offsets}
        parts.append(x.tobytes())
    text = _json(header).encode()
    text += b" " * (-len(text) % 8)
    before, _, after = text.partition(blank.encode())
    before, after = struct.pack("<Q", len(text)) + before, b"".join([after, *parts])
    return b"".join([before, b"%08x" % zlib.crc32(after, zlib.crc32(before)), after])


def _json(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"), default=dataclasses.asdict)


def native_bytes(card: ModelCard, steps: Sequence[Step], precision: str = "float32") -> bytes:
    """The content of a native model's file."""
    how = card.preprocessing
    feeding = {
        "size": how.size,
        "fit": how.fit,
        "scale": how.scale,
        "stride": card.spec.stride,
        "trained_pixels": how.trained_pixels,
        "auto_scale": how.auto_scale,
        "windows_above": sizes.WINDOWS_ABOVE,
        "window_side": sizes.DEFAULT_WINDOW[0],
        "window_overlap": tiles.OVERLAP,
    }
    plan = {
        "input": feeding,
        "output_stride": card.spec.output_stride,
        "class_names": card.labels.names,
        "palette": card.labels.palette,
    }
    metadata = {
        "card": json.dumps(card.to_json()),
        "precision": precision,
        "producer": f"hyperseg-jax {__version__}",
    }
    return encode(steps, plan, metadata)


def export_native(model: Segmenter, path: Path) -> list[str]:
    """Writes a float32 file, and returns the name of what has checked it."""
    path.write_bytes(native_bytes(model.card, trace_plan(model)))
    checked(model, NativeNetwork(path))
    return ["the runtime"]


def checked(model: Segmenter, network: NativeNetwork) -> NativeNetwork:
    """`network`, once it has given the model's results."""

    def run(images: np.ndarray) -> list[Any]:
        scores, halved = network("scores", images), model.spec.output_stride == 2
        return [network("labels", images), upsample_bilinear(scores) if halved else scores]

    verify(model, run, Signature(), "the runtime")
    return network


def spread_over(count: int, most: int = CALIBRATION_PICTURES) -> list[int]:
    """Up to `most` evenly spaced indices below `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def export_int8(model: Segmenter, path: Path, pictures: Sequence[Any]) -> list[str]:
    """Writes an int8 file, and returns the name of what has checked it."""
    if not len(pictures):
        raise HyperSegError("int8 needs pictures to calibrate on. Give some with --data=DIR.")
    _log.info("Checking the model in float32.")
    card, steps = model.card, trace_plan(model)
    original = checked(model, NativeNetwork(native_bytes(card, steps)))
    items = (pictures[i] for i in spread_over(len(pictures)))
    inputs = _network_inputs([x[0] if _is_pair(x) else x for x in items], card)
    _log.info("Measuring the range of each channel.")
    with ProgressBar("Measuring", len(inputs) * len(steps)) as progress:
        seen = collect_statistics(steps, inputs[:, None], progress.advance)
    _log.info("Rounding the weights.")
    plan = Int8Plan(steps, seen)
    in_int8 = _harmless_steps(card, plan, original, inputs[spread_over(len(inputs), _PROBES)])
    kept = (layers := len(plan.quantised)) - len(in_int8)
    sensitive = f" Too sensitive for int8, and left in float32: {kept} of {layers} layers."
    _log.info("Calibrated on %d pictures.%s", len(inputs), sensitive if kept else "")
    path.write_bytes(native_bytes(card, plan.steps(in_int8), "int8"))
    NativeNetwork(path)
    return ["the runtime"]


def _is_pair(item: Any) -> bool:
    return isinstance(item, Sample) or type(item) in (tuple, list)


def _network_inputs(pictures: Sequence[ImageSource], card: ModelCard) -> np.ndarray:
    _log.info("Reading %s to calibrate on.", counted(len(pictures), "picture"))
    inputs, rng = [], np.random.default_rng(0)
    for picture in track(pictures, "Reading", len(pictures)):
        inputs.append(_network_input(read_image(picture, card.preprocessing.bands), card, rng))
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

    _log.info("Checking that int8 agrees with float32.")
    labels, numbers = original("labels", probes), list(plan.quantised)
    if (best := agreement(numbers)) >= _ENOUGH_AGREEMENT:
        return numbers
    few = probes[::4]
    scores = original("scores", few)
    _log.info("Finding the sensitive layers.")
    harm = {}
    for number in track(numbers, "Trying each layer", len(numbers)):
        harm[number] = np.square(network([number])("scores", few) - scores).mean()
    chosen = ranked = sorted(numbers, key=harm.__getitem__, reverse=True)
    half = len(ranked) // 2
    for count in track(range(1, half + 1), "Trying the most sensitive in float32", half):
        score = agreement(ranked[count:])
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
