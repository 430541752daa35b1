"""Samples unlabelled pictures and videos evenly, without near-duplicates or held-out pictures."""

import collections
import contextlib
import hashlib
import itertools
import logging
import math
import os
import struct
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from PIL import Image

from hyperseg_jax.data.checking.facts import FactsCache
from hyperseg_jax.data.opened import Dataset
from hyperseg_jax.data.readers.source import Pair, files_fingerprint
from hyperseg_jax.data.readers.tree import SPLITS, parse_folder
from hyperseg_jax.errors import HyperSegError, needs_extra
from hyperseg_jax.files import RUN_MARKER
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.discovery import VIDEO_SUFFIXES, walk_media
from hyperseg_jax.media.pictures import read_image
from hyperseg_jax.terminal import track_stage

_MOST_FRAMES_A_SECOND = 2
_LONG_VIDEO = 10_000  # Frames.
Item = TypeVar("Item")
OnFault = Callable[[str], None]
"""Is told why a file cannot be read. If it returns, the file is left out."""
SIDE, _COARSE = 48, 6
_NOISE = 2  # Grey levels that compression alone may move a thumbnail's pixel by.
_log = logging.getLogger(__name__)
_CANDIDATES = 4  # For each picture that is wanted, since many may be dropped.
_DUPLICATE, _HELD_OUT = 0.05, 0.1  # Tolerances of `NearDuplicates`.
_HEADER = struct.Struct("<II?")
_HELD_OUT_REASON = "validation or test pictures"


class FrameSource(NamedTuple):
    """A picture file, or a video's frame, counted among its key frames if `only_keys`."""

    path: Path
    frame: int | None = None
    only_keys: bool = False


class SampledFrame(NamedTuple):
    """A frame's source, its pixels and, in a video, its time."""

    shot: FrameSource
    pixels: np.ndarray
    seconds: float | None = None


def select_frames(
    source: Path, dataset: Dataset, workdir: Path, most: int, usual_size: tuple[int, int]
) -> list[FrameSource]:
    """Up to `most` frames of `source`, evenly spread over those that are new to the dataset."""
    on_fault = fault_handler(dataset.options.skip_bad)
    files = find_files(source, workdir, on_fault)
    allowed = [path for path in files if not _is_filed_as_held_out(path, source, dataset)]
    dropped = collections.Counter({_HELD_OUT_REASON: len(files) - len(allowed)})
    frames = sample_frames(allowed, _CANDIDATES * most, on_fault)
    summaries = _frame_summaries(frames, source, dataset.bands, on_fault)

    held_out, labelled, seen = map(NearDuplicates, (_HELD_OUT, _DUPLICATE, _DUPLICATE))
    drawings_are_usual = False
    for summary in _pair_summaries(dataset, _held_out_pairs(dataset), "the held-out pictures"):
        held_out.add(summary.thumbnail)
    training = dataset.split(dataset.options.train_split).pairs
    for summary in _pair_summaries(dataset, training, "the labelled pictures"):
        labelled.add(summary.thumbnail)
        drawings_are_usual |= summary.is_drawing and np.ptp(summary.thumbnail) > 0

    kept = []
    for frame, summary in summaries.items():
        if summary.is_drawing and not drawings_are_usual:
            dropped["masks or blank frames"] += 1
        elif summary.thumbnail in held_out:
            dropped[_HELD_OUT_REASON] += 1
        elif summary.thumbnail in labelled:
            dropped["labelled already"] += 1
        elif summary.thumbnail in seen:
            dropped["near-duplicates"] += 1
        else:
            seen.add(summary.thumbnail)
            kept.append(frame)
    reasons = ", ".join(f"{reason} {count:,}" for reason, count in dropped.items() if count)
    reasons = reasons and f" Left out: {reasons}."
    if not kept:
        raise HyperSegError(
            f"--unlabelled: nothing in {source} is left to pseudo-label.{reasons} "
            "Give other pictures, or train without --unlabelled."
        )
    picked = evenly(kept, most)
    more = " teacher.pictures allows more." if len(picked) < len(kept) else ""
    _log.info(
        "Compared %s unlabelled pictures, and will pseudo-label %s.%s%s",
        *(f"{len(summaries):,}", f"{len(picked):,}", reasons, more),
    )
    _warn_of_another_scale([summaries[frame].size for frame in picked], usual_size)
    return picked


def fault_handler(skip_bad: bool) -> OnFault:
    """Refuses a file that cannot be read, or with `skip_bad`, warns of it."""

    def on_fault(problem: str) -> None:
        if not skip_bad:
            raise HyperSegError(f"--unlabelled: {problem} To go on without it, use --skip-bad.")
        _log.warning("Skipped: %s", problem)

    return on_fault


