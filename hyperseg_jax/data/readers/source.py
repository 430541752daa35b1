"""What a reader returns: pairs by split, before any of them is decoded."""

import dataclasses
import os
import time
import zlib
from pathlib import Path
from typing import Protocol

import numpy as np

from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.labels.label_set import Table
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.drawing import GREY
from hyperseg_jax.media.georeference import check_grid, on_image_grid, world_files
from hyperseg_jax.media.masks import StoredMask, read_mask
from hyperseg_jax.media.pictures import AS_STORED, Raster, read_raster
from hyperseg_jax.moved import deprecated

MODEL_LABELLED = "model-labelled.json"
"""The file that marks a dataset whose masks a model drew."""


class Pair(Protocol):
    """An image and its labels, wherever they are kept. It can be pickled."""

    @property
    def name(self) -> str:
        """Unique in the dataset, and the same wherever the dataset is moved."""

    @property
    def mask_name(self) -> str:
        """The mask, as messages name it."""

    def load(self, bands: Bands) -> tuple[Raster, StoredMask]:
        """The upright image with its own values, and a mask of the same size."""
        image, mask, tag = self.read()  # For a class that was written before `load` existed.
        return read_raster(image, bands)._replace(name=self.name, tag=tag), mask

    def read(self) -> tuple[np.ndarray, StoredMask, int]:
        """Deprecated. The upright 8-bit image, its mask, and the image's EXIF orientation."""
        deprecated("Pair.read", "Pair.load")
        return _plainly(self)

    def fingerprint(self) -> str:
        """A text that changes whenever what `load` returns may; empty if there is none."""


@dataclasses.dataclass(frozen=True)
class DecodeOptions:
    """How pairs are decoded.

    Attributes:
        bands: How images become 8-bit RGB.
        keep_nodata: Whether a mask's tagged no-data value is like any other.
        applied: For a prepared dataset, how its images became that. It is not done twice.
        checks_grids: Whether a mask with another georeference than its image's is refused.
    """

    bands: Bands = AS_STORED
    keep_nodata: bool = False
    applied: Bands | None = None
    checks_grids: bool = False

    def with_bands(self, bands: Bands) -> "DecodeOptions":
        """As a model with these `bands` expects."""
        return self if self.applied else dataclasses.replace(self, bands=bands)

    def __call__(self, pair: Pair) -> tuple[Raster, StoredMask]:
        """Loads the pair. Where the image or the mask has no data, the mask is void."""
        for path in files_of(pair)[1:] if self.checks_grids else ():
            check_grid(files_of(pair)[0], path)
        raster, mask = getattr(type(pair), "load", Pair.load)(pair, self.bands)
        if self.bands.shows(raster.nodata):
            raster = raster._replace(nodata=None)
        if (valid := raster.valid()) is not None:
            mask = mask.without(~valid)
        if mask.nodata is not None and not self.keep_nodata:
            mask = mask.without(mask.codes == mask.nodata * (GREY if mask.kind == "colour" else 1))
        return raster, mask


class ReadsPlainly:
    """Gives a pair the method `read`."""

    __slots__ = ()

    def read(self: Pair) -> tuple[np.ndarray, StoredMask, int]:
        """Deprecated. The upright 8-bit image, its mask, and the image's EXIF orientation."""
        deprecated("Pair.read", "Pair.load")
        return _plainly(self)


def _plainly(pair: Pair) -> tuple[np.ndarray, StoredMask, int]:
    raster, mask = DecodeOptions()(pair)
    return raster.rgb(AS_STORED), mask, raster.tag


def files_of(pair: Pair) -> tuple[str, ...]:
    """The image's file and then those of its masks, if the pair has masks in files."""
    return getattr(pair, "paths", ())


@dataclasses.dataclass(frozen=True, slots=True)
class FilePair(ReadsPlainly):
    """An image file and a mask file. For `as_shown`, see `read_mask`."""

    name: str
    image_name: str
    mask_name: str
    mask_frame: str = "upright"
    as_shown: bool = False

    @property
    def paths(self) -> tuple[str, ...]:
        return self.image_name, self.mask_name

    def load(self, bands: Bands) -> tuple[Raster, StoredMask]:
        faults = []
        try:
            raster = read_raster(self.image_name, bands)
        except HyperSegError as error:
            faults.append(str(error))
        try:
            mask = read_mask(Path(self.mask_name), self.as_shown)
        except HyperSegError as error:
            faults.append(str(error))
        if faults:
            raise HyperSegError(" ".join(faults))
        return raster, align(self, raster.values, mask, raster.tag, self.mask_frame)

    def fingerprint(self) -> str:
        return placed_fingerprint(*self.paths, detail=f"{self.mask_frame} {self.as_shown}")


