"""Opens a model of any kind, ready to predict."""

import logging

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import PathLike, user_path
from hyperseg_jax.formats.chosen_step import step_of
from hyperseg_jax.formats.native_file import is_native
from hyperseg_jax.formats.sources import read_any
from hyperseg_jax.inference.native import NativeSegmenter
from hyperseg_jax.inference.precision import Precision
from hyperseg_jax.inference.segmenter import Segmenter

_log = logging.getLogger(__name__)


def load(
    model: PathLike,
    *,
    checkpoint: str | int = "best",
    precision: Precision = "float32",
    scale: float | str | None = None,
) -> Segmenter:
    """Opens a model.

    Args:
        model: A work directory, an Orbax export, a native `.hsg` export, a `.pth` of the authors'
            release, or the name of a published checkpoint.
        checkpoint: For a work directory: "best", "last" or a step.
        precision: Of the products' operands. "tf32", "bfloat16" and "float16" are for GPUs, and
            "bfloat16" also for CPUs with AVX512-BF16.
        scale: Run at this multiple of each image's size, or with "auto" at the size of the
            training pictures. By default, as the model says.
    """
    opened = _open(model, checkpoint, precision)
    return opened if scale is None else opened.with_preprocessing(fit="native", scale=scale)


def _open(model: PathLike, checkpoint: str | int, precision: Precision) -> Segmenter:
    if not is_native(path := user_path(model)):
        opened = Segmenter(*read_any(model, checkpoint), precision)
        opened.step, why = step_of(path, checkpoint)
        if why:
            _log.info("%s: using %s", model, why)
        return opened
    if checkpoint != "best":
        raise HyperSegError(f"{model} is not a work directory, so leave out --checkpoint.")
    if precision != "float32":
        raise HyperSegError(f"The precision of {model} was fixed by export. Leave out --precision.")
    return NativeSegmenter(path)