def evenly(items: Sequence[Item], most: int) -> list[Item]:
    """Up to `most` of the items, at equal distances."""
    count = min(most, len(items))
    return [items[(2 * i + 1) * len(items) // (2 * count)] for i in range(count)]


def find_files(source: Path, workdir: Path, on_fault: OnFault) -> list[Path]:
    """The file `source`, or the pictures and videos in that folder but not in runs below it."""
    if not os.path.exists(source):
        raise HyperSegError(f"--unlabelled: there is no {source}. Give a folder or a video.")
    problems: list[str] = []
    files = list(walk_media(source, workdir, problems, [])) if source.is_dir() else [source]
    folders = {folder for path in files for folder in path.parents if source in folder.parents}
    runs = {folder for folder in folders if os.path.exists(folder / RUN_MARKER)}
    files = [path for path in files if runs.isdisjoint(path.parents)]
    for problem in problems:
        on_fault(problem)
    if not files:
        raise HyperSegError(f"--unlabelled: {source} holds no pictures or videos. Check the path.")
    return files


def sample_frames(files: Sequence[Path], most: int, on_fault: OnFault) -> list[FrameSource]:
    """Up to `most` frames. Half a second of video has the same chance as a picture."""
    lengths = {}
    for path in files:
        try:
            lengths[path] = _length(path)
        except HyperSegError as error:
            on_fault(str(error))
    ends = np.cumsum([length.weight for length in lengths.values()], dtype=int)
    drawn = evenly(range(ends[-1] if lengths else 0), most)
    counts = np.bincount(np.searchsorted(ends, drawn, "right"), minlength=len(lengths)).tolist()
    sources: list[FrameSource] = []
    for (path, length), count in zip(lengths.items(), counts, strict=True):
        # Key frames decode without the others. A long video is worth fewer frames for that.
        is_long = length.frames > _LONG_VIDEO
        only_keys = length.keys >= max(1, count / 4 if is_long else count)
        frames = range(length.keys if only_keys else length.frames)
        chosen = evenly(frames if length.frames else [None], count)
        sources += [FrameSource(path, frame, only_keys) for frame in chosen]
    return sources


class _VideoLength(NamedTuple):
    weight: int = 1
    frames: int = 0
    keys: int = 0


def _length(path: Path) -> _VideoLength:
    if path.suffix.lower() not in VIDEO_SUFFIXES:
        return _VideoLength()
    with _open_video(path) as clip:
        frames, keys, seconds = clip.survey()
    if not frames:
        raise HyperSegError(f"{path} has no frames. Check that it plays.")
    return _VideoLength(min(frames, max(1, round(seconds * _MOST_FRAMES_A_SECOND))), frames, keys)


def _open_video(path: Path) -> contextlib.AbstractContextManager[Any]:
    with needs_extra("video", f"Reading {path}"):
        from hyperseg_jax.media.video import open_video
    return open_video(path)


def read_frames(
    shots: Sequence[FrameSource], bands: Bands, on_fault: OnFault
) -> Iterator[SampledFrame]:
    """The pixels of these frames, one at a time. A video is decoded once for all of its own."""
    for path, group in itertools.groupby(shots, lambda source: source.path):
        by_frame = {source.frame: source for source in group}
        try:
            if None in by_frame:
                yield SampledFrame(by_frame[None], read_image(path, bands))
                continue
            numbers = {frame for frame in by_frame if frame is not None}
            with _open_video(path) as clip:
                for still in clip.stills(numbers, by_frame[min(numbers)].only_keys):
                    yield SampledFrame(by_frame[still.number], still.pixels, still.seconds)
        except HyperSegError as error:
            on_fault(str(error))


def thumbnail(image: np.ndarray) -> np.ndarray:
    """`SIDE`×`SIDE` grey levels."""
    return np.asarray(
        Image.fromarray(image).convert("L").resize((SIDE, SIDE), Image.Resampling.BILINEAR)
    )


def is_drawing(image: np.ndarray) -> bool:
    """Whether it has a few colours in flat areas, as a mask or a blank frame has."""
    few_colours = Image.fromarray(image).getcolors(256) is not None
    return few_colours and bool((image[:, 1:] == image[:, :-1]).mean() > 0.9)


class NearDuplicates:
    """A set of grey thumbnails, with an approximate `in`.

    Two match if their largest absolute difference (the L∞ distance) is within `tolerance` of the
    range of grey levels. Unlike a mean, that tells a fixed camera's frames apart as soon as
    something moves in them.
    """

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._thumbnails: list[np.ndarray] = []
        self._coarse = np.empty((16, _COARSE**2), np.float32)

    def add(self, small: np.ndarray) -> None:
        if len(self._thumbnails) == len(self._coarse):
            self._coarse = np.concatenate([self._coarse, self._coarse])
        self._coarse[len(self._thumbnails)] = _cell_means(small)
        self._thumbnails.append(small)

    def __contains__(self, small: np.ndarray) -> bool:
        limit = _NOISE + self._tolerance * float(np.ptp(small))
        # Means differ by no more than their pixels do, so this passes over no match.
        gaps = np.abs(self._coarse[: len(self._thumbnails)] - _cell_means(small)).max(axis=1)
        close = (self._thumbnails[i] for i in np.flatnonzero(gaps <= limit))
        return any(np.abs(other.astype(np.int16) - small).max() <= limit for other in close)


def _cell_means(small: np.ndarray) -> np.ndarray:
    return small.reshape(_COARSE, -1, _COARSE, SIDE // _COARSE).mean((1, 3)).ravel()


class _Summary(NamedTuple):
    """What is kept of a picture during the selection."""

    size: tuple[int, int]
    is_drawing: bool
    thumbnail: np.ndarray

    @classmethod
    def of(cls, image: np.ndarray) -> "_Summary":
        size = image.shape[0], image.shape[1]
        return cls(size, is_drawing(image), thumbnail(image))

    @classmethod
    def from_bytes(cls, stored: bytes) -> "_Summary | None":
        if len(stored) != _HEADER.size + SIDE**2:
            return None
        height, width, is_drawing = _HEADER.unpack_from(stored)
        small = np.frombuffer(stored, np.uint8, offset=_HEADER.size).reshape(SIDE, -1)
        return cls((height, width), is_drawing, small)

    def to_bytes(self) -> bytes:
        return _HEADER.pack(*self.size, self.is_drawing) + self.thumbnail.tobytes()


def _is_filed_as_held_out(path: Path, source: Path, dataset: Dataset) -> bool:
    """A folder such as test/ may have no masks, and then is no part of the dataset."""
    for root in (source.resolve(), Path(dataset.source.location).resolve()):
        if (parent := path.parent.resolve()).is_relative_to(root):
            splits = {parse_folder(name).split for name in parent.relative_to(root).parts}
            if splits & {"val", "test"}:
                return True
    return False


def _held_out_pairs(dataset: Dataset) -> list[Pair]:
    """Those that are skipped for a faulty mask too."""
    splits = dataset.source.splits.items()
    named = [
        pair for name, pairs in splits if SPLITS.get(name) in ("val", "test") for pair in pairs
    ]
    return list(dict.fromkeys([*dataset.split(dataset.options.val_split).pairs, *named]))


def _pair_summaries(dataset: Dataset, pairs: Sequence[Pair], title: str) -> Iterator[_Summary]:
    reading = dataset.source.reading
    for pair in track_stage(pairs, f"Reading {title}", len(pairs)):
        with contextlib.suppress(HyperSegError):  # Then no copy of it can be read either.
            if os.path.isfile(file := getattr(pair, "image_name", "")):
                with contextlib.suppress(HyperSegError):  # labelme's lie inside a JSON file.
                    yield _Summary.of(read_image(file, reading.bands))
                    continue
            yield _Summary.of(reading(pair)[0].rgb(reading.bands))


def _frame_summaries(
    frames: Sequence[FrameSource], source: Path, bands: Bands, on_fault: OnFault
) -> dict[FrameSource, _Summary]:
    """The summaries of the frames that can be read. Each is cached until its file changes."""

    def stamp(frame: FrameSource) -> bytes:
        fingerprint = files_fingerprint(frame.path, detail=repr(bands))
        return hashlib.sha256(fingerprint.encode()).digest() if fingerprint else b""

    with contextlib.closing(FactsCache(f"{source}:unlabelled")) as cache:
        stamps = {frame: stamp(frame) for frame in frames}
        summaries = {
            s: _Summary.from_bytes(cache.get(repr(s), x)) if x else None for s, x in stamps.items()
        }
        missing = [frame for frame in frames if not summaries[frame]]
        pictures, done = read_frames(missing, bands, on_fault), len(frames) - len(missing)
        for frame, pixels, _ in track_stage(
            pictures, "Reading the unlabelled pictures", len(frames), done
        ):
            summaries[frame] = summary = _Summary.of(pixels)
            cache.put(
                [(ascii(repr(frame)), stamps[frame] + summary.to_bytes())] if stamps[frame] else []
            )
    return {frame: summary for frame, summary in summaries.items() if summary}


def _warn_of_another_scale(sizes: Sequence[tuple[int, int]], usual: tuple[int, int]) -> None:
    height, width = np.median(sizes, axis=0).astype(int).tolist()
    if not 0.5 <= height * width / math.prod(usual) <= 2:
        _log.warning(
            "The unlabelled pictures are about %d×%d, and the labelled ones %d×%d. All are scaled "
            "alike, so if things look larger in one kind, resize it first.",
            *(width, height, *usual[::-1]),
        )
