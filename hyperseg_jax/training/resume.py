"""Locks a work directory, and decides whether and with which settings its run goes on."""

import contextlib
import dataclasses
import hashlib
import itertools
import logging
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from hyperseg_jax.config.auto import OPEN
from hyperseg_jax.config.defaults import BEFORE_THE_KEY, base_config
from hyperseg_jax.config.loader import dotted, set_values
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.formats import workdir
from hyperseg_jax.training.checkpoints import Progress

_log = logging.getLogger(__name__)
# Keys that do not change what is learned. The data may move; its classes and names are compared.
FREE_KEYS = frozenset(
    {"train.checkpoint_every", "train.eval_every", "train.log_every", "train.workers"}
    | {"train.cache_gb", "train.remat", "train.pretrained", "train.init", "eval.batch_size"}
    | {"data.path", "data.sbd_path", "data.tfds_dir", "data.skip_bad", "data.classes"}
)
# Each value that a preset had before `augment.rare` existed, and what stands there today. The
# origin of such a run may not show that its config is the same one.
_PRESET_CHANGES: dict[str, list[tuple[Any, Any]]] = {
    "train.backbone_rate": [(0.5, 1.0)],
    "train.warmup_steps": [(30, 0), (30, 20), (0, 20)],
    "train.beta1": [(0.9, 0.5), (0.5, 0.9)],
    "train.beta2": [(0.999, 0.95)],
    "train.dice": [(1.0, 0.0)],
    "train.dropout": [(True, False)],
}
_LOCK = ".lock"


@dataclasses.dataclass(frozen=True, eq=False)
class PythonArguments:
    """What only a caller in Python can give a run. See `hyperseg_jax.train`."""

    data: Any = None
    val_data: Any = None
    class_names: Sequence[str] | None = None
    loss: Callable[..., Any] | None = None
    tx: Any = None
    on_log: Callable[[dict[str, float]], Any] | None = None
    init: Any = None  # A model in memory. `train.init` names any other.

    def recorded(self) -> dict[str, str]:
        """Those that a resumed run needs again, as `Progress.from_python` before any tracing."""
        given = {key: getattr(self, key) for key in ("data", "val_data", "loss", "tx")}
        return {
            key: os.fspath(value) if isinstance(value, str | os.PathLike) else "in memory"
            for key, value in given.items()
            if value is not None
        }


@dataclasses.dataclass(frozen=True)
class RunRequest:
    """What a command says about a run, besides its config.

    Attributes:
        origin: Tells the config from every other: see `config_origin`. None: no config was named.
        explicit: The keys that the command set itself.
        extend: Allow a larger `train.steps`.
        python: What `hyperseg_jax.train` was given.
    """

    origin: str | None = "python"
    explicit: frozenset[str] = frozenset()
    extend: bool = False
    python: PythonArguments = PythonArguments()


def stored_config(progress: Progress) -> dict[str, Any]:
    """The run's dotted config, with the keys that were added since it began."""
    config = base_config()
    set_values(config, BEFORE_THE_KEY | workdir.located(progress.config, progress.started_in))
    return dotted(config.to_dict())


def resumed_config(
    values: dict[str, Any], progress: Progress, request: RunRequest
) -> dict[str, Any]:
    """The dotted config `values`, with the stored value wherever the user has chosen no other.

    If the config is the one that the run began with, what differs in it is a changed default.
    Any other config is taken at its word, for `check_resume` to judge.
    """
    old, is_early = stored_config(progress), "augment.rare" not in progress.config
    is_same = request.origin in (None, progress.origin) and request.origin != "python"

    def stays(key: str) -> bool:
        if values[key] == OPEN.get(key) or (old["train.init"] and key.startswith("model.")):
            return True
        if key in request.explicit:
            return False
        if key not in progress.config:  # The run is older than the key.
            return True
        if request.extend and request.origin and key == "train.steps":
            return values[key] < old[key] and is_same
        return is_same or (is_early and (old[key], values[key]) in _PRESET_CHANGES.get(key, []))

    kept = {key: old[key] for key in values if values[key] != old[key] and stays(key)}
    if request.origin and kept.keys() - {"model.num_classes"}:
        _log.info("Kept from the run's start: %s", ", ".join(f"{k}={v}" for k, v in kept.items()))
    return values | kept


def check_python_arguments(progress: Progress, given: PythonArguments, folder: Path | None) -> None:
    """A run with its own loss, optimiser or data goes on with those alone, and no other does."""
    before, now = progress.from_python.keys(), given.recorded().keys()
    place = folder or "The work directory"
    afresh = "For a new run, choose another work directory, and keep the weights with init."
    if missing := " and ".join(f"{key}=" for key in before if key not in now):
        raise HyperSegError(
            f"{place} holds a run that was given its own {missing} in Python. To resume it, call "
            f"hyperseg_jax.train with the same {missing} again. {afresh}"
        )
    if added := " and ".join(f"{key}=" for key in now if key not in before):
        raise HyperSegError(
            f"{place} holds a run that began without {added}. To resume it, leave that out. "
            + afresh
        )


