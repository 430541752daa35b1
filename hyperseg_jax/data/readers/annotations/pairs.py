"""A picture and its shapes, as a pair whose mask is rasterised when it is read.

Under an EXIF rotation, the shapes may have been drawn upright or on the stored pixels.
"""

import dataclasses
import hashlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hyperseg_jax.data.labels.shapes import Shape, misses_picture, rasterise, with_holes
from hyperseg_jax.data.readers.annotations.entries import Annotations, Entry
from hyperseg_jax.data.readers.annotations.labelme import check_embedded, embedded_picture
from hyperseg_jax.data.readers.source import ReadsPlainly, files_fingerprint
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.masks import StoredMask
from hyperseg_jax.media.pictures import Raster, read_raster

_Size = tuple[int, int]
_OVERHANG = 1.03
"""Shapes that are drawn along a picture's edge may pass it by this factor."""


class CoordinateFrame(NamedTuple):
    """The coordinates that a picture's shapes are in.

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


@dataclasses.dataclass(frozen=True)
class RasterRules:
    """What the pairs of a dataset share: each label's code, and the rules of `Annotations`.

    `uncovered` is the code of the pixels that no shape covers.
    """

    codes: Mapping[str, int]
    is_layered: bool
    is_relative: bool
    mask_frame: str
    holes: str = "fill"
    is_first_reading: bool = True
    uncovered: int = 0


@dataclasses.dataclass(frozen=True, slots=True)
class ShapesPair(ReadsPlainly):
    """It holds its own shapes, so the annotation file is not parsed again.

    `beneath` are rasterised first, and `size` is the height and width that the annotations expect.
    `habit` is as in `size_quirks`. `twins` are a labelme file and the picture that it should embed.
    """

    name: str
    image_name: str
    mask_name: str
    is_embedded: bool
    size: tuple[int, int] | None
    shapes: tuple[Shape, ...] = dataclasses.field(compare=False, repr=False)
    beneath: tuple[Shape, ...] = dataclasses.field(compare=False, repr=False)
    painting: RasterRules = dataclasses.field(compare=False, repr=False)
    habit: str = ""
    twins: tuple[str, ...] = ()

    def load(self, bands: Bands) -> tuple[Raster, StoredMask]:
        file = embedded_picture(Path(self.image_name)) if self.is_embedded else self.image_name
        raster = read_raster(file, bands)
        if self.twins:
            inside = embedded_picture(Path(self.twins[0])) if isinstance(file, str) else file
            check_embedded(inside, self.twins[1], raster, bands)
        height, width = raster.values.shape[:2]
        stored = (width, height) if raster.tag >= 5 else (height, width)
        self._check_size(stored if self.size == stored else (height, width), raster.name, self.size)
        frame = self._frame((height, width), raster.tag)
        size = stored if frame.is_stored else (height, width)
        for shape in (shape for shape in self.shapes if shape.kind == "columns"):
            self._check_size(size, raster.name, (shape.frame[3], shape.frame[2]))
        shapes, remarks = with_holes(self.shapes, self.painting.holes)
        factors = size[::-1] if self.painting.is_relative else frame.stretch
        shapes = [shape.scaled(factors) if factors else shape for shape in self._ordered(shapes)]
        remarks += ["mark outside" for shape in shapes if misses_picture(shape, size)]
        mask = StoredMask(
            rasterise(shapes, self.painting.codes, size, self.painting.uncovered),
            turned=frame.is_known,
            remarks=tuple(filter(None, dict.fromkeys([frame.remark, *remarks]))),
        )
        return raster, mask.turn(raster.tag) if frame.is_stored else mask

    def fingerprint(self) -> str:
        """Editing one picture's annotations in a large file leaves the others' checks valid."""
        rules = self.painting
        how = [rules.is_layered, rules.mask_frame, rules.holes, rules.is_first_reading, self.habit]
        digest = hashlib.sha256(ascii([self.size, *how, rules.uncovered]).encode())
        groups: dict[str, int] = {}
        for shape in (*self.beneath, *self.shapes):
            sizes = [part.size for part in shape.parts]
            group = shape.group and groups.setdefault(shape.group, len(groups))
            facts = [shape.kind, shape.frame, shape.is_box, group, shape.stated_area, sizes]
            digest.update(ascii([rules.codes[shape.label], *facts]).encode())
            digest.update(b"".join(part.tobytes() for part in shape.parts))
        return files_fingerprint(self.image_name, *self.twins, detail=digest.hexdigest())

    def _frame(self, upright: tuple[int, int], tag: int) -> CoordinateFrame:
        rules, shapes = self.painting, (*self.beneath, *self.shapes)
        if rules.is_first_reading or rules.is_relative:
            return frame_by_size(self.size, upright, tag, rules.mask_frame)
        return choose_frame(shapes, self.size, upright, tag, rules.mask_frame, self.habit)

    def _check_size(
        self, size: tuple[int, int], picture: str, expected: tuple[int, int] | None
    ) -> None:
        if expected and expected != size:
            raise HyperSegError(
                f"{self.mask_name} is for a picture of the size {expected[1]}×{expected[0]}, but "
                f"{picture} is {size[1]}×{size[0]}. Use the picture that was annotated."
            )

    def _ordered(self, shapes: list[Shape]) -> list[Shape]:
        if not self.painting.is_layered and len({shape.label for shape in shapes}) > 1:
            shapes = sorted(shapes, key=Shape.area, reverse=True)
        return [*self.beneath, *sorted(shapes, key=lambda shape: shape.is_mark)]


def size_quirks(found: Annotations, entries: Iterable[Entry]) -> dict[str, str]:
    """For each file whose sizes are not those that its shapes were drawn in, how they differ."""
    quirks = dict.fromkeys(map(str, found.stretched), "stretched")
    for entry in entries:
        if entry.size and _fits_only_sideways(entry.shapes, entry.size):
            quirks[str(entry.file)] = "swapped"
    return quirks


def frame_by_size(declared: _Size | None, upright: _Size, tag: int, asked: str) -> CoordinateFrame:
    """Where the two frames differ in size, the annotations' size tells which is theirs."""
    is_known = declared is not None and tag >= 5 and upright[0] != upright[1]
    return CoordinateFrame(declared != upright if is_known else asked == "stored", is_known)


