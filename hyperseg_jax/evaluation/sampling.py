"""A picture's logits at the points of a coarse grid, taken from the pass that labels it."""

from collections.abc import Callable

import numpy as np

from hyperseg_jax.inference.sizes import Size
from hyperseg_jax.inference.tiles import ScoreMap, Tiles


def spread(count: int, length: int) -> np.ndarray:
    """The middles of `count` equal parts of `range(length)`."""
    return (2 * np.arange(count) + 1) * length // max(1, 2 * count)


def nearest_logits(view: ScoreMap, size: Size, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """The HxWxC logits that lie nearest to these rows and columns of a picture of `size`."""
    down, across = (
        (2 * points + 1) * content // (2 * side * view.stride)
        for points, content, side in zip((rows, cols), view.content, size, strict=True)
    )
    return np.asarray(view.scores)[0].take(down, 0).take(across, 1).astype(np.float32, copy=False)


def tapped_tiles(
    tiles: Tiles, rows: np.ndarray, cols: np.ndarray, done: Callable[[np.ndarray], None]
) -> Tiles:
    """Passes `tiles` on. After the last, `done` gets the grid's HxWxC log-probabilities."""
    grid = None
    for (ys, xs), tile in tiles:
        if grid is None:
            grid = np.empty((len(rows), len(cols), tile.shape[-1]), np.float32)
        down = slice(*rows.searchsorted([ys.start, ys.stop]))
        across = slice(*cols.searchsorted([xs.start, xs.stop]))
        points = tile[np.ix_(rows[down] - ys.start, cols[across] - xs.start)]
        grid[down, across] = np.log(np.maximum(points, np.finfo(np.float32).tiny))
        yield (ys, xs), tile
    done(np.asarray(grid))
