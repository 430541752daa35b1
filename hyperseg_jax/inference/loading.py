"""Opens a model of any kind, ready to predict."""

from hyperseg_jax.files import PathLike
from hyperseg_jax.formats.sources import read_any
from hyperseg_jax.inference.precision import Precision
from hyperseg_jax.inference.segmenter import Segmenter


def load(
    model: PathLike, *, checkpoint: str | int = "best", precision: Precision = "float32"
) -> Segmenter:
    """Opens a model.

    Args:
        model: A work directory, an Orbax export, a `.pth` of the authors' release, or the name of
            a published checkpoint.
        checkpoint: For a work directory: "best", "last" or a step.
        precision: Of the products' operands. "tf32", "bfloat16" and "float16" are for GPUs, and
            "bfloat16" also for CPUs with AVX512-BF16.
    """
    return Segmenter(*read_any(model, checkpoint), precision)
