"""Masks that are not one plain file: missing, in several files, renumbered, or white-is-zero."""

import collections
import contextlib
import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hyperseg_jax.data.labels.class_files import IGNORED_NAME, ClassRow, read_class_file
from hyperseg_jax.data.labels.named_classes import is_background, name_classes
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers.source import (
    FilePair,
    Pair,
    ReadsPlainly,
    Source,
    align,
    files_fingerprint,
    files_of,
    placed_fingerprint,
)
from hyperseg_jax.errors import HyperSegError, counted, summarise
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.masks import StoredMask, read_mask, run_lengths
from hyperseg_jax.media.pictures import Raster, read_raster
from hyperseg_jax.media.tiff import is_white_zero

_SAMPLED = 16
_CLEAR_LEAD = 0.2
"""How much more of the pixels one reading must explain than the other."""
_Shares = dict[int, float]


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
    """An image and black and white masks, each with its class's code. Smaller cover larger.

    The pixels that are black in all of them get the code `rest`.
    """

    name: str
    image_name: str
    masks: tuple[tuple[str, int], ...]
    mask_frame: str = "upright"
    as_shown: bool = False
    rest: int = 0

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
        codes = np.full(raster.values.shape[:2], self.rest, np.uint16)
        for pixels, code in sorted(layers, key=lambda layer: -len(layer[0])):
            codes.put(pixels, code)
        return raster, StoredMask(codes, turned=turned).without(uncovered)

    def fingerprint(self) -> str:
        detail = f"{[code for _, code in self.masks]} {self.mask_frame} {self.as_shown} {self.rest}"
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


def renumber_by_own_lists(source: Source, options: DataOptions) -> None:
    """Maps values by name where masks have differing lists, as labelme's `label_names.txt`."""
    lists = _lists_beside_masks(source)
    if len({tuple(names.items()) for _, names in lists.values()}) < 2:
        return
    found = sorted({name for _, names in lists.values() for name in names.values()})
    source.class_files = []
    background = next(filter(is_background, found), "")
    codes = name_classes(source, options, dict.fromkeys(found), found, background)
    ignored = dict.fromkeys((-1, 255), codes[IGNORED_NAME])
    for split, pairs in source.splits.items():
        kept: list[Pair] = [pair for pair in pairs if not isinstance(pair, FilePair)]
        for pair in (pair for pair in pairs if isinstance(pair, FilePair)):
            if own := lists.get(os.path.dirname(pair.mask_name)):
                table = ignored | {value: codes[name] for value, name in own[1].items()}
                kept.append(RenumberedPair(pair, own[0], tuple(table.items())))
            else:
                source.strays.setdefault(split, []).append(
                    f"{pair.mask_name} has no readable class list beside it, as the other masks "
                    "have. Export it again."
                )
        source.splits[split] = kept
    example = next(iter(lists.values()))[0]
    source.notes.append(f"Each mask's values are named by the list beside it, such as {example}.")


def _lists_beside_masks(source: Source) -> dict[str, tuple[str, dict[int, str]]]:
    """For each folder of masks, its list and the name that this gives each value."""
    folders = {os.path.dirname(pair.mask_name) for pair in source.pairs()}
    lists = {}
    for path in (path for path in source.class_files if str(path.parent) in folders):
        with contextlib.suppress(HyperSegError):
            rows = read_class_file(path, [])
            if rows[0].colour is None:
                lists[str(path.parent)] = (str(path), _by_value(rows))
    return lists


def _by_value(rows: list[ClassRow]) -> dict[int, str]:
    if rows[0].value is not None:
        return {row.value or 0: row.name for row in rows}
    return dict(enumerate(row.name for row in rows if row.name != IGNORED_NAME))


def resolve_white_is_zero(source: Source, options: DataOptions) -> None:
    """Decides whether white-is-zero masks mean what they store or what viewers show.

    Writers do both: tifffile tags boolean arrays so and stores them as they are, while Pillow and
    scanners store the inverse. It takes the reading that agrees with the other masks, or else makes
    0 the commoner value.
    """
    how = options.white_is_zero
    if how == "stored" or (how == "auto" and options.is_first_reading):
        return
    masks = [path for pair in source.pairs() for path in files_of(pair)[1:]]
    if not (tagged := [path for path in masks if is_white_zero(path)]):
        return
    if how == "auto":
        how = _choose(source, tagged, sorted(set(masks) - set(tagged)))
    if how == "shown":
        for pairs in source.splits.values():
            pairs[:] = map(_as_shown, pairs)


def _as_shown(pair: Any) -> Any:
    return dataclasses.replace(pair, as_shown=True) if hasattr(pair, "as_shown") else pair


def _choose(source: Source, tagged: list[str], plain: list[str]) -> str:
    usual = _shares(plain, False) or {0: 1.0}
    stored, shown = (_agreement(_shares(tagged, as_shown), usual) for as_shown in (False, True))
    is_shown = shown - stored > (0 if plain else _CLEAR_LEAD)
    why = "they agree better with the others" if plain else "0 is the commoner value"
    if plain:
        text = (
            f"The masks disagree on which value is white: 0 in {len(tagged):,}, such as "
            f"{tagged[0]}, and not in {len(plain):,}, such as {plain[0]}. The former are read"
        )
    else:
        text = f"White is stored as 0 in {counted(len(tagged), 'mask')}, as in {tagged[0]}. "
        text += "They are read"
    if is_shown:
        text += f" as a viewer shows them, since then {why}. Otherwise use --white-is-zero=stored."
    else:
        text += " as stored. To read them as a viewer shows them, use --white-is-zero=shown."
    is_sure = not plain and stored - shown > _CLEAR_LEAD
    (source.notes if is_sure else source.warnings).append(text)
    return "shown" if is_shown else "stored"


def _shares(paths: Sequence[str], as_shown: bool) -> _Shares:
    """Each value's share of a few masks. The white of two-valued masks counts as 1."""
    pixels: collections.Counter[int] = collections.Counter()
    for path in paths[:: -(-len(paths) // _SAMPLED) or 1]:
        with contextlib.suppress(HyperSegError):  # The check reports it.
            values, runs, lengths = run_lengths(read_mask(Path(path), as_shown).codes)
            is_binary = set(values.tolist()) <= {0, 255, 65535}
            for value, count in zip(values.tolist(), np.bincount(runs, lengths), strict=True):
                pixels[min(value, 1) if is_binary else value] += int(count)
    total = pixels.total()
    return {value: count / total for value, count in pixels.items()}


def _agreement(one: _Shares, other: _Shares) -> float:
    return sum(min(share, other.get(value, 0)) for value, share in one.items())
