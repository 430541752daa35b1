"""Runs a model that `hyperseg-jax export --format=native` wrote. It needs only NumPy."""

from __future__ import annotations

import ctypes
import logging
import numbers
import operator
import os
import threading
import weakref
from typing import Any, Literal, Union

import numpy as np

from ._library import AUTO_SCALE, Image, c
from ._notices import notice
from ._signals import call_interruptibly

__version__ = "0.1.0"
__all__ = ["Error", "Model", "Stream", "load"]

_BAD_ARGUMENT, _TOO_LARGE = 1, 5
_MOST_PIXELS = 150_000_000
_ORDERS, _GREY = {"rgb": 0, "bgr": 1}, 2
_Source = Union[str, "os.PathLike[str]", bytes, bytearray, memoryview]
_Scale = Union[float, Literal["auto"], None]  # noqa: UP007 (Python 3.9 has no `|` here)

_log = logging.getLogger(__name__)


class Error(ValueError):
    """A bad file or image. `status` is the C interface's `hyperseg_status`."""

    def __init__(self, message: str, status: int = _BAD_ARGUMENT) -> None:
        super().__init__(message)
        self.status = status


def load(model: _Source, threads: int = 0, *, scale: _Scale = None) -> Model:
    """Opens a model.

    Args:
        model: A file, or a file's bytes.
        threads: It counts the caller's. 0 is one for each CPU.
        scale: Run each picture at this multiple of its size. "auto" first brings it into the range
            of the training pictures' sizes. None does as the file says.
    """
    return Model(model, threads, scale=scale)


