"""Decides whether a command may continue the run that a work directory holds."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from hyperseg_jax.config.defaults import base_config
from hyperseg_jax.config.loading import dotted, set_values
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.formats import workdir
from hyperseg_jax.training.progress import Progress

_log = logging.getLogger(__name__)
_LOCK = ".lock"

# Keys that do not change what is learned. The data may move; its classes and names are compared.
FREE_KEYS = frozenset(
    {"train.checkpoint_every", "train.eval_every", "train.log_every", "train.workers"}
    | {"train.remat", "train.pretrained", "train.init", "eval.batch_size"}
    | {"data.path", "data.sbd_path", "data.tfds_dir", "data.skip_bad"}
)


@contextlib.contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Makes the work directory, and holds it against a second run. A killed run lets go of it."""
    ours = (workdir.CHECKPOINTS, workdir.CONFIG, workdir.METRICS, workdir.CURVES, workdir.SAMPLES)
    taken = [name for name in (*ours, workdir.TENSORBOARD) if (folder / name).exists()]
    marker = folder / workdir.MARKER
    if taken and not marker.exists() and not workdir.saved_steps(folder):
        raise HyperSegError(
            f"{folder} is not a work directory, and training would overwrite its {taken[0]}. "
            "Choose a new --workdir."
        )
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / _LOCK)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise HyperSegError(
            f"Another run is using {folder}: it holds {lock.lock_file}. "
            "Stop it, or choose another --workdir."
        ) from None
    try:
        marker.touch()
        yield
    finally:
        lock.release()


def stored_config(progress: Progress) -> dict[str, Any]:
    """The run's dotted config. Keys that were added since it began have their defaults."""
    config = base_config()
    set_values(config, progress.config)
    return dotted(config.to_dict())


def check_resume(
    progress: Progress, fresh: Progress, *, extend: bool, folder: Path | None = None
) -> None:
    """Names what has changed since the checkpoint, and refuses what would corrupt the run.

    `fresh` is what this command would start a new run with.
    """
    old, config = stored_config(progress), fresh.config
    changed = {
        key: f"{key}: {old[key]!r} -> {new!r}" for key, new in config.items() if new != old[key]
    }
    longer = config["train.steps"] > old["train.steps"]
    allowed = FREE_KEYS | {"train.steps"} if extend and longer else FREE_KEYS
    refused = [text for key, text in changed.items() if key not in allowed]
    if fresh.train_images != progress.train_images:
        refused.append(f"training pairs: {progress.train_images} -> {fresh.train_images}")
    elif progress.train_names not in (0, fresh.train_names):
        refused.append("training pairs: as many as before, but with other names")
    if refused:
        refused += [changed["data.path"]] if "data.path" in changed else []
        title = f"{folder or 'The work directory'} holds a run with other settings:"
        more = " To train for longer, add --extend." if longer and not extend else ""
        raise HyperSegError(
            "\n  ".join([title, *refused])
            + "\nRestore them, or choose a new --workdir; --init=OLD_WORKDIR keeps the weights."
            + more
        )
    if changed:
        _log.info("Changed since the checkpoint: %s", "; ".join(changed.values()))
