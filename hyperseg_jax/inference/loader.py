"""Opens a model of any kind, ready to predict. The C++ runtime runs a native one."""

import contextlib
import dataclasses
import functools
import importlib
import json
import logging
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from hyperseg_jax.card import ModelCard, Preprocessing
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import PathLike, user_path
from hyperseg_jax.formats.sources import is_native, read_any
from hyperseg_jax.formats.workdir import step_of
from hyperseg_jax.inference.network import Precision
from hyperseg_jax.inference.pipeline import Prediction, RuntimeStream
from hyperseg_jax.inference.segmenter import Segmenter, Strategy
from hyperseg_jax.ops.native.library import build_advice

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
    if not isinstance(model, str | os.PathLike):
        raise HyperSegError(f"model is a {type(model).__name__}. Give a model's path or name.")
    opened = _open(model, checkpoint, precision)
    opened.origin = os.fspath(model)
    return opened if scale is None else opened.with_preprocessing(fit="native", scale=scale)


def _open(model: PathLike, checkpoint: str | int, precision: Precision) -> Segmenter:
    if not is_native(path := user_path(model)):
        opened = Segmenter(*read_any(model, checkpoint), precision)
        opened.step, why = step_of(path, checkpoint)
        if why:
            _log.info("%s: using %s", os.fspath(model), why)
        return opened
    if checkpoint != "best":
        raise HyperSegError(f"{model} is not a work directory, so leave out --checkpoint.")
    if precision != "float32":
        raise HyperSegError(f"The precision of {model} was fixed by export. Leave out --precision.")
    return NativeSegmenter(path)


@functools.cache
def runtime() -> Any:
    """The copy of `hyperseg_runtime` that was built with this package, or else an installed one."""
    for name in ("hyperseg_jax.runtime", "hyperseg_runtime"):
        with contextlib.suppress(ImportError):
            return importlib.import_module(name)
    raise HyperSegError(
        "Native models need the C++ runtime, which was not built with this package. Install a "
        f"wheel of hyperseg-runtime. {build_advice()}"
    )


@contextlib.contextmanager
def _as_our_errors() -> Iterator[None]:
    error_type = runtime().Error
    try:
        yield
    except error_type as error:
        raise HyperSegError(str(error)) from error


class NativeNetwork:
    """What `Network` is for a model in JAX.

    Attributes:
        model: The `hyperseg_runtime.Model`.
        card: The card that it was exported with.
        file_bytes: The size of its file.
    """

    def __init__(self, source: PathLike | bytes) -> None:
        with _as_our_errors():
            self.model = runtime().load(source)
        self.model.quiet = True  # The segmenter remarks on a picture's size.
        name = "the export" if isinstance(source, bytes) else str(source)
        self.file_bytes = (
            len(source) if isinstance(source, bytes) else user_path(source).stat().st_size
        )
        try:
            stored = json.loads(self.model.metadata("card") or "")
        except ValueError:
            stored = {}
        self.card = ModelCard.from_json(stored, name)

    def __call__(self, output: str, batch: Any, device: Any = None) -> Any:
        """The "labels" or the "scores" of a batch of 8-bit images."""
        if output == "logits":
            raise HyperSegError(
                "A native model takes 8-bit images, so it has no logits(). Use probabilities(), or "
                "the model that it was exported from."
            )
        run = functools.partial(self.model.predict, fit=False)
        with _as_our_errors():
            each = [
                (run if output == "labels" else self.model.scores)(x) for x in np.asarray(batch)
            ]
        return each[0][None] if len(each) == 1 else np.stack(each)


class NativeSegmenter(Segmenter):
    """A native model, from its file or the file's bytes. It has no `variables` and no `logits`."""

    usual_batch_size = 1

    def __init__(self, source: PathLike | bytes) -> None:
        network: Any = NativeNetwork(source)
        self.network = self.native = network
        self.card, self.precision = network.card, network.model.metadata("precision")

    def _fed(self, how: Preprocessing) -> Segmenter:
        own = self.card.preprocessing
        if (own.mean, own.std) != (how.mean, how.std):
            raise HyperSegError(
                "A native model has its mean and std built in. Leave out --normalisation, or give "
                "it to export."
            )
        return super()._fed(how)

    def runtime_labels(self, image: np.ndarray, strategy: Strategy) -> np.ndarray | None:
        if not self._runs_as_stored(strategy):
            return None
        self._remark_on((image.shape[0], image.shape[1]))
        with _as_our_errors():
            return self.native.model.predict(image)

    def runtime_stream(self, strategy: Strategy) -> RuntimeStream | None:
        if not self._runs_as_stored(strategy):
            return None
        with _as_our_errors():
            stream = self.native.model.stream()

        def predict(frame: np.ndarray, confidence: bool) -> Prediction:
            with _as_our_errors():
                if confidence:
                    return Prediction(frame, *stream.predict_with_confidence(frame))
                return Prediction(frame, stream.predict(frame), None)

        return predict

    def _runs_as_stored(self, strategy: Strategy) -> bool:
        stored = self.native.card.preprocessing
        how = dataclasses.replace(self.card.preprocessing, bands=stored.bands)
        return (how, strategy) == (stored, Strategy())
