"""StableHLO export: one `jax.export` file for CPU, CUDA and TPU, which runs with JAX alone."""

from pathlib import Path

import jax
import numpy as np
from jaxtyping import Array

from hyperseg_jax.export.verification import Signature, verify
from hyperseg_jax.inference.network import forward
from hyperseg_jax.inference.segmenter import Segmenter
from hyperseg_jax.models.folding import fold
from hyperseg_jax.ops.native.library import use_kernels
from hyperseg_jax.ops.resize import upsample_argmax

PLATFORMS = ("cpu", "cuda", "tpu")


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
