"""Computes something once for each frame or labelled picture, and keeps it until the file changes.

Each result is stored as soon as it is known, so an interrupted command loses one at most.
"""

import contextlib
import dataclasses
import hashlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TypeVar

import numpy as np

from hyperseg_jax.data.checking.facts import FactsCache
from hyperseg_jax.data.readers.source import DecodeOptions, Pair, files_fingerprint
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import cache_dir
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.footage import FrameSource, OnFault, read_frames
from hyperseg_jax.media.pictures import read_image
from hyperseg_jax.terminal import track_stage

_Key = TypeVar("_Key")


@dataclasses.dataclass(frozen=True)
class FrameCache:
    """The results of `compute`, which maps HxWx3 uint8 pixels to bytes.

    `name` must change whenever `compute` does.
    """

    name: str
    compute: Callable[[np.ndarray], bytes]

    def of_frames(
        self, frames: Sequence[FrameSource], bands: Bands, on_fault: OnFault, title: str
    ) -> dict[FrameSource, bytes]:
        """The results for those of the frames that can be read, in order."""

        def read(missing: list[FrameSource]) -> Iterator[tuple[FrameSource, np.ndarray]]:
            return (frame[:2] for frame in read_frames(missing, bands, on_fault))

        files = {frame.path for frame in frames}
        stamps = {path: files_fingerprint(path, detail=repr(bands)) for path in files}
        entries = {x: (f"{x.path.absolute()} {x[1:]}", stamps[x.path]) for x in frames}
        return self._results(entries, read, title)

    def of_pairs(
        self, pairs: Sequence[Pair], reading: DecodeOptions, title: str
    ) -> dict[Pair, bytes]:
        """The same for a dataset's pictures, whether or not their masks can be read."""

        def read(missing: list[Pair]) -> Iterator[tuple[Pair, np.ndarray]]:
            for pair in missing:
                with contextlib.suppress(HyperSegError):  # Then no copy of it can be read either.
                    yield pair, _picture_of(pair, reading)

        def entry(pair: Pair) -> tuple[str, str]:
            stamp = pair.fingerprint()
            return f"{getattr(pair, 'image_name', '')} {pair.name}", stamp and f"{stamp} {reading}"

        return self._results({pair: entry(pair) for pair in pairs}, read, title)

    def _results(
        self,
        entries: Mapping[_Key, tuple[str, str]],
        read: Callable[[list[_Key]], Iterable[tuple[_Key, np.ndarray]]],
        title: str,
    ) -> dict[_Key, bytes]:
        """An entry is a name and a fingerprint. What has no fingerprint is not kept."""
        with contextlib.closing(FactsCache(str(cache_dir() / self.name))) as cache:
            found = {key: _stored(cache, *entry) for key, entry in entries.items()}
            missing = [key for key, result in found.items() if not result]
            done = len(found) - len(missing)
            for key, pixels in track_stage(read(missing), title, len(found), done):
                found[key] = self.compute(pixels)
                _store(cache, *entries[key], found[key])
        return {key: result for key, result in found.items() if result}


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def _stored(cache: FactsCache, name: str, fingerprint: str) -> bytes:
    """Empty if it is missing, outdated or damaged."""
    row = cache.get(name, _digest(os.fsencode(fingerprint))) if fingerprint else b""
    return row[32:] if row[:32] == _digest(row[32:]) else b""


def _store(cache: FactsCache, name: str, fingerprint: str, result: bytes) -> None:
    if fingerprint:
        cache.put([(ascii(name), _digest(os.fsencode(fingerprint)) + _digest(result) + result)])


def _picture_of(pair: Pair, reading: DecodeOptions) -> np.ndarray:
    if os.path.isfile(file := getattr(pair, "image_name", "")):
        with contextlib.suppress(HyperSegError):  # labelme's lie inside a JSON file.
            return read_image(file, reading.bands)
    return reading(pair)[0].rgb(reading.bands)
