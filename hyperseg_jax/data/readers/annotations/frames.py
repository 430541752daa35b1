"""Decides whether the shapes of a picture with an EXIF rotation are upright or as stored."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hyperseg_jax.data.labels.shapes import Shape
from hyperseg_jax.data.readers.annotations.entries import Annotations, Entry

_Size = tuple[int, int]
_OVERHANG = 1.03
"""Shapes that are drawn along a picture's edge may pass it by this factor."""


class Frame(NamedTuple):
    """How to paint a picture's shapes.

    Attributes:
        is_stored: Whether they fit the stored pixels, and are turned with them.
        is_known: Whether something in the annotations decided that.
        stretch: The factors for x and y, if they need any.
        remark: What the check is to say of it.
    """

    is_stored: bool
    is_known: bool
    stretch: tuple[float, float] | None = None
    remark: str = ""


def habit_of(found: Annotations, entries: Iterable[Entry]) -> dict[str, str]:
    """For each file whose sizes are not those that its shapes were drawn in, how they differ."""
    habits = dict.fromkeys(map(str, found.stretched), "stretched")
    for entry in entries:
        if entry.size and _fits_only_sideways(entry.shapes, entry.size):
            habits[str(entry.file)] = "swapped"
    return habits


def frame_by_size(declared: _Size | None, upright: _Size, tag: int, asked: str) -> Frame:
    """Where the two frames differ in size, the annotations' size tells which is theirs."""
    is_known = declared is not None and tag >= 5 and upright[0] != upright[1]
    return Frame(declared != upright if is_known else asked == "stored", is_known)


def choose_frame(
    shapes: Sequence[Shape],
    declared: _Size | None,
    upright: _Size,
    tag: int,
    asked: str,
    habit: str,
) -> Frame:
    """As `frame_by_size`, unless the user, the file's `habit` or the shapes' reach differ."""
    frame, (height, width) = frame_by_size(declared, upright, tag, asked), upright
    if any(shape.kind == "columns" for shape in shapes):  # These cover their frame exactly.
        return frame
    if frame.is_known and frame.is_stored:
        way = asked if asked in ("stored", "swapped", "stretched") else habit
        is_guess = way != asked
        if way == "stretched" and all(shape.kind != "rows" for shape in shapes):
            return Frame(
                False, True, (width / height, height / width), "stretched frame" * is_guess
            )
        if way == "swapped" and not (is_guess and _fits_only_sideways(shapes, upright)):
            return Frame(False, True, remark="swapped frame" * is_guess)
        return frame._replace(remark="stored frame" if shapes and way != "stored" else "")
    if frame.is_known and (asked, habit) == ("stored", "swapped"):
        return Frame(True, True)
    if frame.is_stored or not _fits_only_sideways(shapes, upright):
        return frame._replace(is_known=frame.is_known or habit == "stretched")
    if tag >= 5:
        return Frame(True, True, remark="fits stored")
    return frame._replace(remark="fits sideways")


def _fits_only_sideways(shapes: Sequence[Shape], size: _Size) -> bool:
    """Circles, ellipses and turned boxes may hang over an edge, so they do not count."""
    corners = [
        part
        for shape in shapes
        if shape.kind in ("polygons", "outlined") and not shape.overhangs
        for part in shape.parts
    ]
    if size[0] == size[1] or not corners:
        return False
    reach = np.concatenate(corners).max(axis=0) / _OVERHANG - 1
    return bool((reach > size[::-1]).any() and (reach <= size).all())
