"""Describes each patch of a picture by a short vector of DINOv2's features, and ranks frames."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, UInt8
from PIL import Image

from hyperseg_jax.data.frame_cache import FrameCache
from hyperseg_jax.data.opened import Dataset
from hyperseg_jax.inference.sizes import Size, scaled
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.footage import FrameSource, OnFault, evenly
from hyperseg_jax.training.active_learning.coverage import Patches, coverage_order
from hyperseg_jax.training.dinov2 import PATCH, Encoder

USUAL_CANDIDATES = 500
"""So many frames are compared, unless many are wanted."""
_VERSION = 1
"""Raise it when the descriptors change."""
_PATCHES, _WIDTH = 18 * 24, 128
_ASPECT_STEP, _MOST_STEPS = 4 / 3, 4
_MOST_LABELLED = 1000


def rank_frames(
    frames: Sequence[FrameSource],
    encoder: Encoder,
    dataset: Dataset | None,
    bands: Bands,
    on_fault: OnFault,
) -> Iterator[FrameSource]:
    """The frames in the order in which to label them, given the dataset's training pictures."""

    def describe(image: np.ndarray) -> bytes:
        return descriptors(patch_features(encoder, image)).tobytes()

    cache = FrameCache(f"descriptors-{_VERSION}-{encoder.digest}-{encoder.spec}", describe)
    found = cache.of_frames(frames, bands, on_fault, "Describing the unlabelled pictures")
    labelled = []
    if dataset:
        pairs = evenly(dataset.split(dataset.options.train_split).pairs, _MOST_LABELLED)
        stored = cache.of_pairs(pairs, dataset.source.reading, "Describing the labelled pictures")
        labelled = list(map(_from_bytes, stored.values()))
    order = coverage_order(list(map(_from_bytes, found.values())), labelled)
    return map(list(found).__getitem__, order)


def patch_features(
    encoder: Encoder, image: UInt8[np.ndarray, "h w 3"]
) -> Float[np.ndarray, "rows cols features"]:
    """The encoder's features of the whole picture, at a size that costs the same for any."""
    size = scaled(_grid((image.shape[0], image.shape[1])), PATCH)
    resized = Image.fromarray(image).resize(size[::-1], Image.Resampling.BICUBIC)
    return np.asarray(encoder(np.asarray(resized)))


def descriptors(features: Float[np.ndarray, "rows cols features"]) -> Patches:
    """A random projection, which keeps the distances between patches, as float16."""
    flat = features.reshape(-1, features.shape[-1]).astype(np.float32)
    return np.asarray(flat @ _projection(flat.shape[1]), "<f2")


def _from_bytes(stored: bytes) -> Patches:
    return np.frombuffer(stored, "<f2").reshape(-1, _WIDTH)


@functools.cache
def _projection(features: int) -> np.ndarray:
    """Unlike a `Generator`, `RandomState` draws the same in every NumPy, as the cache needs."""
    matrix = np.random.RandomState(0).normal(0, features**-0.5, (features, _WIDTH))
    return matrix.astype(np.float32)


def _grid(size: Size) -> Size:
    """Rows and columns of patches. There are nine shapes, since each is compiled anew."""
    steps = round(math.log(size[1] / size[0], _ASPECT_STEP))
    aspect = _ASPECT_STEP ** max(-_MOST_STEPS, min(steps, _MOST_STEPS))
    return round(math.sqrt(_PATCHES / aspect)), round(math.sqrt(_PATCHES * aspect))
