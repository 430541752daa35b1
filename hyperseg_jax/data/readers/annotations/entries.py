"""What an annotation reader returns: for each picture that a file names, its shapes."""

import collections
import contextlib
import dataclasses
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from hyperseg_jax.data.labels.shapes import Shape, brief, numbers
from hyperseg_jax.errors import HyperSegError

_FAULTS = (ValueError, LookupError, TypeError, AttributeError, OverflowError)


@dataclasses.dataclass(slots=True)
class Entry:
    """One picture's annotations.

    Attributes:
        file: The file that they are in.
        picture: The picture, as the file names it.
        size: Its height and width, if the file gives them.
        split: The split, if the file's content gives one.
        path: The picture's file, once it is found.
        is_embedded: Whether the picture is to be taken from `file` itself.
        copy: The file of an embedded picture, if that is there too.
        problem: What is wrong with the entry, if anything.
        twin: For a file that embeds a picture, the picture file that should show the same.
        is_implied: Whether the picture counts as background only because no file has its labels.
    """

    file: Path
    picture: str
    shapes: list[Shape] = dataclasses.field(default_factory=list)
    size: tuple[int, int] | None = None
    split: str = ""
    path: str = ""
    is_embedded: bool = False
    copy: str = ""
    problem: str = ""
    twin: str = ""
    is_implied: bool = False

    @contextlib.contextmanager
    def reading(self, where: str) -> Iterator[None]:
        """Keeps the first fault in the block as the entry's problem. `where` names its place."""
        try:
            yield
        except _FAULTS as error:
            self.problem = self.problem or fault(self.file, where, error)

    def declare_size(self, height: Any, width: Any) -> None:
        """Some tools write 0 or nothing for a size that they do not know."""
        try:
            sides = numbers([height or 0, width or 0])
        except ValueError:
            raise ValueError(f"its size, {brief(width)}×{brief(height)}, is no size") from None
        self.size = (int(sides[0]), int(sides[1])) if sides.all() else None


class Video(NamedTuple):
    """What a CVAT file says of its frames.

    Attributes:
        frames: The numbers of the task's frames, if it gives them.
        highest: The last frame that a track mentions; 0 if there is no track.
        is_of_pictures: Whether the task was made of pictures, not of a video.
    """

    frames: range = range(0)
    highest: int = 0
    is_of_pictures: bool = False


@dataclasses.dataclass
class Annotations:
    """All the entries of one format in a dataset.

    Attributes:
        classes: Those that the files declare, in order, with their colours as 0xRRGGBB.
        is_layered: Whether later shapes cover earlier ones. Otherwise smaller cover larger.
        is_relative: Whether coordinates are fractions of the picture's sides.
        fills_boxes: Whether the tool means a box among other shapes as an area of its class.
        no_area: How many shapes of each kind were left out for having no area.
        faults: Problems that belong to no picture, each with its file.
        marks: How many of those are points and lines, which `data.sparse` would read.
        stretched: The files whose tool scales upright shapes to a picture's stored size.
    """

    layout: str
    entries: list[Entry] = dataclasses.field(default_factory=list)
    classes: dict[str, int | None] = dataclasses.field(default_factory=dict)
    is_layered: bool = False
    is_relative: bool = False
    fills_boxes: bool = True
    no_area: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    faults: list[tuple[Path, str]] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)
    stretched: set[Path] = dataclasses.field(default_factory=set)
    videos: dict[Path, Video] = dataclasses.field(default_factory=dict)
    marks: int = 0

    def leave_out(self, kind: str, is_mark: bool) -> None:
        """Counts a shape that has no area."""
        self.no_area[kind] += 1
        self.marks += is_mark


def class_name(value: Any) -> str:
    """A class's name as a file gives it, trimmed and on one line."""
    if isinstance(value, str | int | float) and (
        name := " ".join(str(value).replace("\0", " ").split())
    ):
        return unicodedata.normalize("NFC", name).encode(errors="backslashreplace").decode()
    raise ValueError(f"{brief(value)} is no name for a class")


def fault(file: Path, where: str, error: Exception) -> str:
    """Words what went wrong in reading a part of a file."""
    if isinstance(error, HyperSegError):
        return str(error)
    cause = str(error) if isinstance(error, ValueError) else "it is not built as the format says"
    if isinstance(error, KeyError):
        cause = f"it has no {error}"
    return f"{file}, {where}: {cause}. Correct it, or export the annotations again."


@contextlib.contextmanager
def essential(file: Path, where: str) -> Iterator[None]:
    """A fault in the block makes the whole file unreadable."""
    try:
        yield
    except _FAULTS as error:
        raise HyperSegError(fault(file, where, error)) from None
