"""Finds validation pictures that are neighbouring frames of training pictures, by their look."""

import bisect
import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage

from hyperseg_jax.data.opened import Samples
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.evaluation.sampling import spread

# On CamVid, frames of other recordings reach 0.23, and frames 1/15 s apart have 0.88 or more.
_ALIKE = 0.6
_SIDE, _BLUR = 32, 9
_FEWEST, _MOST = 4, 16  # Of the validation pictures that are compared.


class Neighbours(NamedTuple):
    """Of the `compared` validation pictures, the names of those `found` and of their likes."""

    compared: int = 0
    found: Sequence[tuple[str, str]] = ()


def find_neighbours(val: Samples, train: Samples) -> Neighbours:
    """Compares a few validation pictures with the training pictures next to them by name.

    Pictures are alike if their fine structure correlates, once what is common to all is taken out,
    so that a fixed camera's background does not count.
    """
    order = sorted(range(len(train)), key=lambda i: _file_name(train, i))
    names = [_file_name(train, i) for i in order]
    chosen = spread(min(len(val), max(_FEWEST, min(_MOST, len(val) // 8))), len(val)).tolist()
    places = [bisect.bisect(names, _file_name(val, i)) for i in chosen]
    near = {*spread(min(len(train), _FEWEST), len(train)).tolist()}
    near |= {i for place in places for i in order[max(0, place - 1) : place + 1]}
    ours, theirs = _structures(val, chosen), _structures(train, sorted(near))
    if not ours or len(theirs) < _FEWEST:
        return Neighbours()
    common = np.mean([*ours.values(), *theirs.values()], 0)
    a, b = (_unit(np.stack([*x.values()]) - common) for x in (ours, theirs))
    likes = list(theirs)
    rows = zip(ours, a @ b.T, strict=True)
    return Neighbours(
        len(ours), [(x, likes[row.argmax()]) for x, row in rows if row.max() >= _ALIKE]
    )


def _file_name(samples: Samples, index: int) -> str:
    return samples.pairs[index].name.rpartition("/")[2]


def _structures(samples: Samples, indices: Sequence[int]) -> dict[str, np.ndarray]:
    """Small grey pictures, less their blur. One that can no longer be read is left out."""
    found = {}
    for index in indices:
        with contextlib.suppress(HyperSegError):
            image, _, name = samples[index]
            grey = Image.fromarray(image).convert("L").resize((_SIDE, _SIDE), Image.Resampling.BOX)
            pixels = np.asarray(grey, np.float32)
            found[name] = _unit((pixels - ndimage.uniform_filter(pixels, _BLUR)).ravel())
    return found


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-6)
