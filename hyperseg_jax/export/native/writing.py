"""Joins a plan with what the runtime needs to feed it, and checks the result in the runtime."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hyperseg_jax import __version__
from hyperseg_jax.export.plan import trace_plan
from hyperseg_jax.export.verification import Signature, verify
from hyperseg_jax.formats import native_file
from hyperseg_jax.formats.card import ModelCard
from hyperseg_jax.inference import scaling, windows
from hyperseg_jax.inference.native import NativeNetwork
from hyperseg_jax.inference.segmenter import Segmenter
from hyperseg_jax.ops.resize import upsample_bilinear
from hyperseg_jax.ops.tracing import Step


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
        "windows_above": scaling.WINDOWS_ABOVE,
        "window_side": scaling.DEFAULT_WINDOW[0],
        "window_overlap": windows.OVERLAP,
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
    return native_file.encode(steps, plan, metadata)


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
