"""Finds the frames of some footage that are new: no near-duplicates, and none of a dataset's."""

import collections
import dataclasses
import os
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hyperseg_jax.data.frame_cache import FrameCache
from hyperseg_jax.data.opened import Dataset
from hyperseg_jax.data.readers.source import Pair
from hyperseg_jax.data.readers.tree import SPLITS, parse_folder
from hyperseg_jax.files import RUN_MARKER
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.discovery import walk_media
from hyperseg_jax.media.duplicates import SIDE, NearDuplicates, is_drawing, thumbnail
from hyperseg_jax.media.footage import FrameSource, OnFault, sample_frames

_DUPLICATE, _HELD_OUT = 0.05, 0.1  # Tolerances of `NearDuplicates`.
_HEADER = struct.Struct("<II?")
_HELD_OUT_REASON = "validation or test pictures"


@dataclasses.dataclass(frozen=True)
class Candidates:
    """The new frames with their heights and widths, of `compared`, and why others were dropped.

    `is_sample` tells whether a higher limit might have given more.
    """

    sizes: dict[FrameSource, tuple[int, int]]
    compared: int
    dropped: collections.Counter[str]
    is_sample: bool

    @property
    def left_out(self) -> str:
        """A sentence after a space, if any were dropped."""
        reasons = ", ".join(f"{reason} {n:,}" for reason, n in self.dropped.items() if n)
        return reasons and f" Left out: {reasons}."


def footage_files(source: Path, output: Path, on_fault: OnFault) -> list[Path]:
    """The file `source`, or the pictures and videos in that folder but not in runs below it."""
    problems: list[str] = []
    files = list(walk_media(source, output, problems, [])) if source.is_dir() else [source]
    folders = {folder for path in files for folder in path.parents if source in folder.parents}
    runs = {folder for folder in folders if os.path.exists(folder / RUN_MARKER)}
    for problem in problems:
        on_fault(problem)
    return [path for path in files if runs.isdisjoint(path.parents)]


def find_candidates(
    files: Sequence[Path],
    sources: Sequence[Path],
    dataset: Dataset | None,
    most: int,
    bands: Bands,
    on_fault: OnFault,
    *,
    fewest: int = 0,
) -> Candidates:
    """Samples the `files`, which were found in `sources`, as `sample_frames` does, and sifts."""
    roots = [*sources, *([Path(dataset.source.location)] if dataset else [])]
    held_out = _held_out_folders({path.parent for path in files}, roots)
    allowed = [path for path in files if path.parent not in held_out]
    dropped = collections.Counter({_HELD_OUT_REASON: len(files) - len(allowed)})
    frames = sample_frames(allowed, most, on_fault, fewest)
    stored = _SUMMARIES.of_frames(frames, bands, on_fault, "Reading the unlabelled pictures")
    summaries = {frame: _Summary.from_bytes(data) for frame, data in stored.items()}
    sizes = {}
    for frame, reason in zip(summaries, _sift(list(summaries.values()), dataset), strict=True):
        if reason:
            dropped[reason] += 1
        else:
            sizes[frame] = summaries[frame].size
    return Candidates(sizes, len(summaries), dropped, len(frames) == most)


class _Summary(NamedTuple):
    """What is kept of a picture during the selection."""

    size: tuple[int, int]
    is_drawing: bool
    thumbnail: np.ndarray

    @classmethod
    def from_bytes(cls, stored: bytes) -> "_Summary":
        height, width, is_drawing = _HEADER.unpack_from(stored)
        small = np.frombuffer(stored, np.uint8, offset=_HEADER.size).reshape(SIDE, -1)
        return cls((height, width), is_drawing, small)


def _summarise(image: np.ndarray) -> bytes:
    return _HEADER.pack(*image.shape[:2], is_drawing(image)) + thumbnail(image).tobytes()


_SUMMARIES = FrameCache("thumbnails-1", _summarise)


def _sift(summaries: Sequence[_Summary], dataset: Dataset | None) -> Iterator[str]:
    """For each frame, why it is dropped, or nothing."""
    held_out, labelled, seen = map(NearDuplicates, (_HELD_OUT, _DUPLICATE, _DUPLICATE))
    drawings_are_usual = not dataset and all(summary.is_drawing for summary in summaries)
    if dataset:
        for summary in _pair_summaries(dataset, _held_out_pairs(dataset), "held-out"):
            held_out.add(summary.thumbnail)
        training = dataset.split(dataset.options.train_split).pairs
        for summary in _pair_summaries(dataset, training, "labelled"):
            labelled.add(summary.thumbnail)
            drawings_are_usual |= summary.is_drawing and bool(np.ptp(summary.thumbnail))
    for _, is_drawn, small in summaries:
        if is_drawn and not (drawings_are_usual and np.ptp(small)):
            yield "masks or blank frames"
        elif small in held_out:
            yield _HELD_OUT_REASON
        elif small in labelled:
            yield "labelled already"
        elif small in seen:
            yield "near-duplicates"
        else:
            seen.add(small)
            yield ""


def _held_out_folders(folders: set[Path], roots: Sequence[Path]) -> set[Path]:
    """A folder such as test/ may have no masks, and then is no part of the dataset."""
    real_roots = [root.resolve() for root in roots if os.path.isdir(root)]

    def is_held_out(real: Path) -> bool:
        below = (real.relative_to(root) for root in real_roots if real.is_relative_to(root))
        return any(parse_folder(name).split in ("val", "test") for x in below for name in x.parts)

    return {folder for folder in folders if is_held_out(folder.resolve())}


def _held_out_pairs(dataset: Dataset) -> list[Pair]:
    """Those that are skipped for a faulty mask too."""
    splits = dataset.source.splits.items()
    named = [
        pair for name, pairs in splits if SPLITS.get(name) in ("val", "test") for pair in pairs
    ]
    return list(dict.fromkeys([*dataset.split(dataset.options.val_split).pairs, *named]))


def _pair_summaries(dataset: Dataset, pairs: Sequence[Pair], kind: str) -> Iterator[_Summary]:
    stored = _SUMMARIES.of_pairs(pairs, dataset.source.reading, f"Reading the {kind} pictures")
    return map(_Summary.from_bytes, stored.values())
