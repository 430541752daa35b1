"""Picks the unlabelled pictures that are worth the teacher's time, and that it may be shown."""

import collections
import contextlib
import hashlib
import logging
import math
import os
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hyperseg_jax.data.checking.cache import Cache
from hyperseg_jax.data.opened import Dataset
from hyperseg_jax.data.readers.naming import SPLITS, parse_folder
from hyperseg_jax.data.readers.source import Pair, files_fingerprint
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.pictures import read_image
from hyperseg_jax.training.teaching import footage, likeness
from hyperseg_jax.training.teaching.footage import Shot
from hyperseg_jax.training.teaching.stages import shown

_log = logging.getLogger(__name__)
_LOOKED_AT = 4  # For each picture that is wanted, since many may be dropped.
_DUPLICATE, _HELD_OUT = 0.05, 0.1  # Tolerances of `likeness.Album`.
_HEADER = struct.Struct("<II?")
_UNSEEN = "validation or test pictures"


class _Look(NamedTuple):
    """What is kept of a picture while picking."""

    size: tuple[int, int]
    is_drawing: bool
    thumbnail: np.ndarray

    @classmethod
    def of(cls, image: np.ndarray) -> "_Look":
        size = image.shape[0], image.shape[1]
        return cls(size, likeness.is_drawing(image), likeness.thumbnail(image))

    @classmethod
    def from_bytes(cls, stored: bytes) -> "_Look | None":
        if len(stored) != _HEADER.size + likeness.SIDE**2:
            return None
        height, width, is_drawing = _HEADER.unpack_from(stored)
        small = np.frombuffer(stored, np.uint8, offset=_HEADER.size).reshape(likeness.SIDE, -1)
        return cls((height, width), is_drawing, small)

    def to_bytes(self) -> bytes:
        return _HEADER.pack(*self.size, self.is_drawing) + self.thumbnail.tobytes()


def pick(
    source: Path, dataset: Dataset, workdir: Path, most: int, usual_size: tuple[int, int]
) -> list[Shot]:
    """Up to `most` shots of `source`, evenly spread over those that are new to the dataset."""
    on_fault = fault_handler(dataset.options.skip_bad)
    files = footage.find_files(source, workdir, on_fault)
    allowed = [path for path in files if not _is_filed_as_held_out(path, source, dataset)]
    dropped = collections.Counter({_UNSEEN: len(files) - len(allowed)})
    shots = footage.sample(allowed, _LOOKED_AT * most, on_fault)
    looks = _looks(shots, source, dataset.bands, on_fault)

    held_out, labelled, seen = map(likeness.Album, (_HELD_OUT, _DUPLICATE, _DUPLICATE))
    drawings_are_usual = False
    for look in _dataset_looks(dataset, _held_out_pairs(dataset), "the held-out pictures"):
        held_out.add(look.thumbnail)
    training = dataset.split(dataset.options.train_split).pairs
    for look in _dataset_looks(dataset, training, "the labelled pictures"):
        labelled.add(look.thumbnail)
        drawings_are_usual |= look.is_drawing and np.ptp(look.thumbnail) > 0

    kept = []
    for shot, look in looks.items():
        if look.is_drawing and not drawings_are_usual:
            dropped["masks or blank frames"] += 1
        elif look.thumbnail in held_out:
            dropped[_UNSEEN] += 1
        elif look.thumbnail in labelled:
            dropped["labelled already"] += 1
        elif look.thumbnail in seen:
            dropped["near-duplicates"] += 1
        else:
            seen.add(look.thumbnail)
            kept.append(shot)
    reasons = ", ".join(f"{reason} {count:,}" for reason, count in dropped.items() if count)
    reasons = reasons and f" Left out: {reasons}."
    if not kept:
        raise HyperSegError(
            f"--unlabelled: nothing in {source} can be taught from.{reasons} "
            "Give other pictures, or train without --unlabelled."
        )
    picked = footage.evenly(kept, most)
    more = " teacher.pictures allows more." if len(picked) < len(kept) else ""
    _log.info(
        "Looked at %s unlabelled pictures, and will teach from %s.%s%s",
        *(f"{len(looks):,}", f"{len(picked):,}", reasons, more),
    )
    _warn_of_another_scale([looks[shot].size for shot in picked], usual_size)
    return picked


def fault_handler(skip_bad: bool) -> footage.OnFault:
    """Refuses a file that cannot be read, or with `skip_bad`, warns of it."""

    def on_fault(problem: str) -> None:
        if not skip_bad:
            raise HyperSegError(f"--unlabelled: {problem} To go on without it, use --skip-bad.")
        _log.warning("Skipped: %s", problem)

    return on_fault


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


def _dataset_looks(dataset: Dataset, pairs: Sequence[Pair], title: str) -> Iterator[_Look]:
    reading = dataset.source.reading
    for pair in shown(pairs, f"Looking at {title}", len(pairs)):
        with contextlib.suppress(HyperSegError):  # Then no copy of it can be read either.
            if os.path.isfile(file := getattr(pair, "image_name", "")):
                with contextlib.suppress(HyperSegError):  # labelme's lie inside a JSON file.
                    yield _Look.of(read_image(file, reading.bands))
                    continue
            yield _Look.of(reading(pair)[0].rgb(reading.bands))


def _looks(
    shots: Sequence[Shot], source: Path, bands: Bands, on_fault: footage.OnFault
) -> dict[Shot, _Look]:
    """Those of the shots that can be read. Each is cached until its file changes."""

    def stamp(shot: Shot) -> bytes:
        fingerprint = files_fingerprint(shot.path, detail=repr(bands))
        return hashlib.sha256(fingerprint.encode()).digest() if fingerprint else b""

    with contextlib.closing(Cache(f"{source}:unlabelled")) as cache:
        stamps = {shot: stamp(shot) for shot in shots}
        looks = {
            s: _Look.from_bytes(cache.get(repr(s), x)) if x else None for s, x in stamps.items()
        }
        missing = [shot for shot in shots if not looks[shot]]
        pictures, done = footage.read(missing, bands, on_fault), len(shots) - len(missing)
        for shot, pixels, _ in shown(
            pictures, "Looking at the unlabelled pictures", len(shots), done
        ):
            looks[shot] = look = _Look.of(pixels)
            cache.put([(ascii(repr(shot)), stamps[shot] + look.to_bytes())] if stamps[shot] else [])
    return {shot: look for shot, look in looks.items() if look}


def _warn_of_another_scale(sizes: Sequence[tuple[int, int]], usual: tuple[int, int]) -> None:
    height, width = np.median(sizes, axis=0).astype(int).tolist()
    if not 0.5 <= height * width / math.prod(usual) <= 2:
        _log.warning(
            "The unlabelled pictures are about %d×%d, and the labelled ones %d×%d. All are scaled "
            "alike, so if things look larger in one kind, resize it first.",
            *(width, height, *usual[::-1]),
        )
