"""Samples a mixture of pictures and videos evenly, and reads the frames that were drawn."""

import contextlib
import itertools
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hyperseg_jax.errors import HyperSegError, needs_extra
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.discovery import VIDEO_SUFFIXES
from hyperseg_jax.media.pictures import read_image
from hyperseg_jax.terminal import track

_log = logging.getLogger(__name__)
_MOST_FRAMES_A_SECOND = 2
_LONG_VIDEO = 10_000  # Frames.
Item = TypeVar("Item")
OnFault = Callable[[str], None]
"""Is told why a file cannot be read. If it returns, the file is left out."""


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


def fault_handler(skip_bad: bool, prefix: str = "") -> OnFault:
    """Refuses a file that cannot be read, or with `skip_bad`, warns of it."""

    def on_fault(problem: str) -> None:
        if not skip_bad:
            raise HyperSegError(f"{prefix}{problem} To go on without it, use --skip-bad.")
        _log.warning("Skipped: %s", problem)

    return on_fault


def evenly(items: Sequence[Item], most: int) -> list[Item]:
    """Up to `most` of the items, at equal distances."""
    count = min(most, len(items))
    return [items[(2 * i + 1) * len(items) // (2 * count)] for i in range(count)]


def sample_frames(
    files: Sequence[Path], most: int, on_fault: OnFault, fewest: int = 0
) -> list[FrameSource]:
    """Up to `most` frames. Half a second of video has the same chance as a picture.

    If that gives under `fewest`, videos are sampled more densely.
    """
    lengths = {}
    for path in track(files, "Measuring the footage", len(files)):
        try:
            lengths[path] = _length(path)
        except HyperSegError as error:
            on_fault(str(error))
    weights = [length.weight for length in lengths.values()]
    in_videos = sum(length.weight for length in lengths.values() if length.frames)
    if in_videos and (lacking := fewest - sum(weights)) > 0:
        density = 1 + lacking / in_videos
        weights = [min(math.ceil(x.weight * density), x.frames or 1) for x in lengths.values()]
    ends = np.cumsum(weights, dtype=int)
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
            numbers, still = {frame for frame in by_frame if frame is not None}, None
            with _open_video(path) as clip:
                for still in clip.stills(numbers, by_frame[min(numbers)].only_keys):
                    yield SampledFrame(by_frame[still.number], still.pixels, still.seconds)
            if still is None:
                with _open_video(path) as clip:
                    next(clip.frames())  # This fails if nothing at all can be decoded.
        except HyperSegError as error:
            on_fault(str(error))
