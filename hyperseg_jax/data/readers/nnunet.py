"""nnU-Net's layout with 2-D pictures: dataset.json, imagesTr/CASE_0000.png, labelsTr/CASE.png."""

import collections
import dataclasses
import re
from pathlib import Path

import numpy as np

from hyperseg_jax.data.labels.class_files import IGNORED_NAME, ClassRow
from hyperseg_jax.data.labels.inferred_classes import label_set
from hyperseg_jax.data.labels.shapes import brief
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers.annotations.entries import class_name, essential
from hyperseg_jax.data.readers.mask_pairs import BlankPair
from hyperseg_jax.data.readers.source import (
    FilePair,
    Pair,
    ReadsPlainly,
    Source,
    align,
    placed_fingerprint,
)
from hyperseg_jax.data.readers.text_files import read_json
from hyperseg_jax.data.readers.tree import Listing, files_by_stem
from hyperseg_jax.errors import HyperSegError, summarise
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.masks import StoredMask, read_mask
from hyperseg_jax.media.pictures import Raster, read_raster

_SPLITS = {"Tr": "train", "Val": "val", "Ts": "test"}
_CHANNEL = re.compile(r"(.*)_(\d{4})")


@dataclasses.dataclass(frozen=True, slots=True)
class ChannelsPair(ReadsPlainly):
    """An image with a file for each band, and its mask."""

    name: str
    channels: tuple[str, ...]
    mask_name: str
    mask_frame: str = "upright"
    as_shown: bool = False

    @property
    def paths(self) -> tuple[str, ...]:
        return self.channels[0], self.mask_name

    def load(self, bands: Bands) -> tuple[Raster, StoredMask]:
        picked = bands.pick(len(self.channels), f"The case of {self.channels[0]}")
        planes = [read_raster(self.channels[band - 1], Bands((1,))) for band in picked]
        if len({plane.values.shape for plane in planes}) > 1:
            raise HyperSegError(f"{summarise(self.channels)} differ in size. Export them again.")
        raster = planes[0]._replace(values=np.dstack([plane.values for plane in planes]))
        mask = read_mask(Path(self.mask_name), self.as_shown)
        return raster, align(self, raster.values, mask, raster.tag, self.mask_frame)

    def fingerprint(self) -> str:
        detail = f"{self.mask_frame} {self.as_shown}"
        return placed_fingerprint(self.mask_name, *self.channels, detail=detail)


def find_nnunet(listing: Listing) -> list[Path]:
    """The folders in this layout: those with channel numbers, or with no pictures at all."""
    tops = [folder.parent for folder, _ in listing.folders if folder.name == "imagesTr"]
    return [
        top
        for top in tops
        if (top / "labelsTr").is_dir()
        and not files_by_stem(top / "imagesTr").keys() & files_by_stem(top / "labelsTr").keys()
    ]


def read_nnunet(listing: Listing, options: DataOptions) -> Source:
    """The classes come from dataset.json, unless `--classes` is given."""
    tops = find_nnunet(listing)
    if len(tops) != 1:
        found = f"several: {summarise([top.name for top in tops])}" if tops else "none"
        raise HyperSegError(
            f"Point --data at one nnU-Net dataset, with imagesTr/CASE_0000.png and "
            f"labelsTr/CASE.png. {listing.root} holds {found}."
        )
    source, top = Source("nnunet", str(listing.root), {}), tops[0]
    for ending, split in _SPLITS.items():
        if masks := files_by_stem(top / f"labels{ending}"):
            _add_split(source, split, top / f"images{ending}", masks, options)
    if not source.pairs():
        raise HyperSegError(
            f"{top} has no 2-D picture with a mask. Volumes (.nii.gz, .nrrd, .mha) are not read: "
            "save their slices as imagesTr/CASE_0000.png and labelsTr/CASE.png, or as TIFF."
        )
    if (top / "dataset.json").is_file() and not options.classes:
        source.labels = label_set(_classes(top / "dataset.json", source.notes), (), {}, True)
        source.notes.append(f"The classes come from {top / 'dataset.json'}.")
    return source


def _add_split(
    source: Source, split: str, folder: Path, masks: dict[str, str], options: DataOptions
) -> None:
    cases: dict[str, dict[str, str]] = collections.defaultdict(dict)
    for stem, path in files_by_stem(folder).items():
        found = _CHANNEL.fullmatch(stem)
        cases[found[1] if found else stem][found[2] if found else "0000"] = path
    numbers = sorted({number for channels in cases.values() for number in channels})
    pairs: list[Pair] = source.splits.setdefault(split, [])
    strays = source.strays.setdefault(split, [])
    for case, channels in cases.items():
        name, files = f"{folder.name}/{case}", tuple(channels.values())
        if lacking := [number for number in numbers if number not in channels]:
            strays.append(f"{files[0]} has no channel _{lacking[0]} beside it. Add that file.")
        elif case in masks and len(files) == 1:
            pairs.append(FilePair(name, files[0], masks[case], options.mask_frame))
        elif case in masks:
            frame = "upright" if options.is_first_reading else options.mask_frame
            pairs.append(ChannelsPair(name, files, masks[case], frame))
        elif options.missing_masks == "background" and len(files) == 1:
            pairs.append(BlankPair(name, files[0]))
        else:
            strays.append(f"{files[0]} has no mask. Add it, or remove this file.")
    lone = (path for case, path in masks.items() if case not in cases)
    strays += [f"{path} has no image. Add it, or remove this file." for path in lone]


def _classes(file: Path, notes: list[str]) -> list[ClassRow]:
    """Version 2 maps names to values, and version 1 values to names."""
    rows, document = [], read_json(file, notes)
    with essential(file, "'labels'"):
        for key, item in document["labels"].items():
            if isinstance(item, list) and len(item) != 1:
                raise HyperSegError(
                    f"{file}: '{key}' is a region of several values, and regions overlap. "
                    "Name each value with --classes=NAME,NAME,... or use --classes=from-masks."
                )
            item = item[0] if isinstance(item, list) else item
            item = int(item) if isinstance(item, float) and item.is_integer() else item
            name, value = (key, item) if str(item).isdecimal() else (item, key)
            if not str(value).isdecimal():
                raise ValueError(f"{brief(key)} has no whole number for its value")
            rows.append(
                ClassRow(IGNORED_NAME if name == "ignore" else class_name(name), int(value))
            )
    return sorted(rows, key=lambda row: row.value or 0)
