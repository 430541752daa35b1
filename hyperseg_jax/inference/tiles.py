"""Labels and probabilities at an image's own size, tile by tile, and blended sliding windows.

Tiles have one size, so nothing is compiled for a new image size, and full-size logits are never
stored.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, Float

from hyperseg_jax.inference.sizes import Size
from hyperseg_jax.ops.resize import Taps, bilinear_taps, label_dtype, resize, resize_argmax

TILE = (256, 512)
ACCELERATOR_TILE = (1024, 1024)  # For labels: there a call costs more than the pixels do.
Region = tuple[slice, slice]
Tiles = Iterable[tuple[Region, np.ndarray]]
OVERLAP = 0.25  # The share of a window's side that its neighbour covers too.


class ScoreMap(NamedTuple):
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


def render_labels(view: ScoreMap, size: Size) -> np.ndarray:
    """The class of each pixel of a picture of `size`."""
    return start_labels(view, size)()


def start_labels(view: ScoreMap, size: Size) -> Callable[[], np.ndarray]:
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


def render_probabilities(
    views: Sequence[ScoreMap], size: Size
) -> Iterator[tuple[Region, np.ndarray]]:
    """Tile by tile, the class probabilities of a picture of `size`, averaged over `views`."""
    for region, taps in _tiles(views, size, TILE):
        tile = _probabilities([view.scores for view in views], taps)
        yield region, _crop(np.asarray(tile), [part.stop - part.start for part in region])


def sample_logits(view: ScoreMap, size: Size, rows: np.ndarray, cols: np.ndarray) -> Array:
    """The 1xHxWxC logits at these rows and columns of a picture of `size`."""
    taps = []
    for axis, points in enumerate((rows, cols)):
        side = view.scores.shape[1 + axis]
        whole = bilinear_taps(side, view.stride, view.content[axis], size[axis])
        taps.append(Taps(*(np.take(part, points, axis=0) for part in whole)))
    return _resize(view.scores, *taps)


def argmax_tiles(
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


_labels, _resize = jax.jit(resize_argmax), jax.jit(resize)


@jax.jit
def _probabilities(scores: list[Array], taps: list[tuple[Taps, Taps]]) -> Array:
    each = [jax.nn.softmax(resize(x, *axes)) for x, axes in zip(scores, taps, strict=True)]
    return functools.reduce(jax.numpy.add, each) / len(each)


def _crop(tile: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    return tile[0, : shape[0], : shape[1]]


def _tiles(
    views: Sequence[ScoreMap], size: Size, tile: Size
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


class Rows(Protocol):
    """An HxWx3 image that is asked for a few rows at a time: an array, or a file's."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: slice, /) -> np.ndarray: ...


def slide(
    image: Rows, window: Size, classes: int, probabilities: Callable[[np.ndarray], Tiles]
) -> Iterator[tuple[Region, np.ndarray]]:
    """In reading order, the image's class probabilities, from those of its overlapping windows.

    A window counts less towards its edges. Of the image's whole width, only the rows in which two
    rows of windows overlap are held, at 4 bytes for each pixel and class.
    """
    height, width = min(window[0], image.shape[0]), min(window[1], image.shape[1])
    rows, columns = layout(image.shape[0], height), layout(image.shape[1], width)
    shared = height - min(own.stop - own.start for own, _ in rows)
    above = np.zeros((shared, image.shape[1], classes), np.float32)
    for ys, down in rows:
        strip, done = image[ys.start : ys.start + height], ys.stop - ys.start
        beside = np.zeros((height, 0, classes), np.float32)
        for xs, across in columns:
            sums, known = np.zeros((height, width, classes), np.float32), beside.shape[1]
            sums[:, :known] = beside
            sums[:shared, known:] = above[:, xs.start + known : xs.start + width]
            for (y, x), tile in probabilities(strip[:, xs.start : xs.start + width]):
                sums[y, x] += tile * np.outer(down[y], across[x])[..., None]
            final, beside = np.split(sums, [xs.stop - xs.start], axis=1)
            above[: height - done, xs], above[height - done :, xs] = final[done:], 0
            yield (ys, xs), final[:done]


def layout(length: int, side: int) -> list[tuple[slice, np.ndarray]]:
    """For each window along one axis: its part up to the next one's start, and its weights.

    The weights add up to 1 everywhere.
    """
    count = 1 + math.ceil((length - side) / max(1, int(side * (1 - OVERLAP))))
    starts = np.linspace(0, length - side, count).round().astype(int).tolist()
    tent = np.minimum(np.arange(1, side + 1), np.arange(side, 0, -1)).astype(np.float32)
    total = np.zeros(length, np.float32)
    for start in starts:
        total[start : start + side] += tent
    parts = itertools.pairwise([*starts, length])
    return [(slice(start, stop), tent / total[start : start + side]) for start, stop in parts]
