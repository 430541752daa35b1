"""Turns the network's scores into labels or probabilities at an image's own size.

The work is done in tiles of one size, so nothing is compiled for a new image size, and full-size
logits are never stored.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from hyperseg_jax.inference.fitting import Size
from hyperseg_jax.ops.resize import Taps, bilinear_taps, label_dtype, resize, resize_argmax

TILE = (256, 512)
ACCELERATOR_TILE = (1024, 1024)  # For labels: there a call costs more than the pixels do.
Region = tuple[slice, slice]
Tiles = Iterable[tuple[Region, np.ndarray]]


class View(NamedTuple):
    """One pass of the network over a picture.

    Attributes:
        scores: The last block's logits.
        stride: Input pixels per side of one of their pixels.
        content: The part of the input that showed the picture.
        mirrored: Whether the picture was flipped left to right.
    """

    scores: Float[Array, "1 h w c"]
    stride: int
    content: Size
    mirrored: bool = False


def render_labels(view: View, size: Size) -> np.ndarray:
    """The class of each pixel of a picture of `size`."""
    return start_labels(view, size)()


def start_labels(view: View, size: Size) -> Callable[[], np.ndarray]:
    """Hands `render_labels`'s work to the device. The function that is returned waits for it."""
    tiles = _tiles([view], size, TILE if jax.default_backend() == "cpu" else ACCELERATOR_TILE)
    started = [(region, _labels(view.scores, *taps)) for region, (taps,) in tiles]
    dtype = label_dtype(view.scores.shape[-1])

    def finish() -> np.ndarray:
        labels = np.empty(size, dtype)
        for region, tile in started:
            labels[region] = _crop(np.asarray(tile), labels[region].shape)
        return labels

    return finish


def render_probabilities(views: Sequence[View], size: Size) -> Iterator[tuple[Region, np.ndarray]]:
    """Tile by tile, the class probabilities of a picture of `size`, averaged over `views`."""
    for region, taps in _tiles(views, size, TILE):
        tile = _probabilities([view.scores for view in views], taps)
        yield region, _crop(np.asarray(tile), [part.stop - part.start for part in region])


def decide(
    tiles: Tiles, size: Size, classes: int, with_confidence: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """The most probable class of each pixel, and if asked, its probability."""
    labels = np.empty(size, label_dtype(classes))
    confidence = np.empty(size, np.float32) if with_confidence else None
    for region, tile in tiles:
        labels[region] = best = tile.argmax(-1)
        if confidence is not None:
            confidence[region] = np.take_along_axis(tile, best[..., None], -1)[..., 0]
    return labels, confidence


_labels = jax.jit(resize_argmax)


@jax.jit
def _probabilities(scores: list[Array], taps: list[tuple[Taps, Taps]]) -> Array:
    each = [jax.nn.softmax(resize(x, *axes)) for x, axes in zip(scores, taps, strict=True)]
    return functools.reduce(jax.numpy.add, each) / len(each)


def _crop(tile: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    return tile[0, : shape[0], : shape[1]]


def _tiles(
    views: Sequence[View], size: Size, tile: Size
) -> Iterator[tuple[Region, list[tuple[Taps, Taps]]]]:
    """Each tile's place, and each view's taps for it."""
    rows, cols = (
        [
            _axis_tiles(
                v.scores.shape[1 + i], v.stride, v.content[i], size[i], tile[i], i and v.mirrored
            )
            for v in views
        ]
        for i in (0, 1)
    )
    for y, top in enumerate(range(0, size[0], tile[0])):
        for x, left in enumerate(range(0, size[1], tile[1])):
            bottom, right = min(top + tile[0], size[0]), min(left + tile[1], size[1])
            taps = [(row[y], col[x]) for row, col in zip(rows, cols, strict=True)]
            yield (slice(top, bottom), slice(left, right)), taps


@functools.lru_cache(maxsize=64)
def _axis_tiles(
    size: int, stride: int, content: int, target: int, tile: int, mirrored: bool
) -> list[Taps]:
    first, weights = bilinear_taps(size, stride, content, target)
    tiles = []
    for start in range(0, target, tile):
        outputs = np.minimum(np.arange(start, start + tile), target - 1)
        outputs = target - 1 - outputs if mirrored else outputs
        tiles.append(Taps(np.take(first, outputs), np.take(weights, outputs, axis=0)))
    return tiles
