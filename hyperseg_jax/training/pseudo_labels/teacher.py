"""Fits a teacher. It is kept in the user's cache, with every pseudo-label that it has made.

A kill loses at most one crop's features, 100 steps of the fit, or one picture's pseudo-label.
"""

import contextlib
import dataclasses
import functools
import hashlib
import logging
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import flax.serialization
import jax
import numpy as np
import optax
from jaxtyping import Array
from PIL import Image, PngImagePlugin

from hyperseg_jax.data.feeding import augment
from hyperseg_jax.data.feeding.sparse import labelled_spot
from hyperseg_jax.data.sample import Sample, is_sparse
from hyperseg_jax.files import cache_dir, write_bytes
from hyperseg_jax.inference.sizes import Size
from hyperseg_jax.inference.tiles import ScoreMap, Tiles, argmax_tiles, render_probabilities, slide
from hyperseg_jax.media.drawing import save_picture
from hyperseg_jax.ops.dispatch import only_for
from hyperseg_jax.ops.resize import upsample_bilinear
from hyperseg_jax.terminal import track_stage
from hyperseg_jax.training.dinov2 import Encoder
from hyperseg_jax.training.losses import Loss, balanced_weights
from hyperseg_jax.training.pseudo_labels.crops import (
    FeatureCrop,
    TeacherData,
    TeacherWindow,
    make_crops,
)
from hyperseg_jax.training.pseudo_labels.network import CELL, Head

_log = logging.getLogger(__name__)
_VERSION = 1
"""Raise it when the head, its fitting or its labels change."""
STEPS = 900
_BATCH, _CROP_PATCHES, _RARE_SHARE = 8, 12, 0.5
_LEARNING_RATE, _WEIGHT_DECAY, _BALANCE, _DICE = 4e-3, 0.05, 0.3, 1.0
_SAVE_EVERY = 100


class PseudoLabel(NamedTuple):
    """A picture's class indices, and the mean probability of the classes that were not chosen."""

    label: np.ndarray
    doubt: float


@dataclasses.dataclass(frozen=True)
class Teacher:
    """A fitted teacher. `sight` is its window, and `folder` its place in the cache."""

    encoder: Encoder
    sight: TeacherWindow
    classes: int
    head: Any
    folder: Path

    def __call__(self, image: np.ndarray) -> PseudoLabel:
        """Labels an HxWx3 uint8 picture, unless it has done so before.

        There is no flip test-time augmentation: it helped on one seed of two, at twice the time.
        """
        path = self.folder / "masks" / f"{_digest(image)}.png"
        with contextlib.suppress(OSError, KeyError, SyntaxError), Image.open(path) as stored:
            return PseudoLabel(np.asarray(stored, np.int16), float(stored.info["doubt"]))
        size = image.shape[0], image.shape[1]
        window = self.sight.window_for(size)
        tiles = slide(image, window, self.classes, functools.partial(self._probabilities, window))
        label, confidence = argmax_tiles(tiles, size, self.classes, True)
        assert confidence is not None
        result = PseudoLabel(label.astype(np.int16), 1 - float(confidence.mean()))
        (notes := PngImagePlugin.PngInfo()).add_text("doubt", repr(result.doubt))
        mask = Image.fromarray(label.astype(np.uint16))
        save_picture(path, mask, pnginfo=notes, compress_level=3)
        return result

    def fill(self, sample: Sample) -> Sample:
        """The sample with pseudo-labels wherever it has no label of its own."""
        if sample.label.min() >= 0:
            return sample
        guess = self(sample.image).label
        return sample._replace(label=np.where(sample.label >= 0, sample.label, guess))

    def _probabilities(self, window: Size, part: np.ndarray) -> Tiles:
        """Probabilities for a part of a picture, which is mirrored outwards to fill the window."""
        size = part.shape[0], part.shape[1]
        margins = (0, window[0] - size[0]), (0, window[1] - size[1]), (0, 0)
        large, small = self.sight.inputs(np.pad(part, margins, "symmetric"))
        logits = _logits(self.classes, self.head, self.encoder(large), small)
        height, width = (max(1, round(small.shape[i] * size[i] / window[i])) for i in (0, 1))
        return render_probabilities([ScoreMap(logits, 2, (height, width), False)], size)


@functools.partial(jax.jit, static_argnums=0)
def _logits(classes: int, head: Any, features: Array, image: Array) -> Any:
    with only_for(jax.default_backend()):
        return Head(classes).apply(head, features[None], image[None])


