"""Reads what runs have recorded, and groups those that differ only in their seed.

It reads only the JSON items of each run's last checkpoint, so it needs neither Flax nor Orbax.
"""

import dataclasses
import json
import math
import os
import statistics
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.formats import workdir
from hyperseg_jax.formats.workdir import UNLIKE_PAPER

# These change how fast a run goes, what it logs, or where it finds files, but not what it learns.
_NO_EFFECT = frozenset(
    {"train.checkpoint_every", "train.eval_every", "train.log_every", "train.workers"}
    | {"train.cache_gb", "train.remat", "eval.batch_size", "data.sbd_path", "data.tfds_dir"}
)
_FOLDER_KEYS = ("data.path", "data.classes", "teacher.unlabelled")
# Stands among the keys for the number and the names of a run's pictures.
PICTURES = "pictures"


@dataclasses.dataclass(frozen=True)
class FinishedRun:
    """A run that has been scored at its last step.

    Attributes:
        folder: Its work directory.
        config: Its dotted config, with the values that were chosen from the data.
        from_python: What `train` was given in Python, under keys such as "python.loss".
        pictures: How many pictures it trained on.
        digests: Of the names of those pictures and of the whole dataset's. 0 if not known.
        scores: The validation mIoU, from 0 to 1, of the "last" and of the "best" step.
        unlike_paper: How its data differs from the paper's, if it has one of the paper's recipes.
    """

    folder: Path
    config: dict[str, Any]
    from_python: dict[str, str]
    pictures: int
    digests: tuple[int, int]
    scores: dict[str, float]
    unlike_paper: str


@dataclasses.dataclass(frozen=True)
class SeedGroup:
    """Runs that differ only in their seed, with their `values` of the keys that tell groups apart.

    `std` is the sample standard deviation (divided by n - 1), and None for a single run.
    """

    values: dict[str, Any]
    runs: list[FinishedRun]
    mean: float
    std: float | None


@dataclasses.dataclass(frozen=True)
class RunHistory:
    """What a report says of a run, finished or not.

    Attributes:
        config: Its dotted config, with paths that can be used from here.
        rows: One for each logged step.
        step: The updates that it has made.
        class_pictures: How many training pictures have each class. Earlier releases left it out.
        from_python: Whether it was given data, a loss or an optimiser, which no command can repeat.
    """

    config: dict[str, Any]
    rows: list[dict[str, float]]
    step: int
    class_pictures: Sequence[int] = ()
    from_python: bool = False

    def curve(self, key: str) -> list[tuple[int, float]]:
        """The steps at which `key` was logged, with its values."""
        rows = (row for row in self.rows if math.isfinite(row.get(key, math.nan)))
        return [(int(row["step"]), row[key]) for row in rows]


def read_history(folder: Path) -> RunHistory | None:
    """Of the run in a work directory. None if it is another kind of model."""
    if not (steps := workdir.saved_steps(folder)):
        return None
    progress = _read_item(workdir.checkpoint_path(folder, steps[-1]), "progress")
    config = workdir.located(progress["config"], progress.get("started_in", ""))
    pictures, from_python = progress.get("class_pictures", ()), progress.get("from_python")
    return RunHistory(config, progress["history"], progress["step"], pictures, bool(from_python))


def read_run(folder: Path) -> FinishedRun:
    """The run in a work directory. The error says why it has no final score."""
    if not (steps := workdir.saved_steps(folder)):
        is_run = (folder / workdir.MARKER).exists()
        raise HyperSegError("It has no checkpoint yet." if is_run else "It is no work directory.")
    checkpoint = workdir.checkpoint_path(folder, steps[-1])
    progress, card = _read_item(checkpoint, "progress"), _read_item(checkpoint, "card")
    remark = folder / UNLIKE_PAPER
    try:
        return FinishedRun(
            folder,
            _comparable_config(progress),
            {f"python.{key}": text for key, text in progress.get("from_python", {}).items()},
            progress["train_images"],
            (progress.get("train_names", 0), card.get("data_names", 0)),
            {"last": _last_score(progress), "best": progress["best_miou"]},
            remark.read_text("utf-8", "replace").strip() if remark.is_file() else "",
        )
    except (LookupError, TypeError, AttributeError) as error:
        raise HyperSegError(f"The progress in {checkpoint} is damaged ({error!r}).") from error


def _read_item(checkpoint: Path, item: str) -> dict[str, Any]:
    """`orbax_model.read_json`, which is slow to import, is asked only if the usual file fails."""
    try:
        return dict(json.loads((checkpoint / item / "metadata").read_bytes()))
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError):
        from hyperseg_jax.formats.orbax_model import read_json

        return read_json(checkpoint, item)


def _last_score(progress: dict[str, Any]) -> float:
    step, steps = progress["step"], progress["config"]["train.steps"]
    if step < steps:
        raise HyperSegError(f"It is unfinished, at step {step:,} of {steps:,}.")
    scores = {row["step"]: row["miou"] for row in progress["history"] if "miou" in row}
    if not math.isfinite(scores.get(step, math.nan)):
        raise HyperSegError("Its last step has no score yet. Resume it with train --workdir.")
    return float(scores[step])


def _comparable_config(progress: dict[str, Any]) -> dict[str, Any]:
    """Lists become tuples, and a folder has one spelling, wherever the run was started."""
    config = workdir.located(progress["config"], progress.get("started_in", ""))
    config = {k: tuple(value) if isinstance(value, list) else value for k, value in config.items()}
    for key in _FOLDER_KEYS:
        if config.get(key, "scenes") != "scenes" and os.path.exists(config[key]):
            path, here = Path(config[key]).resolve(), Path.cwd().resolve()
            config[key] = str(path.relative_to(here) if path.is_relative_to(here) else path)
    return config


def group_by_settings(
    runs: Sequence[FinishedRun], checkpoint: str = "last", ignored: Collection[str] = ()
) -> list[SeedGroup]:
    """The groups, ordered by their values. A key that a run lacks has the value None.

    If runs with equal settings share a seed, something that is not recorded may tell them apart,
    such as the code. Each of them is then a group of its own.
    """
    settings = [run.config | run.from_python | {PICTURES: _pictures(run, runs)} for run in runs]
    keys = sorted({key for each in settings for key in each} - {"seed", *_NO_EFFECT, *ignored})
    keys = [key for key in keys if len({each.get(key) for each in settings}) > 1]
    alike: dict[tuple[Any, ...], list[FinishedRun]] = {}
    for run, each in zip(runs, settings, strict=True):
        alike.setdefault(tuple(each.get(key) for key in keys), []).append(run)
    groups = []
    for values in sorted(alike, key=lambda row: [(type(each).__name__, each) for each in row]):
        members = sorted(alike[values], key=lambda run: run.config["seed"])
        repeats = len({run.config["seed"] for run in members}) < len(members)
        for part in [[run] for run in members] if repeats else [members]:
            scores = [run.scores[checkpoint] for run in part]
            std = statistics.stdev(scores) if len(scores) > 1 else None
            named = dict(zip(keys, values, strict=True))
            groups.append(SeedGroup(named, part, statistics.fmean(scores), std))
    return groups


def _pictures(run: FinishedRun, runs: Sequence[FinishedRun]) -> str:
    """The count, and a digest where other runs have as many pictures with other names."""
    peers = [other.digests for other in runs if other.pictures == run.pictures]
    marks = [
        f" #{digest:08x}"
        for index, digest in enumerate(run.digests)
        if len({each[index] for each in peers} - {0}) > 1
    ]
    return f"{run.pictures}{''.join(marks)}"
