"""The teacher's training set: a few windows on each labelled picture, with their features."""

import dataclasses
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from hyperseg_jax.data.feeding import rare
from hyperseg_jax.data.feeding.augment import augment
from hyperseg_jax.data.feeding.options import Augmentation
from hyperseg_jax.data.sample import Sample
from hyperseg_jax.files import atomic_path
from hyperseg_jax.training.teaching.encoder import Encoder
from hyperseg_jax.training.teaching.sight import Sight
from hyperseg_jax.training.teaching.stages import shown

_ROUNDS = 4  # Each picture as it is, mirrored, and both again at another scale.
_ZOOMS = (0.75, 1.4)


class View(NamedTuple):
    """The arrays stay on the disk, and are read as they are used."""

    features: np.ndarray
    image: np.ndarray
    label: np.ndarray


@dataclasses.dataclass(frozen=True)
class Lessons:
    """What a teacher is fitted to.

    Attributes:
        samples: The labelled pictures.
        class_pixels: Their pixels of each class.
        size: Their usual height and width.
        flip: Whether a mirror image has the same labels.
        most_views: A bound on the encoder's passes.
    """

    samples: Sequence[Sample]
    class_pixels: Sequence[int]
    size: tuple[int, int]
    flip: bool
    most_views: int


def make_views(lessons: Lessons, encoder: Encoder, sight: Sight, folder: Path) -> list[View]:
    """Each view is kept in `folder`, and made only if it is not there."""
    windows = max(1, round(math.prod(lessons.size) / math.prod(sight.span)))
    count = min(lessons.most_views, _ROUNDS * windows * len(lessons.samples))
    order = np.random.default_rng(0).permutation(len(lessons.samples)).tolist()
    places = [folder / str(number) for number in range(count)]
    missing = [number for number in range(count) if not places[number].is_dir()]
    for number in shown(missing, "Teacher: studying the masks", count, count - len(missing)):
        turn, position = divmod(number, len(order))
        rng = np.random.default_rng(number)
        window = _window(lessons, sight, order[position], turn % _ROUNDS >= 2, rng)
        step = -1 if lessons.flip and (turn + position) % 2 else 1
        large, small = sight.inputs(window.image[:, ::step])
        label = Image.fromarray(window.label[:, ::step].astype(np.int32))
        label = label.resize(small.shape[1::-1], Image.Resampling.NEAREST)
        view = View(np.asarray(encoder(large)), small, np.asarray(label, np.int16))
        _store(view, places[number])
    return [View(*(np.load(p / f"{name}.npy", "r") for name in View._fields)) for p in places]


def _store(view: View, folder: Path) -> None:
    with atomic_path(folder) as draft:
        draft.mkdir()
        for name, array in view._asdict().items():
            np.save(buffer := io.BytesIO(), array)  # Into a file, it may miss a short last write.
            (draft / f"{name}.npy").write_bytes(buffer.getbuffer())


def _window(
    lessons: Lessons, sight: Sight, index: int, zoomed: bool, rng: np.random.Generator
) -> Sample:
    """Of a picture that is larger than the window, a part with a class that is likely rare."""
    sample = lessons.samples[index]
    present = np.bincount(sample.label[sample.label >= 0], minlength=len(lessons.class_pixels)) > 0
    spot = None
    if present.any():
        pixels = np.where(present, lessons.class_pixels, 0).tolist()
        _, spot = rare.find_spot(lambda _: sample.label, 0, 1, pixels, rng)
    crop = sight.window_for((sample.label.shape[0], sample.label.shape[1]))
    options = Augmentation(crop, scale=_ZOOMS, scale_probability=float(zoomed), flip=False)
    return augment(sample, options, rng, spot)
