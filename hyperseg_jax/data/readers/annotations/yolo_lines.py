"""The lines of YOLO's label files. Saved predictions add a confidence, and a track's number."""

import re
from typing import NamedTuple

from hyperseg_jax.data.labels.shapes import Shape, box_corners, brief, numbers, points
from hyperseg_jax.data.readers.annotations.entries import Annotations, Entry
from hyperseg_jax.data.readers.text import read_text
from hyperseg_jax.errors import counted, summarise

_MARGIN = 0.5
"""How far outside the picture, as a fraction of its side, a polygon may reach."""


class _File(NamedTuple):
    entry: Entry
    text: str

    def lines(self) -> list[tuple[int, list[str]]]:
        split = (line.partition("#")[0].split() for line in self.text.splitlines())
        return [(number, fields) for number, fields in enumerate(split, 1) if fields]


def add_shapes(
    found: Annotations, entries: list[Entry], names: dict[int, str], takes_predictions: bool
) -> None:
    """Reads each entry's file. What ends every line of a file is judged by the other files too."""
    doubtful, filled = [], 0
    for entry in entries:
        with entry.reading("as a whole"):
            lines = (file := _File(entry, read_text(entry.file, found.notes))).lines()
            filled += bool(lines)
            if takes_predictions and lines and (_have_one_more(lines) or _end_in_tracks(lines)):
                doubtful.append(file)
            else:
                _add(entry, lines, names)
    tracked = filter(_end_in_tracks, map(_File.lines, doubtful))
    highest = [max(int(fields[-1]) for _, fields in lines) for lines in tracked]
    is_usual = len(doubtful) > 1 and 2 * len(doubtful) > filled
    is_tracked = 2 * len(highest) > filled and max(highest) > 1
    predicted = []
    for file in doubtful:
        lines = file.lines()
        if has_tracks := is_tracked and _end_in_tracks(lines):
            lines = [(number, fields[:-1]) for number, fields in lines]
        # One line with a number too many may as well be one that was cut off.
        is_whole = len(lines) > 1 or is_usual or (len(doubtful) > 1 and file.text[-1] in "\r\n")
        has_confidence = _have_one_more(lines) and is_whole
        _add(file.entry, lines, names, has_confidence)
        if (has_tracks or has_confidence) and not file.entry.problem:
            predicted.append(str(file.entry.file))
    if predicted:
        found.warnings.append(
            f"The lines of {counted(len(predicted), 'label file')} end with a confidence or a "
            f"track's number, so they are a model's predictions: {summarise(predicted, 2)}. "
            "Every line is read, however low its confidence."
        )


def _have_one_more(lines: list[tuple[int, list[str]]]) -> bool:
    return all(len(fields) % 2 == 0 and len(fields) >= 6 for _, fields in lines)


def _end_in_tracks(lines: list[tuple[int, list[str]]]) -> bool:
    """A whole number right after a box could as well be its angle."""
    return all(len(fields) > 6 and re.fullmatch(r"[1-9]\d{0,8}", fields[-1]) for _, fields in lines)


def _add(
    entry: Entry,
    lines: list[tuple[int, list[str]]],
    names: dict[int, str],
    has_confidence: bool = False,
) -> None:
    for number, fields in lines:
        with entry.reading(f"line {number}"):
            if has_confidence and not 0 <= numbers(fields[-1:])[0] <= 1:
                raise ValueError(f"its last number, {fields[-1]}, is no confidence from 0 to 1")
            entry.shapes.append(_shape(fields[:-1] if has_confidence else fields, names))


def _shape(fields: list[str], names: dict[int, str]) -> Shape:
    index = re.fullmatch(r"(\d{1,5})(\.0*)?", fields[0])
    if not index or (names and int(index[1]) not in names):
        listed = summarise([f"{number} ({name})" for number, name in names.items()])
        known = f"; the classes are {listed}" if names else ""
        raise ValueError(f"{brief(fields[0])} is not the number of a class{known}")
    label = names.get(int(index[1]), f"class_{int(index[1])}")
    if len(fields) % 2 == 0 or len(fields) < 5:
        raise ValueError(
            f"its {len(fields) - 1} coordinates make no polygon; it may be cut off, or end with a "
            "confidence that other lines lack"
        )
    corners = points(fields[1:])
    if corners.min() < -_MARGIN or corners.max() > 1 + _MARGIN:
        raise ValueError("its coordinates are not fractions of the picture's sides, from 0 to 1")
    if len(corners) > 2:
        return Shape(label, "outlined", (corners,))
    centre, half = corners[0], corners[1] / 2
    return Shape(label, "polygons", (box_corners(*centre - half, *centre + half),), is_box=True)