def fit_teacher(lessons: TeacherData, encoder: Encoder, sight: TeacherWindow) -> Teacher:
    """Fits a teacher to the labelled data, resumes an interrupted fit, or loads a cached one."""
    data, window, classes = lessons, sight, len(lessons.class_pixels)
    settings = encoder.digest, encoder.spec, window, classes, data.flip, data.most_views
    key = hashlib.sha256(repr((*settings, STEPS)).encode())
    key.update(b"sparse" * (sparse := is_sparse(data.samples)))
    for sample in data.samples:
        key.update((_digest(sample.image) + _digest(sample.label)).encode())
    folder = cache_dir() / "teachers" / f"v{_VERSION}-{key.hexdigest()[:24]}"
    stored, scratch = folder / "head.msgpack", folder / "fitting"
    with _locked(folder):
        if (head := _read_head(stored)) is not None:
            _log.info("The teacher for these masks is fitted already, in %s.", folder)
        else:
            crops = make_crops(data, encoder, window, scratch)
            head = fit_head(crops, data.class_pixels, scratch / "state.msgpack", sparse)
            write_bytes(stored, flax.serialization.msgpack_serialize(head))
            del crops
        shutil.rmtree(scratch, ignore_errors=True)
    return Teacher(encoder, window, classes, jax.device_put(head), folder)


def _read_head(path: Path) -> Any:
    """None if it is missing or damaged."""
    with contextlib.suppress(OSError, ValueError):
        return flax.serialization.msgpack_restore(path.read_bytes())
    return None


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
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


def fit_head(
    views: Sequence[FeatureCrop],
    class_pixels: Sequence[int],
    checkpoint: Path,
    sparse: bool = False,
) -> Any:
    """Trains the head on the crops `views`. It resumes from `checkpoint` to the same variables.

    If their labels are `sparse`, each part that it takes of them lies on one.

    Training for longer, other class weights and more dropout were tried, and were no better.
    """
    head = Head(len(class_pixels), train=True)
    loss = Loss("cross_entropy", tuple(balanced_weights(class_pixels, _BALANCE).tolist()), _DICE)
    optimiser = optax.adamw(
        optax.polynomial_schedule(_LEARNING_RATE, 0, 0.9, STEPS),
        b2=0.99,
        weight_decay=_WEIGHT_DECAY,
        mask=functools.partial(jax.tree.map, lambda x: x.ndim > 1),
    )

    @jax.jit
    @only_for(jax.default_backend())
    def begin(batch: FeatureCrop) -> dict[str, Any]:
        variables = head.init(jax.random.key(0, impl="rbg"), batch.features, batch.image)
        return {"step": 0, "variables": variables, "adam": optimiser.init(variables["params"])}

    @jax.jit
    @only_for(jax.default_backend())
    def update(state: dict[str, Any], batch: FeatureCrop) -> dict[str, Any]:
        def objective(params: Any) -> tuple[Array, Any]:
            logits, stats = head.apply(
                state["variables"] | {"params": params},
                batch.features,
                batch.image,
                rngs={"dropout": jax.random.key(state["step"])},
                mutable="batch_stats",
            )
            return loss(upsample_bilinear(logits), batch.label), stats  # type: ignore[arg-type]

        params = state["variables"]["params"]
        gradients, stats = jax.grad(objective, has_aux=True)(params)
        updates, adam = optimiser.update(gradients, state["adam"], params)
        variables = stats | {"params": optax.apply_updates(params, updates)}
        return {"step": state["step"] + 1, "variables": variables, "adam": adam}

    state = jax.device_get(begin(_batch(views, class_pixels, sparse, 0)))
    if checkpoint.exists():
        state = flax.serialization.from_bytes(state, checkpoint.read_bytes())
    first = int(state["step"])
    for step in track_stage(range(first, STEPS), "Teacher: fitting", STEPS, first):
        batch = _batch(views, class_pixels, sparse, step)
        state = update(jax.block_until_ready(state), batch)
        if (step + 1) % _SAVE_EVERY == 0:
            write_bytes(checkpoint, flax.serialization.to_bytes(state))
    return jax.device_get(state["variables"])


def _batch(
    crops: Sequence[FeatureCrop], class_pixels: Sequence[int], sparse: bool, step: int
) -> FeatureCrop:
    rng = np.random.default_rng(step)
    rows = [_sub_crop(crops, class_pixels, sparse, rng) for _ in range(_BATCH)]
    return FeatureCrop(*map(np.stack, zip(*rows, strict=True)))


def _sub_crop(
    crops: Sequence[FeatureCrop],
    class_pixels: Sequence[int],
    sparse: bool,
    rng: np.random.Generator,
) -> FeatureCrop:
    index, spot = int(rng.integers(len(crops))), None
    if rng.random() < _RARE_SHARE:
        index, spot = augment.find_spot(
            lambda i: crops[i].label, index, len(crops), class_pixels, rng
        )
    crop, patches, pixels = crops[index], [], []
    if sparse and not spot:
        spot = labelled_spot(crop.label, rng)
    for share, side in zip(spot or rng.random(2), crop.features.shape[:2], strict=True):
        length = min(side, _CROP_PATCHES)
        start = augment.start_around(share, side, length, rng)
        patches.append(slice(start, start + length))
        pixels.append(slice(CELL * start, CELL * (start + length)))
    return FeatureCrop(crop.features[*patches], crop.image[*pixels], crop.label[*pixels])
