"""Pairs whose mask is not simply one file: missing, in several files, or numbered its own way."""

import dataclasses
from pathlib import Path

import numpy as np

from hyperseg_jax.data.readers.source import (
    FilePair,
    ReadsPlainly,
    align,
    files_fingerprint,
    placed_fingerprint,
)
from hyperseg_jax.errors import HyperSegError, summarise
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.masks import StoredMask, read_mask, run_lengths
from hyperseg_jax.media.pictures import Raster, read_raster


@dataclasses.dataclass(frozen=True, slots=True)
class BlankPair(ReadsPlainly):
    """An image that shows only background."""

    name: str
    image_name: str

    @property
    def mask_name(self) -> str:
        return f"The missing mask of {self.image_name}"

    def load(self, bands: Bands) -> tuple[Raster, StoredMask]:
        raster = read_raster(self.image_name, bands)
        return raster, StoredMask(np.zeros(raster.values.shape[:2], np.uint8), "blank", turned=True)

    def fingerprint(self) -> str:
        return files_fingerprint(self.image_name, detail="blank")


@dataclasses.dataclass(frozen=True, slots=True)
class MaskSetPair(ReadsPlainly):
    """An image and black and white masks, each with its class's code. Smaller cover larger."""

    name: str
    image_name: str
    masks: tuple[tuple[str, int], ...]
    mask_frame: str = "upright"
    as_shown: bool = False

    @property
    def paths(self) -> tuple[str, ...]:
        return self.image_name, *(path for path, _ in self.masks)

    @property
    def mask_name(self) -> str:
        return summarise([path for path, _ in self.masks], 1)

    def load(self, bands: Bands) -> tuple[Raster, StoredMask]:
        raster = read_raster(self.image_name, bands)
        layers, turned = [], False
        uncovered = np.full(raster.values.shape[:2], self.mask_frame == "map")
        for path, code in self.masks:
            alone = FilePair(self.name, self.image_name, path)
            mask = read_shape_mask(Path(path), self.as_shown)
            mask = align(alone, raster.values, mask, raster.tag, self.mask_frame)
            inside = mask.codes if mask.void is None else mask.codes & ~mask.void
            layers.append((np.flatnonzero(inside), code))
            uncovered &= False if mask.void is None else mask.void
            turned |= mask.turned
        codes = np.zeros(raster.values.shape[:2], np.uint16)
        for pixels, code in sorted(layers, key=lambda layer: -len(layer[0])):
            codes.put(pixels, code)
        return raster, StoredMask(codes, turned=turned).without(uncovered)

    def fingerprint(self) -> str:
        detail = f"{[code for _, code in self.masks]} {self.mask_frame} {self.as_shown}"
        return placed_fingerprint(*self.paths, detail=detail)


@dataclasses.dataclass(frozen=True, slots=True)
class RenumberedPair(ReadsPlainly):
    """A pair whose mask has a class list of its own. `table` gives the dataset's code for each."""

    files: FilePair
    list_name: str
    table: tuple[tuple[int, int], ...]

    @property
    def name(self) -> str:
        return self.files.name

    @property
    def mask_name(self) -> str:
        return self.files.mask_name

    def load(self, bands: Bands) -> tuple[Raster, StoredMask]:
        raster, mask = self.files.load(bands)
        values, runs, lengths = run_lengths(mask.codes)
        table = dict(self.table)
        unknown = [str(value) for value in values.tolist() if value not in table]
        if unknown or mask.kind == "colour":
            held = "colours" if mask.kind == "colour" else f"the values {summarise(unknown)}"
            raise HyperSegError(
                f"{self.mask_name} holds {held}, which {self.list_name} does not list. "
                "Export the two again."
            )
        codes = np.array([table[value] for value in values.tolist()], np.uint16)
        codes = np.repeat(codes[runs], lengths).reshape(mask.codes.shape)
        return raster, StoredMask(codes, lossy=mask.lossy, turned=mask.turned, void=mask.void)

    def fingerprint(self) -> str:
        files = self.files.fingerprint()
        return files and f"{files} {self.table}"


def read_shape_mask(path: Path, as_shown: bool = False) -> StoredMask:
    """A mask of one thing on black, with boolean codes. Smoothed edges are cut at half."""
    mask = read_mask(path, as_shown)
    levels = mask.codes
    if mask.palette is not None and mask.palette.any() and not mask.palette[levels].all():
        levels = mask.palette[levels]
    if mask.kind in ("colour", "palette") and levels.dtype != np.uint8:
        levels = np.maximum(np.maximum(levels >> 16, levels >> 8 & 255), levels & 255)
    top = int(levels.max())
    noise = top // 8 if mask.lossy else 0
    between = (levels > noise) & (levels < top - noise)
    if between.any() and ((top < 128 and not mask.lossy) or _fill_regions(between)):
        raise HyperSegError(
            f"{path} holds several classes or shades, but each of an image's mask files must show "
            "one thing on black. Save it with two values."
        )
    inside = levels > (top // 2 if top > 16 or not mask.lossy else top)
    return StoredMask(inside if mask.void is None else inside & ~mask.void, turned=mask.turned)


def _fill_regions(pixels: np.ndarray) -> bool:
    """Whether they are more than the blended line along an edge."""
    inner = pixels[2:-2, 2:-2] & pixels[:-4, 2:-2] & pixels[4:, 2:-2]
    return bool(4 * (inner & pixels[2:-2, :-4] & pixels[2:-2, 4:]).sum() > pixels.sum())
