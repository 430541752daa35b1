"""Exports a model in any of the formats."""

import numpy as np

from hyperseg_jax.errors import HyperSegError, needs_extra, suggest
from hyperseg_jax.export.verification import Signature, probe_images
from hyperseg_jax.files import PathLike, atomic_path, user_path
from hyperseg_jax.inference.native import NativeSegmenter
from hyperseg_jax.inference.segmenter import Segmenter

FORMATS = ("orbax", "stablehlo", "onnx", "torch", "native")


def export_model(
    model: Segmenter, format: str, output: PathLike, *, batch_size: int = 0, logits: bool = False
) -> list[str]:
    """Writes `output` only if its real consumer agrees with `model`, and names those consumers.

    A graph (onnx, stablehlo) takes images of the model's input size, in batches of `batch_size`
    (0: any). It gives class indices, and then the logits if `logits`.
    """
    path, signature = user_path(output), Signature(batch_size, logits)
    if isinstance(model, NativeSegmenter):
        raise HyperSegError(
            "A native model holds folded weights only, so it cannot be exported again. Give the "
            "model that it was made from."
        )
    if format not in FORMATS:
        raise HyperSegError(f"There is no export format '{format}'. {suggest(format, FORMATS)}")
    if not 0 <= batch_size <= 256:
        raise HyperSegError(f"--batch-size is {batch_size}, but must be up to 256, or 0 for any.")
    if format in ("orbax", "torch", "native") and signature != Signature():
        raise HyperSegError(
            f"A {format} export is no fixed graph: leave out --batch-size and --logits."
        )
    if path.exists() and (format == "orbax" or path.is_dir()):
        raise HyperSegError(f"{path} exists already. Remove it, or choose another --output.")
    with atomic_path(path) as draft:
        if format == "native":
            from hyperseg_jax.export.native.writing import export_native

            return export_native(model, draft)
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
