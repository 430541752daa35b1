"""Chooses the unlabelled pictures that the teacher labels, and those to label after it."""

import logging
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from hyperseg_jax.data.candidates import find_candidates, footage_files
from hyperseg_jax.data.opened import Dataset
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media import footage
from hyperseg_jax.media.footage import FrameSource, OnFault, evenly
from hyperseg_jax.training.active_learning.descriptors import USUAL_CANDIDATES, rank_frames
from hyperseg_jax.training.dinov2 import Encoder

_log = logging.getLogger(__name__)
_CANDIDATES = 4  # For each picture that is wanted, since many may be dropped.


def select_frames(
    source: Path, dataset: Dataset, workdir: Path, most: int, usual_size: tuple[int, int]
) -> list[FrameSource]:
    """Up to `most` frames of `source`, evenly spread over those that are new to the dataset.

    A sparse dataset needs none, since its own pictures are left to fill.
    """
    on_fault, sparse = fault_handler(dataset.options.skip_bad), dataset.options.sparse
    files = (footage_files if sparse and source.is_dir() else find_files)(source, workdir, on_fault)
    found = find_candidates(files, [source], dataset, _CANDIDATES * most, dataset.bands, on_fault)
    if not found.sizes and sparse:
        _log.info("%s holds no new picture.%s", source, found.left_out)
        return []
    if not found.sizes:
        raise HyperSegError(
            f"--unlabelled: nothing in {source} is left to pseudo-label.{found.left_out} "
            "Give other pictures, or train without --unlabelled."
        )
    picked = evenly(list(found.sizes), most)
    more = " teacher.pictures allows more." if len(picked) < len(found.sizes) else ""
    _log.info(
        "Compared %s unlabelled pictures, and will pseudo-label %s.%s%s",
        *(f"{found.compared:,}", f"{len(picked):,}", found.left_out, more),
    )
    _warn_of_another_scale([found.sizes[frame] for frame in picked], usual_size)
    return picked


def labelling_order(
    frames: Sequence[FrameSource], encoder: Encoder, dataset: Dataset
) -> Iterator[FrameSource]:
    """The frames that `select` would choose, best first. Of very many, only a sample is ranked."""
    on_fault = fault_handler(dataset.options.skip_bad)
    return rank_frames(evenly(frames, USUAL_CANDIDATES), encoder, dataset, dataset.bands, on_fault)


def fault_handler(skip_bad: bool) -> OnFault:
    """`footage.fault_handler`, whose errors name the flag."""
    return footage.fault_handler(skip_bad, "--unlabelled: ")


def find_files(source: Path, workdir: Path, on_fault: OnFault) -> list[Path]:
    """`footage_files`, of which there must be some."""
    if not os.path.exists(source):
        raise HyperSegError(f"--unlabelled: there is no {source}. Give a folder or a video.")
    if not (files := footage_files(source, workdir, on_fault)):
        raise HyperSegError(f"--unlabelled: {source} holds no pictures or videos. Check the path.")
    return files


def _warn_of_another_scale(sizes: Sequence[tuple[int, int]], usual: tuple[int, int]) -> None:
    height, width = np.median(sizes, axis=0).astype(int).tolist()
    if not 0.5 <= height * width / math.prod(usual) <= 2:
        _log.warning(
            "The unlabelled pictures are about %d×%d, and the labelled ones %d×%d. All are scaled "
            "alike, so if things look larger in one kind, resize it first.",
            *(width, height, *usual[::-1]),
        )
