"""Chooses the pictures to label: those whose patches together cover all that the footage shows."""

import dataclasses
import itertools
import logging
import numbers
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from hyperseg_jax import process, terminal
from hyperseg_jax.config.options import TeacherOptions
from hyperseg_jax.data.candidates import Candidates, find_candidates, footage_files
from hyperseg_jax.data.datasets import NoLabels, open_dataset
from hyperseg_jax.data.opened import Dataset
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.errors import HyperSegError, counted, suggest
from hyperseg_jax.files import PathLike, user_path
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.footage import OnFault, fault_handler
from hyperseg_jax.training.active_learning.descriptors import USUAL_CANDIDATES, rank_frames
from hyperseg_jax.training.active_learning.output import (
    SHEET,
    SelectedPicture,
    check_output,
    write_selection,
)
from hyperseg_jax.training.dinov2 import read_encoder

_log = logging.getLogger(__name__)
_MOST_PICTURES, _MOST_CANDIDATES = 2_000, 20_000
_CANDIDATES_EACH = 4
_WITHOUT_A_DATASET = {"skip_bad", "bands", "value_range"}


def select_pictures(
    inputs: PathLike | Iterable[PathLike],
    count: int,
    output: PathLike,
    *,
    data: PathLike | None = None,
    candidates: int | None = None,
    encoder: PathLike = TeacherOptions.encoder,
    **data_options: Any,
) -> list[SelectedPicture]:
    """Writes the pictures that are most worth labelling to `output`/images, and lists them.

    What is computed is cached, so the same call goes on after an interruption.

    Args:
        inputs: A folder, a video or a picture, or several.
        count: How many pictures to choose.
        output: A new or empty folder. It also gets a contact sheet and a CSV list.
        data: A dataset that is labelled already, to which the pictures should add.
        candidates: How many frames to compare, evenly spread. By default 500, or 4 times `count`.
        encoder: A DINOv2, as "hf:OWNER/NAME" or a folder.
        data_options: Keys of the config's `data` section, such as `skip_bad=True`.
    """
    _check_number("--count", count, 1, _MOST_PICTURES)
    if candidates is None:
        candidates = max(USUAL_CANDIDATES, _CANDIDATES_EACH * count)
    _check_number("--candidates", candidates, count, _MOST_CANDIDATES)
    sources, options = _sources(inputs), _options(data, data_options)
    target = check_output(_path("output", output), sources, options.path)
    with terminal.showing_messages():
        on_fault = fault_handler(options.skip_bad)
        files = _files(sources, target, on_fault)
        dataset = _labelled(options)
        bands = dataset.bands if dataset else Bands().overridden(options.bands, options.value_range)
        fewest = _CANDIDATES_EACH * count
        found = find_candidates(files, sources, dataset, candidates, bands, on_fault, fewest=fewest)
        if len(found.sizes) < count:
            raise _too_few(count, len(found.sizes), found)
        more = " --candidates allows more." if found.is_sample else ""
        _log.info("Comparing %s.%s%s", counted(len(found.sizes), "picture"), found.left_out, more)

        process.start_jax()
        network = read_encoder(os.fspath(encoder), "--encoder")
        ranking = rank_frames(list(found.sizes), network, dataset, bands, on_fault)
        if len(chosen := list(itertools.islice(ranking, count))) < count:
            raise _too_few(count, len(chosen), found)
        labelled = [pair.name for pair in dataset.source.pairs()] if dataset else []
        return write_selection(target, chosen, found.sizes, labelled, bands)


def _check_number(flag: str, value: Any, least: int, most: int) -> None:
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (is_whole and least <= value <= most):
        raise HyperSegError(
            f"{flag} is {value!r}, but must be a whole number from {least:,} to {most:,}."
        )


def _path(name: str, value: Any) -> Path:
    if not (isinstance(value, str | os.PathLike) and os.fspath(value)):
        given = "empty" if isinstance(value, str) else f"a {type(value).__name__}"
        raise HyperSegError(f"The {name} is {given}, but must be a path.")
    return user_path(value)


def _sources(inputs: Any) -> list[Path]:
    is_one = isinstance(inputs, str) or not isinstance(inputs, Iterable)
    if not (sources := [_path("input", item) for item in ([inputs] if is_one else inputs)]):
        raise HyperSegError("There are no inputs. Give a folder or a video.")
    for source in sources:
        if not (os.path.isdir(source) or os.path.isfile(source)):
            raise HyperSegError(f"There is no file or folder {source}. Give a folder or a video.")
    return sources


def _options(data: PathLike | None, given: Mapping[str, Any]) -> DataOptions:
    known = {field.name for field in dataclasses.fields(DataOptions)} - {"path"}
    for key in given:
        if key not in known:
            names = [*known, "data", "candidates", "encoder"]
            raise HyperSegError(f"select_pictures takes no '{key}'. {suggest(key, names)}")
        if data is None and key not in _WITHOUT_A_DATASET:
            flag = key.replace("_", "-")
            raise HyperSegError(f"--{flag} describes a dataset. Add --data, or leave it out.")
    return DataOptions("" if data is None else str(_path("dataset", data)), **given)


def _files(sources: Sequence[Path], output: Path, on_fault: OnFault) -> list[Path]:
    files: dict[Path, None] = {}
    for source in sources:
        found = [path for path in footage_files(source, output, on_fault) if path.name != SHEET]
        if not found:
            raise HyperSegError(f"{source} holds no pictures or videos. Check the path.")
        files |= dict.fromkeys(found)
    return list(files)


def _labelled(options: DataOptions) -> Dataset | None:
    """Only its pictures are used, so a faulty or missing mask is no obstacle."""
    if not options.path:
        return None
    try:
        dataset = open_dataset(options)
    except NoLabels as error:
        raise HyperSegError(
            f"--data: {options.path} has no labels yet. Label its pictures first, or leave out "
            "--data and raise --count."
        ) from error
    pictures = counted(len(dataset.split(options.train_split)), "training picture")
    _log.info("Adding to the %s of %s.", pictures, options.path)
    return dataset


def _too_few(count: int, usable: int, found: Candidates) -> HyperSegError:
    ways = [f"use --count={usable}"] if usable else []
    ways += ["raise --candidates"] if found.is_sample else []
    fix = ", or ".join([*ways, "give other pictures too"]).capitalize()
    return HyperSegError(
        f"--count is {count:,}, but there {'is' if usable == 1 else 'are'} "
        f"{counted(usable, 'picture')} to choose from.{found.left_out} {fix}."
    )