def fingerprint(program: Any) -> str:
    """A digest of a jaxpr's operations, wiring and constants, which no name or address enters."""
    digest = hashlib.sha256()

    def add(part: Any) -> None:
        if isinstance(part, tuple | list):
            for item in part:
                add(item)
        elif hasattr(part, "eqns"):
            add(getattr(part, "consts", ()))
            jaxpr = getattr(part, "jaxpr", part)
            made = [*jaxpr.constvars, *jaxpr.invars, *(x for s in jaxpr.eqns for x in s.outvars)]
            numbers = {id(variable): number for number, variable in enumerate(made)}
            for step in jaxpr.eqns:
                digest.update(step.primitive.name.encode())
                add([getattr(x, "val", numbers.get(id(x))) for x in step.invars])
                add([step.params[key] for key in sorted(step.params)])
            add([getattr(x, "val", numbers.get(id(x))) for x in jaxpr.outvars])
        elif np.isscalar(part) or hasattr(part, "__array__"):
            with contextlib.suppress(TypeError):  # A random key is no NumPy array.
                digest.update(b"" if isinstance(part, str) else np.asarray(part).tobytes())

    add(program)
    return digest.hexdigest()[:8]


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
    if fresh.traced_with == progress.traced_with:
        # A longer run's schedule is another function.
        for key in ("loss",) if extend and longer else ("loss", "tx"):
            before, now = (each.from_python.get(key, "") for each in (progress, fresh))
            if before.rpartition("#")[2] != now.rpartition("#")[2]:
                refused.append(f"{key}: it does not compute what the run's own did")
    if fresh.train_images != progress.train_images:
        refused.append(f"training pairs: {progress.train_images} -> {fresh.train_images}")
    elif progress.train_names not in (0, fresh.train_names):
        refused.append("training pairs: as many as before, but with other names")
    if refused:
        refused += [changed["data.path"]] if "data.path" in changed else []
        title = f"{folder or 'The work directory'} holds a run with other settings:"
        more = " To train for longer, add --extend." if longer and not extend else ""
        way = "repeat the call that began it" if progress.from_python else "give only --workdir"
        raise HyperSegError(
            "\n  ".join([title, *refused])
            + f"\nTo resume it as it was, {way}. For a new run, choose a new "
            "--workdir; --init=OLD_WORKDIR keeps the weights." + more
        )
    if changed:
        _log.info("Changed since the checkpoint: %s", "; ".join(changed.values()))


@contextlib.contextmanager
def lock_workdir(folder: Path) -> Iterator[None]:
    """Holds `folder` against a second run. A killed run lets go of it."""
    is_new = not (folder / workdir.MARKER).exists() and not workdir.saved_steps(folder)
    if is_new and (taken := [name for name in workdir.CONTENTS if (folder / name).exists()]):
        raise HyperSegError(
            f"{folder} is not a work directory, and training would overwrite its {taken[0]}. "
            "Choose a new --workdir."
        )
    missing = list(itertools.takewhile(lambda p: not os.path.lexists(p), (folder, *folder.parents)))
    folder.mkdir(parents=True, exist_ok=True)
    lock = _acquire(folder)
    try:
        (folder / workdir.MARKER).touch()
        yield
    except BaseException:
        if is_new and not _has_results(folder):
            _clear(folder, lock, missing)
        raise
    finally:
        lock.release()


def _acquire(folder: Path) -> filelock.BaseFileLock:
    lock = filelock.FileLock(folder / _LOCK)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise HyperSegError(
            f"Another run is using {folder}: it holds {lock.lock_file}. "
            "Stop it, or choose another --workdir."
        ) from None
    return lock


def _has_results(folder: Path) -> bool:
    metrics = folder / workdir.METRICS
    return bool(workdir.saved_steps(folder)) or (
        metrics.exists() and len(metrics.read_bytes().splitlines()) > 1
    )


def _clear(folder: Path, lock: filelock.BaseFileLock, made: list[Path]) -> None:
    """Removes only what the run has put there, and the folders it `made`, if they are empty."""
    with contextlib.suppress(OSError):
        for path in (folder / name for name in (*workdir.CONTENTS, workdir.MARKER)):
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
        lock.release()
        (folder / _LOCK).unlink(missing_ok=True)
    for path in made:
        with contextlib.suppress(OSError):
            path.rmdir()
