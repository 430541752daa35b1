"""A picture and its shapes, as a pair whose mask is painted when it is read."""

import dataclasses
import hashlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hyperseg_jax.data.labels.rasterising import rasterise
from hyperseg_jax.data.labels.shapes import Shape
from hyperseg_jax.data.readers.annotations.labelme import embedded_picture
from hyperseg_jax.data.readers.source import files_fingerprint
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


@dataclasses.dataclass(frozen=True, slots=True)
class ShapesPair:
    """It holds its own shapes, so the annotation file is not parsed again.

    `beneath` are painted first, and `size` is the height and width that the annotations expect.
    """

    name: str
    image_name: str
    mask_name: str
    is_embedded: bool
    size: tuple[int, int] | None
    shapes: tuple[Shape, ...] = dataclasses.field(compare=False, repr=False)
    beneath: tuple[Shape, ...] = dataclasses.field(compare=False, repr=False)
    painting: Painting = dataclasses.field(compare=False, repr=False)

    def load(self, bands: Bands) -> tuple[Raster, StoredMask]:
        file = embedded_picture(Path(self.image_name)) if self.is_embedded else self.image_name
        raster = read_raster(file, bands)
        height, width = raster.values.shape[:2]
        stored = (width, height) if raster.tag >= 5 else (height, width)
        # Where the two frames differ in size, the annotations' size tells which is theirs.
        is_known = self.size is not None and stored != (height, width)
        is_stored = self.size == stored if is_known else self.painting.mask_frame == "stored"
        size = stored if is_stored else (height, width)
        self._check_size(size, raster.name)
        mask = StoredMask(
            rasterise(self._ordered(size), self.painting.codes, size), turned=is_known
        )
        return raster, mask.turn(raster.tag) if is_stored else mask

    def fingerprint(self) -> str:
        """Editing one picture's annotations in a large file leaves the others' checks valid."""
        rules = self.painting
        digest = hashlib.sha256(ascii([self.size, rules.is_layered, rules.mask_frame]).encode())
        for shape in (*self.beneath, *self.shapes):
            sizes = [part.size for part in shape.parts]
            digest.update(
                ascii([rules.codes[shape.label], shape.kind, shape.frame, sizes]).encode()
            )
            digest.update(b"".join(part.tobytes() for part in shape.parts))
        return files_fingerprint(self.image_name, detail=digest.hexdigest())

    def _check_size(self, size: tuple[int, int], picture: str) -> None:
        whole = [shape.frame[:1:-1] for shape in self.shapes if shape.kind == "columns"]
        for rows, columns in (self.size or size, *whole):
            if (rows, columns) != size:
                raise HyperSegError(
                    f"{self.mask_name} is for a picture of the size {columns}×{rows}, but "
                    f"{picture} is {size[1]}×{size[0]}. Use the picture that was annotated."
                )

    def _ordered(self, size: tuple[int, int]) -> list[Shape]:
        shapes = list(self.shapes)
        if not self.painting.is_layered and len({shape.label for shape in shapes}) > 1:
            shapes.sort(key=Shape.area, reverse=True)
        shapes[:0] = self.beneath
        if self.painting.is_relative:
            sides = np.array(size[::-1])
            return [shape._replace(parts=(shape.parts[0] * sides,)) for shape in shapes]
        return shapes
