"""Runs a model that `hyperseg-jax export --format=native` wrote. It needs only NumPy."""

from __future__ import annotations

import ctypes
import operator
import os
import weakref
from typing import Any

import numpy as np

from ._library import Image, c

__version__ = "0.1.0"
__all__ = ["Error", "Model", "load"]

_BAD_ARGUMENT, _TOO_LARGE = 1, 5
_MOST_PIXELS = 150_000_000
_ORDERS, _GREY = {"rgb": 0, "bgr": 1}, 2


class Error(ValueError):
    """A bad file or image. `status` is the C interface's `hyperseg_status`."""

    def __init__(self, message: str, status: int = _BAD_ARGUMENT) -> None:
        super().__init__(message)
        self.status = status


def load(model: str | os.PathLike[str] | bytes, threads: int = 0) -> Model:
    """Opens a file, or a file's bytes. `threads` counts the caller's; 0 is one for each CPU."""
    return Model(model, threads)


class Model:
    """A loaded model. Several threads may use one at once.

    Attributes:
        class_names: The name of each class index.
        palette: Its colour, as red, green and blue.
        threads: How many work on a prediction.
        instruction_set: The kernels that this CPU got, such as "avx2".
        stride: What the sides of the network's input must be multiples of.
    """

    def __init__(self, model: str | os.PathLike[str] | bytes, threads: int = 0) -> None:
        handle = self._handle = ctypes.c_void_p()
        threads = min(max(operator.index(threads), -1), 1 << 30)  # ctypes would wrap it round.
        if isinstance(model, bytes):
            _check(c.hyperseg_load_bytes(model, len(model), threads, handle))
        elif b"\0" in (path := os.fsencode(os.path.expanduser(model))):
            raise Error(f"{model!r} is not a path: it holds a NUL character.")
        else:
            _check(c.hyperseg_load(path, threads, handle))
        # Not at exit, when a daemon thread may still be predicting.
        weakref.finalize(self, c.hyperseg_free, handle).atexit = False
        classes = range(c.hyperseg_class_count(handle))
        self.class_names = tuple(_text(c.hyperseg_class_name(handle, i)) for i in classes)
        self.palette = tuple(tuple(c.hyperseg_class_colour(handle, i)[:3]) for i in classes)
        self.threads: int = c.hyperseg_thread_count(handle)
        self.instruction_set = _text(c.hyperseg_instruction_set(handle))
        self.stride: int = c.hyperseg_input_stride(handle)

    def predict(self, image: Any, *, order: str = "rgb", fit: bool = True) -> np.ndarray:
        """The class index of each pixel of an HxWx3 or HxW uint8 array of any size.

        The result is uint8, or int32 above 256 classes. OpenCV's frames need `order="bgr"`.
        Without `fit`, the image is the network's input as it is: see `stride`.
        """
        pixels, view = _view(image, order)
        view.fitted = not fit
        return self._predict(pixels, view, None)

    def predict_with_confidence(
        self, image: Any, *, order: str = "rgb"
    ) -> tuple[np.ndarray, np.ndarray]:
        """What `predict` gives, and the float32 probability of each pixel's class."""
        pixels, view = _view(image, order)
        confidence = np.empty(pixels.shape[:2], np.float32)
        return self._predict(pixels, view, confidence.ctypes.data), confidence

    def scores(self, image: Any, *, order: str = "rgb") -> np.ndarray:
        """The network's logits, without any resizing. Most models give them at half size."""
        pixels, view = _view(image, order)
        factor = c.hyperseg_output_stride(self._handle)
        size = [side // factor for side in pixels.shape[:2]]
        scores = np.empty((*size, len(self.class_names)), np.float32)
        _check(c.hyperseg_scores(self._handle, view, scores.ctypes.data))
        return scores

    def profile(self, image: Any) -> tuple[np.ndarray, int]:
        """For one run of `scores`: the seconds of each step, and the bytes of working memory."""
        _pixels, view = _view(image, "rgb")
        seconds, size = np.empty(c.hyperseg_step_count(self._handle)), ctypes.c_size_t()
        _check(c.hyperseg_profile(self._handle, view, seconds.ctypes.data, size))
        return seconds, size.value

    def metadata(self, key: str) -> str | None:
        """An entry of the file, such as "precision", or "card" and "plan", which are JSON."""
        value = c.hyperseg_metadata(self._handle, key.encode())
        return None if value is None else _text(value)

    def __reduce__(self) -> Any:
        raise TypeError("A Model cannot be copied or pickled. Load its file in each process.")

    def _predict(self, pixels: np.ndarray, view: Image, confidence: int | None) -> np.ndarray:
        narrow = len(self.class_names) <= 256
        labels = np.empty(pixels.shape[:2], np.uint8 if narrow else np.int32)
        predict = c.hyperseg_predict if narrow else c.hyperseg_predict_int32
        _check(predict(self._handle, view, labels.ctypes.data, confidence))
        return labels


def _view(image: Any, order: str) -> tuple[np.ndarray, Image]:
    """The pixels, copied only if a row of them has gaps, and their description for C."""
    if order not in _ORDERS:
        raise Error(f"order is {order!r}, but must be 'rgb' or 'bgr'.")
    if getattr(image, "mode", "RGB") not in ("RGB", "L"):  # A palette would pass for grey.
        raise Error(f"The image's mode is {image.mode}. Use image.convert('RGB').")
    pixels = np.asarray(image)
    if pixels.dtype != np.uint8 or pixels.ndim < 2 or pixels.shape[2:] not in ((), (1,), (3,)):
        raise Error(
            f"An image must be an HxWx3 or HxW array of uint8, not {type(image).__name__} with "
            f"shape {pixels.shape} and type {pixels.dtype}. Decode or convert it first."
        )
    pixels = np.atleast_3d(pixels)
    height, width, channels = pixels.shape
    if max(height, 1) * max(width, 1) > _MOST_PIXELS:  # Before anything of that size is made.
        raise Error(
            f"The image is {height}x{width}: the limit is {_MOST_PIXELS:,} pixels. "
            "Cut it into tiles or scale it down.",
            _TOO_LARGE,
        )
    if not pixels[:1].flags.c_contiguous or abs(pixels.strides[0]) < width * channels:
        pixels = pixels.copy()
    kind = _ORDERS[order] if channels == 3 else _GREY
    return pixels, Image(pixels.ctypes.data, width, height, pixels.strides[0], kind)


def _text(value: bytes) -> str:
    return value.decode(errors="replace")


def _check(status: int) -> None:
    if status:
        raise Error(_text(c.hyperseg_last_error()), status)