@dataclasses.dataclass
class Source:
    """A dataset as its reader found it.

    Attributes:
        layout: The reader's name.
        location: The folder or name, for messages and the cache.
        splits: The pairs of each split.
        labels: The classes, if the layout fixes them.
        by_colour: With `labels`, whether the masks are read by their colours.
        table: With `labels`, the table of these masks, if it is not the one in `labels`.
        by_name: With `labels`, whether the reader has applied `data.classes` to them, by name.
        codes_in_use: With `labels`, the codes that the masks can hold, if not all.
        other_layouts: The formats of annotations that were passed over for the masks.
        class_files: Files that seem to list the classes.
        strays: By split, a sentence for each file or list entry that has no partner.
        absent: For splits that the layout has and this copy lacks, how to get them.
        notes: What was guessed.
        warnings: What is suspicious but does not stop training.
        stray_share: The share of a mask that may have codes outside the table, as scattered pixels.
        reading: How the pairs are decoded.
        held_out: How many pairs were moved from training to "val", for lack of such a split.
    """

    layout: str
    location: str
    splits: dict[str, list[Pair]]
    labels: LabelSet | None = None
    by_colour: bool = False
    table: Table = ()
    class_files: list[Path] = dataclasses.field(default_factory=list)
    strays: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    absent: dict[str, str] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)
    stray_share: float = 0.01
    reading: DecodeOptions = dataclasses.field(default_factory=DecodeOptions)
    other_layouts: list[str] = dataclasses.field(default_factory=list)
    by_name: bool = False
    codes_in_use: set[int] | None = None
    held_out: int = 0

    def pairs(self) -> list[Pair]:
        """Every pair once, though it may be in several splits."""
        return list(dict.fromkeys(pair for pairs in self.splits.values() for pair in pairs))


def align(pair: Pair, image: np.ndarray, mask: StoredMask, tag: int, frame: str) -> StoredMask:
    """The mask in the frame of the upright image, whose EXIF orientation is `tag`."""
    if frame == "stored" and not mask.turned:
        mask = mask.turn(tag)
    if frame == "map" and (paths := files_of(pair)):
        mask = on_image_grid(mask, (image.shape[0], image.shape[1]), paths[0], paths[1]) or mask
    (height, width), (rows, columns) = image.shape[:2], mask.codes.shape
    if (height, width) == (rows, columns):
        return mask
    fix = "Export the two at one size."
    if tag >= 5 and (height, width) == (columns, rows) and not mask.turned:
        other = "upright" if frame == "stored" else "stored"
        fix = f"The image has an EXIF rotation: try --mask-frame={other}."
    raise HyperSegError(
        f"{pair.mask_name} has the size {columns}×{rows}, but its image {width}×{height}. {fix}"
    )


def placed_fingerprint(*paths: str, detail: str) -> str:
    """`files_fingerprint`, with the world files that give the pictures a place."""
    worlds = [world for path in paths for world in world_files(path)]
    return files_fingerprint(*paths, *worlds, detail=detail)


def files_fingerprint(*paths: str | Path, detail: str) -> str:
    """Changes with any write to the files, even one that restores their size and date."""
    try:
        stats = [(os.path.abspath(path), os.stat(path)) for path in paths]
    except OSError:
        return ""
    # Some file systems count whole seconds, so a fresh file could change again unnoticed.
    if any(s.st_ctime_ns % 10**9 == 0 and time.time() - s.st_ctime < 3 for _, s in stats):
        return ""
    return ascii([detail, *((p, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for p, s in stats)])


def names_digest(source: Source) -> int:
    """The CRC-32 of the names of all pairs, whichever splits they are in."""
    return zlib.crc32(ascii(sorted({pair.name for pair in source.pairs()})).encode())
