"""Exports a model in any of the formats."""

from collections.abc import Sequence

import numpy as np

from hyperseg_jax.errors import HyperSegError, needs_extra, suggest
from hyperseg_jax.export.verification import Signature, probe_images
from hyperseg_jax.files import PathLike, atomic_path, user_path
from hyperseg_jax.inference.native import NativeSegmenter
from hyperseg_jax.inference.segmenter import Segmenter
from hyperseg_jax.media.pictures import ImageSource

FORMATS = ("orbax", "stablehlo", "onnx", "torch", "native")


def check_request(
    model: Segmenter,
    format: str,
    output: PathLike,
    *,
    batch_size: int = 0,
    logits: bool = False,
    precision: str = "float32",
) -> None:
    """Refuses, before any slow work, what `export_model` cannot do."""
    if isinstance(model, NativeSegmenter):
        raise HyperSegError(
            "A native model holds folded weights only, so it cannot be exported again. Give the "
            "model that it was made from."
        )
    if format not in FORMATS:
        raise HyperSegError(f"There is no export format '{format}'. {suggest(format, FORMATS)}")
    if precision != "float32" and (format, precision) != ("native", "int8"):
        raise HyperSegError(
            f"There is no {precision} export to {format}. Use --format=native --precision=int8, or "
            "leave out --precision."
        )
    if not 0 <= batch_size <= 256:
        raise HyperSegError(f"--batch-size is {batch_size}, but must be up to 256, or 0 for any.")
    if format in ("orbax", "torch", "native") and (batch_size or logits):
        raise HyperSegError(
            f"A {format} export holds no graph: leave out --batch-size and --logits."
        )
    path = user_path(output)
    if path.exists() and (format == "orbax" or path.is_dir()):
        raise HyperSegError(f"{path} exists already. Remove it, or choose another --output.")


def export_model(
    model: Segmenter,
    format: str,
    output: PathLike,
    *,
    batch_size: int = 0,
    logits: bool = False,
    precision: str = "float32",
    pictures: Sequence[ImageSource] = (),
) -> list[str]:
    """Writes `output` only if its real consumer agrees with `model`, and names those consumers.

    A graph (onnx, stablehlo) takes images of the model's input size, in batches of `batch_size`
    (0: any). It gives class indices, and then the logits if `logits`. A native model may have the
    `precision` "int8", which is calibrated on `pictures`, and checked before it is rounded.
    """
    check_request(model, format, output, batch_size=batch_size, logits=logits, precision=precision)
    signature = Signature(batch_size, logits)
    with atomic_path(output) as draft:
        if format == "native":
            from hyperseg_jax.export.native.calibrating import export_int8
            from hyperseg_jax.export.native.writing import export_native

            is_int8 = precision == "int8"
            return export_int8(model, draft, pictures) if is_int8 else export_native(model, draft)
        if format == "onnx":
            with needs_extra("onnx", "ONNX export"):
                from hyperseg_jax.export.onnx_export import export_onnx
            return export_onnx(model, draft, signature)
        if format == "stablehlo":
            from hyperseg_jax.export.stablehlo_export import export_stablehlo

            return export_stablehlo(model, draft, signature)
        if format == "torch":
            with needs_extra("torch", "PyTorch export"):
                from hyperseg_jax.export import torch_export
            torch_export.write_torch(model, draft)
            _check_same(model, torch_export.read_back(draft), "PyTorch")
            return ["PyTorch"]
        from hyperseg_jax.formats import orbax_model

        orbax_model.write_model(draft, model.card, model.variables)
        _check_same(model, Segmenter(*orbax_model.read_model(draft)), "Orbax")
        return ["Orbax"]


def _check_same(model: Segmenter, copy: Segmenter, reader: str) -> None:
    batch = model.card.preprocessing.normalise(probe_images(1, (model.stride,) * 2))
    if not np.array_equal(model.logits(batch), copy.logits(batch)):
        raise HyperSegError(
            f"As {reader} reads it back, the export does not give the model's logits, so it was "
            "not kept. Check that the model's weights are finite."
        )
