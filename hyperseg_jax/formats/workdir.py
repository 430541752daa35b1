"""The layout of a training run's work directory, and which of its steps is the model."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hyperseg_jax.data.options import FIRST_READING
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import RUN_MARKER

MARKER = RUN_MARKER
CHECKPOINTS = "checkpoints"
CONFIG = "config.json"
METRICS = "metrics.csv"
CURVES = "curves.png"
REPORT = "report.html"
SAMPLES = "samples"
TENSORBOARD = "tensorboard"
UNLIKE_PAPER = "not-the-papers-data.txt"  # Says how the data differs, for `compare` to repeat.
TAUGHT = "model-labelled"
CONTENTS = (CHECKPOINTS, CONFIG, METRICS, CURVES, SAMPLES, TENSORBOARD, TAUGHT)
_PATH_KEYS = (
    "data.path",
    "data.sbd_path",
    "data.tfds_dir",
    "data.classes",
    "teacher.unlabelled",
    "teacher.encoder",
)


def saved_steps(workdir: Path) -> list[int]:
    """The steps that have a finished checkpoint, in order. Orbax names it once it is whole."""
    folders = (workdir / CHECKPOINTS).glob("*")
    return sorted(int(path.name) for path in folders if path.name.isdecimal() and path.is_dir())


def checkpoint_path(workdir: Path, step: int) -> Path:
    """The folder of one step's checkpoint."""
    return workdir / CHECKPOINTS / str(step)


def find_checkpoint(workdir: Path, which: str | int) -> Path:
    """The checkpoint that "best", "last" or a step names. Before any evaluation, best is last."""
    from hyperseg_jax.formats.orbax_model import read_json

    steps = saved_steps(workdir)
    if not steps:
        raise HyperSegError(f"{workdir} has no checkpoint yet. Let its training run further.")
    step = str(which)
    if which in ("best", "last"):
        step = str(steps[-1])
    if which == "best":
        progress = read_json(checkpoint_path(workdir, steps[-1]), "progress")
        step = str(progress["best_step"]) if progress["best_miou"] >= 0 else step
    if step not in map(str, steps):
        raise HyperSegError(
            f"{workdir} has no checkpoint '{step}'. Set --checkpoint to best, last or one of "
            f"{', '.join(map(str, steps))}."
        )
    return checkpoint_path(workdir, int(step))


def located(config: dict[str, Any], started_in: str) -> dict[str, Any]:
    """A run's dotted config, with the paths that were relative to `started_in` usable from here."""
    if started_in in ("", os.getcwd()):
        return config
    given = {key: config[key] for key in _PATH_KEYS if config.get(key) not in (None, "", "scenes")}
    places = {key: os.path.join(started_in, path) for key, path in given.items()}
    return config | {key: path for key, path in places.items() if os.path.exists(path)}


def data_options(model: Path) -> dict[str, Any]:
    """The `data` section of the run that `model` is, or is a checkpoint of. Otherwise nothing."""
    from hyperseg_jax.formats.orbax_model import read_json

    if steps := saved_steps(model):
        model = checkpoint_path(model, steps[-1])
    if not (model / "progress").is_dir():
        return {}
    progress = read_json(model, "progress")
    config = located(progress["config"], progress.get("started_in", ""))
    stored = {key[5:]: value for key, value in config.items() if key.startswith("data.")}
    return {"reading_version": FIRST_READING} | stored


def hold_out_options(workdir: Path, data: str = "") -> dict[str, Any]:
    """The run's `data` keys that decide which pairs were held out, or nothing if it is no run.

    If `data` is the run's own folder, they include those that decide which pairs there are.
    """
    stored, keys = data_options(workdir), ["val_fraction"]
    places = {os.path.realpath(os.path.expanduser(path)) for path in (data, stored.get("path", ""))}
    if data and len(places) == 1:
        keys += ["reading_version", "empty_masks", "sparse"]
    return {key: value for key, value in stored.items() if key in keys}


def step_of(model: Path, checkpoint: str | int = "best") -> tuple[int | None, str]:
    """The step that `model` and `checkpoint` name, and a sentence on it. An export has neither."""
    from hyperseg_jax.formats.orbax_model import read_json

    if (model / "progress").is_dir():
        return read_json(model, "progress")["step"], ""
    if not (steps := saved_steps(model)):
        return None, ""
    step = int(find_checkpoint(model, checkpoint).name)
    if checkpoint != "best":
        return step, ""
    return step, why_best(read_json(checkpoint_path(model, steps[-1]), "progress"))


def why_best(progress: Mapping[str, Any]) -> str:
    """Names the best step of a run's stored progress, with its score and the reason."""
    scores = {int(row["step"]): 100 * row["miou"] for row in progress["history"] if "miou" in row}
    if not scores:
        return f"step {progress['step']}, the last. None has been validated yet."
    best, last, peak = progress["best_step"], max(scores), progress.get("peak")
    text = f"step {best}, with a validation mIoU of {100 * progress['best_miou']:.2f}"
    if best != last:
        reason = "Its lead is beyond noise" if peak else "That is the highest"
        return (
            f"{text}. {reason}: step {last} has {scores[last]:.2f}, and --checkpoint=last takes "
            "the last."
        )
    text += ". It is the last" + (" that was validated" if last < progress["step"] else "")
    if peak and peak["step"] != best:
        lead = f"{100 * peak['miou']:.2f}"
        return f"{text}; step {peak['step']} has {lead}, but that lead is within noise."
    return f"{text}, and no step scores higher."
