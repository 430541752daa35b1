"""Samples unlabelled pictures and videos evenly, and reads the samples."""

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from hyperseg_jax.errors import HyperSegError, needs_extra
from hyperseg_jax.files import RUN_MARKER
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.pictures import read_image
from hyperseg_jax.results.inputs import VIDEO_SUFFIXES, walk_media

_MOST_FRAMES_A_SECOND = 2
_LONG_VIDEO = 10_000  # Frames.
Item = TypeVar("Item")
OnFault = Callable[[str], None]
"""Is told why a file cannot be read. If it returns, the file is left out."""


class Shot(NamedTuple):
    """A picture file, or a video's frame, counted among its key frames if `only_keys`."""

    path: Path
    frame: int | None = None
    only_keys: bool = False


class Picture(NamedTuple):
    shot: Shot
    pixels: np.ndarray
    seconds: float | None = None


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


def sample(files: Sequence[Path], most: int, on_fault: OnFault) -> list[Shot]:
    """Up to `most` shots. Half a second of video has the same chance as a picture."""
    lengths = {}
    for path in files:
        try:
            lengths[path] = _length(path)
        except HyperSegError as error:
            on_fault(str(error))
    ends = np.cumsum([length.chances for length in lengths.values()], dtype=int)
    drawn = evenly(range(ends[-1] if lengths else 0), most)
    counts = np.bincount(np.searchsorted(ends, drawn, "right"), minlength=len(lengths)).tolist()
    shots: list[Shot] = []
    for (path, length), count in zip(lengths.items(), counts, strict=True):
        # Key frames decode without the others. A long video is worth fewer shots for that.
        is_long = length.frames > _LONG_VIDEO
        only_keys = length.keys >= max(1, count / 4 if is_long else count)
        frames = range(length.keys if only_keys else length.frames)
        chosen = evenly(frames if length.frames else [None], count)
        shots += [Shot(path, frame, only_keys) for frame in chosen]
    return shots


class _Length(NamedTuple):
    chances: int = 1
    frames: int = 0
    keys: int = 0


def _length(path: Path) -> _Length:
    if path.suffix.lower() not in VIDEO_SUFFIXES:
        return _Length()
    with needs_extra("video", f"Reading {path}"):
        from hyperseg_jax.media.video import open_video

    with open_video(path) as clip:
        frames, keys, seconds = clip.survey()
    if not frames:
        raise HyperSegError(f"{path} has no frames. Check that it plays.")
    return _Length(min(frames, max(1, round(seconds * _MOST_FRAMES_A_SECOND))), frames, keys)


def read(shots: Sequence[Shot], bands: Bands, on_fault: OnFault) -> Iterator[Picture]:
    """The shots' pictures, one at a time. A video is decoded once for all its shots."""
    for path, group in itertools.groupby(shots, lambda shot: shot.path):
        by_frame = {shot.frame: shot for shot in group}
        try:
            if None in by_frame:
                yield Picture(by_frame[None], read_image(path, bands))
                continue
            from hyperseg_jax.media.video import open_video

            numbers = {frame for frame in by_frame if frame is not None}
            with open_video(path) as clip:
                for still in clip.stills(numbers, by_frame[min(numbers)].only_keys):
                    yield Picture(by_frame[still.number], still.pixels, still.seconds)
        except HyperSegError as error:
            on_fault(str(error))
