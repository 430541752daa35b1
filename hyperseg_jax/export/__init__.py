"""Writes a model for other runtimes. Each export is checked by its consumer before it is kept.

Orbax, StableHLO and PyTorch are written here. ONNX and native start from a `plan`, and web is a
site around a native model.
"""

import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from hyperseg_jax.errors import HyperSegError, needs_extra, suggest
from hyperseg_jax.export.native_export import export_int8, export_native
from hyperseg_jax.export.plan import Signature, probe_images, verify
from hyperseg_jax.export.web_export import export_web, has_native_runtime
from hyperseg_jax.files import PathLike, atomic_path, user_path, write_bytes
from hyperseg_jax.formats import release, torch_names
from hyperseg_jax.formats.release import cached_coordinates, write_arch
from hyperseg_jax.inference.loader import NativeSegmenter, load
from hyperseg_jax.inference.network import forward
from hyperseg_jax.inference.segmenter import Segmenter
from hyperseg_jax.models.variables import flatten, fold
from hyperseg_jax.ops.native.library import use_kernels
from hyperseg_jax.ops.resize import upsample_argmax

FORMATS = ("orbax", "stablehlo", "onnx", "torch", "native", "web")
PLATFORMS = ("cpu", "cuda", "tpu")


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
    if precision != "float32" and (precision != "int8" or format not in ("native", "web")):
        raise HyperSegError(
            f"There is no {precision} export to {format}. Use --precision=int8 with "
            "--format=native or web, or leave out --precision."
        )
    if (format, precision) == ("web", "int8") and not has_native_runtime():
        raise HyperSegError(
            "Calibrating int8 takes the C++ runtime, which was not built with this package. Leave "
            "out --precision, or install a wheel of hyperseg-runtime."
        )
    if not 0 <= batch_size <= 256:
        raise HyperSegError(f"--batch-size is {batch_size}, but must be up to 256, or 0 for any.")
    if format in ("orbax", "torch", "native", "web") and (batch_size or logits):
        raise HyperSegError(
            f"A {format} export holds no graph: leave out --batch-size and --logits."
        )
    path = user_path(output)
    if path.exists() and (format in ("orbax", "web") or path.is_dir()):
        raise HyperSegError(f"{path} exists already. Remove it, or choose another --output.")


def export_model(
    model: Segmenter | PathLike,
    format: str,
    output: PathLike,
    *,
    batch_size: int = 0,
    logits: bool = False,
    precision: str = "float32",
    pictures: Sequence[Any] = (),
) -> list[str]:
    """Writes `output` only if its real consumer agrees with `model`, and names those consumers.

    A graph (onnx, stablehlo) takes images of the model's input size, in batches of `batch_size`
    (0: any). It gives class indices, and then the logits if `logits`. A native or web model may
    have the `precision` "int8", which is calibrated on `pictures`, and checked before it is
    rounded. They may be pairs of an image and its mask. `model` may be what `load` takes.
    """
    model = model if isinstance(model, Segmenter) else load(model)
    check_request(model, format, output, batch_size=batch_size, logits=logits, precision=precision)
    signature = Signature(batch_size, logits)
    with atomic_path(output) as draft:
        if format == "native":
            is_int8 = precision == "int8"
            return export_int8(model, draft, pictures) if is_int8 else export_native(model, draft)
        if format == "web":
            return export_web(model, draft, precision, pictures)
        if format == "onnx":
            with needs_extra("onnx", "ONNX export"):
                from hyperseg_jax.export.onnx_export import export_onnx
            return export_onnx(model, draft, signature)
        if format == "stablehlo":
            return export_stablehlo(model, draft, signature)
        if format == "torch":
            with needs_extra("torch", "PyTorch export"):
                write_torch(model, draft)
            _check_same(model, read_back(draft), "PyTorch")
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


def export_stablehlo(model: Segmenter, path: Path, signature: Signature) -> list[str]:
    """Writes the function, and returns the runtime that has checked it."""
    folded, how = fold(model.spec, model.variables), model.card.preprocessing

    def segment(image: Array) -> Array | tuple[Array, Array]:
        if not signature.logits:
            return forward(model.spec, how, "labels", folded, image)
        logits = forward(model.spec, how, "logits", folded, image)
        return upsample_argmax(logits, 1), logits

    batch = signature.batch_size or jax.export.symbolic_shape("batch")[0]
    with use_kernels("off"):
        image = jax.ShapeDtypeStruct((batch, *how.size, 3), np.uint8)
        path.write_bytes(
            jax.export.export(jax.jit(segment), platforms=PLATFORMS)(image).serialize()
        )
    restored = jax.export.deserialize(bytearray(path.read_bytes()))
    verify(model, lambda images: jax.tree.leaves(restored.call(images)), signature, "JAX")
    return [f"JAX ({jax.default_backend()})"]


def write_torch(model: Segmenter, path: Path) -> None:
    """Writes `arch`, `state_dict`, and our card, which the release does not read.

    A checkpoint of the release comes out with the same tensors, but `num_batches_tracked` is 0.
    """
    import torch

    try:
        family, arch = write_arch(model.spec)
    except ValueError as error:
        raise HyperSegError(
            f"The authors' code would compute this model differently: {error}. "
            "Export it as onnx, stablehlo or orbax instead."
        ) from error
    variables, state = flatten(model.variables), {}
    for ours, key in torch_names.torch_names(model.spec, family).items():
        state[key] = torch.tensor(np.ascontiguousarray(torch_names.torch_layout(variables[ours])))
        if key.endswith(".running_var"):
            state[key.replace("running_var", "num_batches_tracked")] = torch.tensor(0)
    state |= {key: torch.tensor(value) for key, value in cached_coordinates(model.spec).items()}
    card = json.dumps(model.card.to_json())
    buffer = io.BytesIO()  # Given a file, PyTorch words a full disk as a fault of its own.
    torch.save({"arch": arch, "state_dict": state, release.CARD_KEY: card}, buffer)
    write_bytes(path, buffer.getbuffer())


def read_back(path: Path) -> Segmenter:
    """The model that PyTorch finds in the file."""
    import torch

    content = torch.load(path, weights_only=True)
    state = {key: tensor.numpy() for key, tensor in content["state_dict"].items()}
    return Segmenter(*release.import_release(content["arch"], state, str(path)))
