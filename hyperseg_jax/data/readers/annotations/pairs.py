"""A picture and its shapes, as a pair whose mask is painted when it is read."""

import dataclasses
import hashlib
from collections.abc import Mapping
from pathlib import Path

from hyperseg_jax.data.labels.holes import with_holes
from hyperseg_jax.data.labels.rasterising import rasterise
from hyperseg_jax.data.labels.shapes import Shape
from hyperseg_jax.data.readers.annotations.embedded import check_embedded
from hyperseg_jax.data.readers.annotations.frames import Frame, choose_frame, frame_by_size
from hyperseg_jax.data.readers.annotations.labelme import embedded_picture
from hyperseg_jax.data.readers.source import ReadsPlainly, files_fingerprint
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.masks import StoredMask
from hyperseg_jax.media.pictures import Raster, read_raster


@dataclasses.dataclass(frozen=True)
class Painting:
    """What the pairs of a dataset share: each label's code, and the rules of `Annotations`."""

    codes: Mapping[str, int]
    is_layered: bool
    is_relative: bool
    mask_frame: str
    holes: str = "fill"
    is_first_reading: bool = True


@dataclasses.dataclass(frozen=True, slots=True)
class ShapesPair(ReadsPlainly):
    """It holds its own shapes, so the annotation file is not parsed again.

    `beneath` are painted first, and `size` is the height and width that the annotations expect.
    `habit` is as in `habit_of`. `twins` are a labelme file and the picture that it should embed.
    """

    name: str
    image_name: str
    mask_name: str
    is_embedded: bool
    size: tuple[int, int] | None
    shapes: tuple[Shape, ...] = dataclasses.field(compare=False, repr=False)
    beneath: tuple[Shape, ...] = dataclasses.field(compare=False, repr=False)
    painting: Painting = dataclasses.field(compare=False, repr=False)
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
        mask = StoredMask(
            rasterise(shapes, self.painting.codes, size),
            turned=frame.is_known,
            remarks=tuple(filter(None, dict.fromkeys([frame.remark, *remarks]))),
        )
        return raster, mask.turn(raster.tag) if frame.is_stored else mask

    def fingerprint(self) -> str:
        """Editing one picture's annotations in a large file leaves the others' checks valid."""
        rules = self.painting
        how = [rules.is_layered, rules.mask_frame, rules.holes, rules.is_first_reading, self.habit]
        digest = hashlib.sha256(ascii([self.size, *how]).encode())
        groups: dict[str, int] = {}
        for shape in (*self.beneath, *self.shapes):
            sizes = [part.size for part in shape.parts]
            group = shape.group and groups.setdefault(shape.group, len(groups))
            facts = [shape.kind, shape.frame, shape.is_box, group, shape.stated_area, sizes]
            digest.update(ascii([rules.codes[shape.label], *facts]).encode())
            digest.update(b"".join(part.tobytes() for part in shape.parts))
        return files_fingerprint(self.image_name, *self.twins, detail=digest.hexdigest())

    def _frame(self, upright: tuple[int, int], tag: int) -> Frame:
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
        return [*self.beneath, *shapes]
