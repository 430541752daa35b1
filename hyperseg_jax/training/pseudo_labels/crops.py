"""The teacher's scale and window, and its training crops with their cached features."""

import dataclasses
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from hyperseg_jax.data.feeding.augment import augment, find_spot
from hyperseg_jax.data.feeding.sparse import resize_sparse
from hyperseg_jax.data.options import Augmentation
from hyperseg_jax.data.sample import Sample, is_sparse
from hyperseg_jax.files import atomic_path
from hyperseg_jax.inference.sizes import Size, scaled
from hyperseg_jax.terminal import track_stage
from hyperseg_jax.training.dinov2 import PATCH, Encoder
from hyperseg_jax.training.pseudo_labels.network import CELL

_STUDENT_PIXELS = 10  # The side of one encoder patch, in the student's pixels.
_MOST_PATCHES = 42 * 42  # The cost of attention grows with the square of this.
_STRETCH = 1.2  # A picture that is no larger than the window by this factor is shrunk to fit.
_ROUNDS = 4  # Each picture as it is, mirrored, and both again at another scale.
_ZOOMS = (0.75, 1.4)


@dataclasses.dataclass(frozen=True)
class TeacherWindow:
    """One shape for every pass, so that the teacher is compiled once.

    Attributes:
        grid: The window's rows and columns of patches.
        span: The window's height and width in the pictures' own pixels.
    """

    grid: Size
    span: Size

    @classmethod
    def choose(cls, usual_size: Size, student_scale: float) -> "TeacherWindow":
        """The usual picture is seen whole, if that takes few enough patches."""
        pixels = _STUDENT_PIXELS / student_scale
        rows, cols = (max(2, side) for side in scaled(usual_size, 1 / pixels))
        if rows * cols <= _MOST_PATCHES:
            return cls((rows, cols), usual_size)
        rows = min(rows, max(math.isqrt(_MOST_PATCHES), _MOST_PATCHES // cols))
        cols = min(cols, _MOST_PATCHES // rows)
        return cls((rows, cols), scaled((rows, cols), pixels))

    @property
    def input_size(self) -> Size:
        """The height and width of the encoder's input."""
        return scaled(self.grid, PATCH)

    def window_for(self, size: Size) -> Size:
        """The window on a picture of `size`, in its pixels."""
        height, width = (
            max(side, span) if side <= _STRETCH * span else span
            for side, span in zip(size, self.span, strict=True)
        )
        return height, width

    def inputs(self, window: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What a window shows, as the encoder's input and as the head's."""
        picture, sizes = Image.fromarray(window), (self.input_size, scaled(self.grid, CELL))
        large, small = (picture.resize(size[::-1], Image.Resampling.BICUBIC) for size in sizes)
        return np.asarray(large), np.asarray(small)


class FeatureCrop(NamedTuple):
    """A crop's encoder features, pixels and labels. Cached ones are memory-mapped."""

    features: np.ndarray
    image: np.ndarray
    label: np.ndarray


@dataclasses.dataclass(frozen=True)
class TeacherData:
    """What a teacher is fitted to.

    Attributes:
        samples: The labelled pictures.
        class_pixels: Their pixels of each class.
        size: Their usual height and width.
        flip: Whether a mirror image has the same labels.
        most_views: The most crops to make. Each costs one pass of the encoder.
    """

    samples: Sequence[Sample]
    class_pixels: Sequence[int]
    size: tuple[int, int]
    flip: bool
    most_views: int


def make_crops(
    lessons: TeacherData, encoder: Encoder, sight: TeacherWindow, folder: Path
) -> list[FeatureCrop]:
    """Augmented crops of the labelled pictures with their features, cached in `folder`."""
    data, window = lessons, sight
    windows = max(1, round(math.prod(data.size) / math.prod(window.span)))
    count = min(data.most_views, _ROUNDS * windows * len(data.samples))
    order = np.random.default_rng(0).permutation(len(data.samples)).tolist()
    paths = [folder / str(number) for number in range(count)]
    missing = [number for number in range(count) if not paths[number].is_dir()]
    for number in track_stage(missing, "Teacher: encoding crops", count, count - len(missing)):
        turn, position = divmod(number, len(order))
        rng = np.random.default_rng(number)
        crop = _random_crop(data, window, order[position], turn % _ROUNDS >= 2, rng)
        step = -1 if data.flip and (turn + position) % 2 else 1
        large, small = window.inputs(crop.image[:, ::step])
        resize = resize_sparse if is_sparse(data.samples) else _resize_nearest
        label = resize(crop.label[:, ::step], scaled(window.grid, CELL))
        _store(FeatureCrop(np.asarray(encoder(large)), small, label), paths[number])
    return [
        FeatureCrop(*(np.load(p / f"{name}.npy", "r") for name in FeatureCrop._fields))
        for p in paths
    ]


def _resize_nearest(label: np.ndarray, size: Size) -> np.ndarray:
    resized = Image.fromarray(label.astype(np.int32)).resize(size[::-1], Image.Resampling.NEAREST)
    return np.asarray(resized, np.int16)


def _store(crop: FeatureCrop, folder: Path) -> None:
    with atomic_path(folder) as draft:
        draft.mkdir()
        for name, array in crop._asdict().items():
            np.save(buffer := io.BytesIO(), array)  # Given a file, NumPy can miss a short write.
            (draft / f"{name}.npy").write_bytes(buffer.getbuffer())


def _random_crop(
    data: TeacherData, window: TeacherWindow, index: int, zoomed: bool, rng: np.random.Generator
) -> Sample:
    """Of a picture that is larger than the window, a part with a class that is likely rare."""
    sample = data.samples[index]
    present = np.bincount(sample.label[sample.label >= 0], minlength=len(data.class_pixels)) > 0
    spot = None
    if present.any():
        pixels = (present * np.maximum(data.class_pixels, 1)).tolist()
        _, spot = find_spot(lambda _: sample.label, 0, 1, pixels, rng)
    size = window.window_for((sample.label.shape[0], sample.label.shape[1]))
    options = Augmentation(size, scale=_ZOOMS, scale_probability=float(zoomed), flip=False)
    return augment(sample, options, rng, spot, sparse=is_sparse(data.samples))
