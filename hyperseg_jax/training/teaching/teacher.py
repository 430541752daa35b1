"""A fitted teacher. It is kept in the user's cache, with every mask that it has drawn."""

import contextlib
import dataclasses
import functools
import hashlib
import logging
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import flax.serialization
import jax
import numpy as np
from jaxtyping import Array
from PIL import Image, PngImagePlugin

from hyperseg_jax.files import cache_dir, write_bytes
from hyperseg_jax.inference import rendering, windows
from hyperseg_jax.inference.fitting import Size
from hyperseg_jax.media.saving import save_picture
from hyperseg_jax.ops.forms import only_for
from hyperseg_jax.training.teaching import fitting
from hyperseg_jax.training.teaching.encoder import Encoder
from hyperseg_jax.training.teaching.head import Head
from hyperseg_jax.training.teaching.sight import Sight
from hyperseg_jax.training.teaching.views import Lessons, make_views

_log = logging.getLogger(__name__)
_VERSION = 1
"""Raise it when the head, its fitting or its labels change."""


class Answer(NamedTuple):
    """A picture's class indices, and the mean probability of the classes that were not chosen."""

    label: np.ndarray
    doubt: float


@dataclasses.dataclass(frozen=True)
class Teacher:
    """`folder` belongs to this encoder and these lessons."""

    encoder: Encoder
    sight: Sight
    classes: int
    head: Any
    folder: Path

    def __call__(self, image: np.ndarray) -> Answer:
        """Labels an HxWx3 uint8 picture, unless it has done so before."""
        path = self.folder / "masks" / f"{_digest(image)}.png"
        with contextlib.suppress(OSError, KeyError, SyntaxError), Image.open(path) as stored:
            return Answer(np.asarray(stored, np.int16), float(stored.info["doubt"]))
        size = image.shape[0], image.shape[1]
        window = self.sight.window_for(size)
        tiles = windows.slide(image, window, self.classes, functools.partial(self._part, window))
        label, confidence = rendering.decide(tiles, size, self.classes, True)
        assert confidence is not None
        answer = Answer(label.astype(np.int16), 1 - float(confidence.mean()))
        (notes := PngImagePlugin.PngInfo()).add_text("doubt", repr(answer.doubt))
        mask = Image.fromarray(label.astype(np.uint16))
        save_picture(path, mask, pnginfo=notes, compress_level=3)
        return answer

    def _part(self, window: Size, part: np.ndarray) -> rendering.Tiles:
        """Probabilities for a part of a picture, which is mirrored outwards to fill the window."""
        size = part.shape[0], part.shape[1]
        margins = (0, window[0] - size[0]), (0, window[1] - size[1]), (0, 0)
        large, small = self.sight.inputs(np.pad(part, margins, "symmetric"))
        logits = _logits(self.classes, self.head, self.encoder(large), small)
        height, width = (max(1, round(small.shape[i] * size[i] / window[i])) for i in (0, 1))
        view = rendering.View(logits, 2, (height, width), False)
        return rendering.render_probabilities([view], size)


@functools.partial(jax.jit, static_argnums=0)
def _logits(classes: int, head: Any, features: Array, image: Array) -> Any:
    with only_for(jax.default_backend()):
        return Head(classes).apply(head, features[None], image[None])


def fit_teacher(lessons: Lessons, encoder: Encoder, sight: Sight) -> Teacher:
    """Fits it, goes on with a fit that was cut short, or finds it fitted."""
    classes = len(lessons.class_pixels)
    settings = encoder.digest, encoder.spec, sight, classes, lessons.flip, lessons.most_views
    key = hashlib.sha256(repr((*settings, fitting.STEPS)).encode())
    for sample in lessons.samples:
        key.update((_digest(sample.image) + _digest(sample.label)).encode())
    folder = cache_dir() / "teachers" / f"v{_VERSION}-{key.hexdigest()[:24]}"
    stored, scratch = folder / "head.msgpack", folder / "fitting"
    with _alone_in(folder):
        if (head := _read_head(stored)) is not None:
            _log.info("The teacher for these masks is fitted already, in %s.", folder)
        else:
            views = make_views(lessons, encoder, sight, scratch)
            head = fitting.fit_head(views, lessons.class_pixels, scratch / "state.msgpack")
            write_bytes(stored, flax.serialization.msgpack_serialize(head))
            del views
        shutil.rmtree(scratch, ignore_errors=True)
    return Teacher(encoder, sight, classes, jax.device_put(head), folder)


def _read_head(path: Path) -> Any:
    """None if it is missing or damaged."""
    with contextlib.suppress(OSError, ValueError):
        return flax.serialization.msgpack_restore(path.read_bytes())
    return None


@contextlib.contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        _log.info("Waiting for another run, which is fitting the same teacher.")
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _digest(array: np.ndarray) -> str:
    digest = hashlib.sha256(repr((array.shape, array.dtype.str)).encode())
    digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()[:24]