def choose_frame(
    shapes: Sequence[Shape],
    declared: _Size | None,
    upright: _Size,
    tag: int,
    asked: str,
    habit: str,
) -> CoordinateFrame:
    """As `frame_by_size`, unless the user, the file's `habit` or the shapes' reach differ."""
    frame, (height, width) = frame_by_size(declared, upright, tag, asked), upright
    if any(shape.kind == "columns" for shape in shapes):  # These cover their frame exactly.
        return frame
    if frame.is_known and frame.is_stored:
        way = asked if asked in ("stored", "swapped", "stretched") else habit
        is_guess = way != asked
        if way == "stretched" and all(shape.kind != "rows" for shape in shapes):
            return CoordinateFrame(
                False, True, (width / height, height / width), "stretched frame" * is_guess
            )
        if way == "swapped" and not (is_guess and _fits_only_sideways(shapes, upright)):
            return CoordinateFrame(False, True, remark="swapped frame" * is_guess)
        return frame._replace(remark="stored frame" if shapes and way != "stored" else "")
    if frame.is_known and (asked, habit) == ("stored", "swapped"):
        return CoordinateFrame(True, True)
    if frame.is_stored or not _fits_only_sideways(shapes, upright):
        return frame._replace(is_known=frame.is_known or habit == "stretched")
    if tag >= 5:
        return CoordinateFrame(True, True, remark="fits stored")
    return frame._replace(remark="fits sideways")


def _fits_only_sideways(shapes: Sequence[Shape], size: _Size) -> bool:
    """Circles, ellipses and turned boxes may hang over an edge, so they do not count."""
    corners = [
        part
        for shape in shapes
        if (shape.is_mark or shape.kind in ("polygons", "outlined")) and not shape.overhangs
        for part in shape.parts
    ]
    if size[0] == size[1] or not corners:
        return False
    reach = np.concatenate(corners).max(axis=0) / _OVERHANG - 1
    return bool((reach > size[::-1]).any() and (reach <= size).all())
