"""Writes class probabilities to a `.npy` file tile by tile, so that they are never held whole."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from hyperseg_jax.files import atomic_path
from hyperseg_jax.inference.rendering import Region, Tiles


@contextlib.contextmanager
def write_probabilities(
    path: Path, shape: tuple[int, int, int], valid: Callable[[Region], np.ndarray | None]
) -> Iterator[Callable[[Tiles], Tiles]]:
    """Yields a function that stores tiles as they pass through it. What is not `valid` is NaN."""
    _, width, classes = shape
    with atomic_path(path) as draft, draft.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        start = file.tell()

        def store(tiles: Tiles) -> Tiles:
            for (ys, xs), tile in tiles:
                known = valid((ys, xs))
                stored = tile if known is None else np.where(known[..., None], tile, np.nan)
                for y, row in enumerate(stored, ys.start):
                    file.seek(start + 4 * classes * (y * width + xs.start))
                    file.write(row.astype("<f4", copy=False).tobytes())
                yield (ys, xs), tile

        yield store
