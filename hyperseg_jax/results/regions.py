"""The table of each class's area and number of regions."""

import contextlib
import csv
import types
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy import sparse

from hyperseg_jax.files import atomic_text
from hyperseg_jax.inference.regions import find_regions

_COLUMNS = "file", "frame", "class", "pixels", "percent", "regions", "square_metres"


class RegionCounter:
    """Counts each class's regions in a label map that arrives in strips, from the top."""

    def __init__(self, classes: int) -> None:
        self.counts = np.zeros(classes, np.int64)
        # The last row's regions, numbered from 0, and their classes.
        self._edge, self._edge_classes = np.zeros(0, int), np.zeros(0, int)

    def add(self, labels: np.ndarray) -> None:
        regions, classes = find_regions(labels)
        known, classes = len(self._edge_classes), np.concatenate([self._edge_classes, classes])
        above, below = self._edge, known + regions[0, : len(self._edge)]
        joined = classes[above] == classes[below]
        links = np.ones(joined.sum(), bool), (above[joined], below[joined])
        graph = sparse.coo_array(links, shape=(len(classes),) * 2)
        count, merged = sparse.csgraph.connected_components(graph, directed=False)
        merged_classes = np.zeros(count, int)
        merged_classes[merged] = classes
        self.counts += self._tally(merged_classes) - self._tally(self._edge_classes)
        kept, self._edge = np.unique(merged[known + regions[-1]], return_inverse=True)
        self._edge_classes = merged_classes[kept]

    def _tally(self, classes: np.ndarray) -> np.ndarray:
        return np.bincount(classes[classes >= 0], minlength=len(self.counts))


class ClassAreas:
    """Adds up a label map that arrives in strips, from the top.

    `pixel_areas` gives the square metres of a pixel in each row, if they are known.
    """

    def __init__(self, classes: int, pixel_areas: np.ndarray | None = None) -> None:
        self.pixels, self.regions = np.zeros(classes, np.int64), RegionCounter(classes)
        self.square_metres = None if pixel_areas is None else np.zeros(classes)
        self._areas = iter(() if pixel_areas is None else pixel_areas)

    def add(self, labels: np.ndarray) -> None:
        self.regions.add(labels)
        for row in labels:
            counts = np.bincount(row[row >= 0], minlength=len(self.pixels))
            self.pixels += counts
            if self.square_metres is not None:
                self.square_metres += counts * next(self._areas)


@contextlib.contextmanager
def write_table(
    path: Path, classes: Sequence[str], *, is_ascii: bool
) -> Iterator[Callable[[str, int | None, ClassAreas], None]]:
    """Yields a function that adds a file's or a frame's rows, one for each class.

    Unless every name `is_ascii`, the file gets the mark without which Excel misreads UTF-8.
    """
    with atomic_text(path, "utf-8" if is_ascii else "utf-8-sig") as write:
        file = types.SimpleNamespace(write=write)
        csv.writer(file).writerow(_COLUMNS)
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)

        def add(name: str, frame: int | None, measures: ClassAreas) -> None:
            shares = 100 * measures.pixels / max(1, measures.pixels.sum())
            areas = measures.square_metres
            for i, label in enumerate(classes):
                counts = int(measures.pixels[i]), round(float(shares[i]), 4)
                area = None if areas is None else round(float(areas[i]), 4)
                regions = int(measures.regions.counts[i])
                writer.writerow([as_text(name), frame, as_text(label), *counts, regions, area])

        yield add


def is_our_table(path: Path) -> bool:
    """Whether the file has the table's columns and no others."""
    with contextlib.suppress(OSError), path.open(encoding="utf-8-sig", errors="replace") as file:
        return file.readline(200).rstrip() == ",".join(_COLUMNS)
    return False


def as_text(name: str) -> str:
    """A spreadsheet would run a name that begins as a formula does."""
    is_formula = name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r"))
    return f"'{name}" if is_formula else name
