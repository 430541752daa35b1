"""The table of each image's area and number of regions per class."""

import contextlib
import csv
import types
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from hyperseg_jax.files import atomic_text
from hyperseg_jax.results.regions import RegionCounter

_COLUMNS = "file", "frame", "class", "pixels", "percent", "regions", "square_metres"


class Measures:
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
) -> Iterator[Callable[[str, int | None, Measures], None]]:
    """Yields a function that adds a file's or a frame's rows, one for each class.

    Unless every name `is_ascii`, the file gets the mark without which Excel misreads UTF-8.
    """
    with atomic_text(path, "utf-8" if is_ascii else "utf-8-sig") as write:
        file = types.SimpleNamespace(write=write)
        csv.writer(file).writerow(_COLUMNS)
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)

        def add(name: str, frame: int | None, measures: Measures) -> None:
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