class Model:
    """A loaded model. Several threads may use one at once.

    Attributes:
        class_names: The name of each class index.
        palette: Its colour, as red, green and blue.
        threads: How many work on a prediction.
        instruction_set: The kernels that this CPU got, such as "avx2".
        stride: What the sides of the network's input must be multiples of.
        quiet: Set it to hear nothing about the pictures' sizes.
    """

    def __init__(self, model: _Source, threads: int = 0, *, scale: _Scale = None) -> None:
        handle = self._handle = ctypes.c_void_p()
        threads = min(max(operator.index(threads), -1), 1 << 30)  # ctypes would wrap it round.
        if isinstance(model, (bytes, bytearray, memoryview)):
            content = bytes(model)
            _check(c.hyperseg_load_bytes(content, len(content), threads, handle))
        elif b"\0" in (path := os.fsencode(os.path.expanduser(model))):
            raise Error(f"{model!r} is not a path: it holds a NUL character.")
        else:
            _check(c.hyperseg_load(path, threads, handle))
        # Not at exit, when a daemon thread may still be predicting.
        weakref.finalize(self, c.hyperseg_free, handle).atexit = False
        if scale is not None:
            _check(c.hyperseg_set_scale(handle, _scale_number(scale)))
        self.quiet = False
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

    def stream(self) -> Stream:
        """A state for one video or camera, whose `predict` smooths the masks over time."""
        return Stream(self)

    def scale_for(self, size: tuple[int, int]) -> float | None:
        """The multiple of its size that a picture of this height and width is run at.

        It is None for a model that stretches or pads every picture to one size.
        """
        if len(size) != 2 or not all(0 < operator.index(side) < 1 << 31 for side in size):
            raise Error(f"size is {size}, but must be a height and a width, as image.shape[:2].")
        return c.hyperseg_scale_for(self._handle, size[1], size[0]) or None

    def scores(self, image: Any, *, order: str = "rgb") -> np.ndarray:
        """The network's logits, without any resizing. Most models give them at half size."""
        pixels, view = _view(image, order)
        factor = c.hyperseg_output_stride(self._handle)
        size = [side // factor for side in pixels.shape[:2]]
        scores = np.empty((*size, len(self.class_names)), np.float32)
        _check(call_interruptibly(c.hyperseg_scores, self._handle, view, scores.ctypes.data))
        return scores

    def profile(self, image: Any) -> tuple[np.ndarray, int]:
        """For one run of `scores`: the seconds of each step, and the bytes of working memory."""
        _pixels, view = _view(image, "rgb")
        seconds, size = np.empty(c.hyperseg_step_count(self._handle)), ctypes.c_size_t()
        _check(
            call_interruptibly(c.hyperseg_profile, self._handle, view, seconds.ctypes.data, size)
        )
        return seconds, size.value

    def metadata(self, key: str) -> str | None:
        """An entry of the file, such as "precision", or "card" and "plan", which are JSON."""
        value = c.hyperseg_metadata(self._handle, key.encode())
        return None if value is None else _text(value)

    def __reduce__(self) -> Any:
        raise TypeError("A Model cannot be copied or pickled. Load its file in each process.")

    def _predict(
        self, pixels: np.ndarray, view: Image, confidence: int | None, stream: Any = None
    ) -> np.ndarray:
        narrow = len(self.class_names) <= 256
        labels = np.empty(pixels.shape[:2], np.uint8 if narrow else np.int32)
        if stream:
            predict = c.hyperseg_stream_predict if narrow else c.hyperseg_stream_predict_int32
        else:
            predict = c.hyperseg_predict if narrow else c.hyperseg_predict_int32
        if not (self.quiet or view.fitted):
            self._mention_size(view.height, view.width)
        handle = stream or self._handle
        _check(call_interruptibly(predict, handle, view, labels.ctypes.data, confidence))
        return labels

    def _mention_size(self, height: int, width: int) -> None:
        if verdict := c.hyperseg_judge_size(self._handle, width, height):
            self.quiet = True
            _log.warning("%s", notice(self._handle, verdict, height, width))


class Stream:
    """Segments the frames of one video, and smooths them over time. `Model.stream` makes one.

    Give it the frames in order. It starts afresh by itself at a cut, and when their size changes.
    """

    def __init__(self, model: Model) -> None:
        if not hasattr(c, "hyperseg_stream_create"):
            raise Error("The C++ runtime was built from older sources. Install the package again.")
        self._model, self._handle = model, ctypes.c_void_p()
        self._lock = threading.Lock()  # Two calls at once would write to the same memory.
        _check(c.hyperseg_stream_create(model._handle, self._handle))
        weakref.finalize(self, c.hyperseg_stream_free, self._handle).atexit = False

    def predict(self, frame: Any, *, order: str = "rgb") -> np.ndarray:
        """`Model.predict` for the next frame."""
        with self._lock:
            return self._model._predict(*_view(frame, order), None, self._handle)

    def predict_with_confidence(
        self, frame: Any, *, order: str = "rgb"
    ) -> tuple[np.ndarray, np.ndarray]:
        """What `predict` gives, and the float32 probability of each pixel's class."""
        pixels, view = _view(frame, order)
        confidence = np.empty(pixels.shape[:2], np.float32)
        with self._lock:
            labels = self._model._predict(pixels, view, confidence.ctypes.data, self._handle)
        return labels, confidence

    def reset(self) -> None:
        """Forgets the frames so far, as after a seek."""
        with self._lock:
            c.hyperseg_stream_reset(self._handle)

    def __reduce__(self) -> Any:
        raise TypeError("A Stream cannot be copied or pickled. Make one for each video.")


def _scale_number(scale: Any) -> float:
    if isinstance(scale, str) and scale == "auto":
        return AUTO_SCALE
    if isinstance(scale, bool) or not isinstance(scale, numbers.Real) or not 0 < float(scale) <= 16:
        raise Error(f"scale is {scale!r}, but must be 'auto', or a number above 0, up to 16.")
    return float(scale)


def _array(image: Any) -> np.ndarray:
    """The image as an HxWx3, HxWx1 or HxW array of bytes."""
    if any(kind.__module__ == "torch" for kind in type(image).__mro__):
        raise Error(
            f"The image is a PyTorch tensor of shape {tuple(image.shape)}, but must be an HxWx3 "
            "NumPy array of uint8. For a 3xHxW tensor of uint8, pass "
            "tensor.permute(1, 2, 0).cpu().numpy(), one picture at a time."
        )
    mode = getattr(image, "mode", None)
    if isinstance(mode, str) and mode not in ("RGB", "L"):  # A palette would pass for grey.
        raise Error(f"The image's mode is {mode}. Use image.convert('RGB').")
    is_list = isinstance(image, (list, tuple))
    is_ragged = is_list and len({np.shape(part) for part in image}) > 1
    pixels = np.empty(0) if is_ragged else np.asarray(image)
    if pixels.dtype == np.uint8 and pixels.ndim >= 2 and pixels.shape[2:] in ((), (1,), (3,)):
        return pixels
    if pixels.ndim == 4 or is_ragged or (is_list and pixels.dtype == np.uint8 and pixels.ndim > 2):
        raise Error(
            f"This is a batch of {len(image)}, but one picture is needed. Call it for each "
            "picture, or use predict_many of hyperseg_jax.load."
        )
    raise Error(
        f"An image must be an HxWx3 or HxW array of uint8, not {type(image).__name__} with "
        f"shape {pixels.shape} and type {pixels.dtype}. Decode or convert it first."
    )


def _view(image: Any, order: str) -> tuple[np.ndarray, Image]:
    """The pixels, copied only if a row of them has gaps, and their description for C."""
    if order not in _ORDERS:
        raise Error(f"order is {order!r}, but must be 'rgb' or 'bgr'.")
    pixels = np.atleast_3d(_array(image))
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
