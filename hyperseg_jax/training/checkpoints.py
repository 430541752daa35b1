"""Saves and restores a run: its state and its progress.

It keeps the last two checkpoints, and those that each may choose as the best.
"""

import contextlib
import copy
import dataclasses
import logging
import math
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from hyperseg_jax.card import ModelCard
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.evaluation.metrics import leads_clearly
from hyperseg_jax.files import plain_path, write_json
from hyperseg_jax.formats import orbax_model, workdir
from hyperseg_jax.training import devices
from hyperseg_jax.training.step import State

_log = logging.getLogger(__name__)
# Of what a checkpoint holds beside its model, whose card has a version of its own. Version 1 had
# no number, and of the optimiser only Adam's "moments". Its counters are the progress's step.
FORMAT_VERSION = 2


@dataclasses.dataclass
class Progress:
    """The logs are written from `history`, so after a resume no row is missing or repeated.

    Attributes:
        config: The run's config, under dotted keys, with nothing left open.
        train_images: How many pairs it trains on.
        train_names: The CRC-32 of their names, or 0 if it is not known.
        step: The updates that have been made.
        best_step: The last evaluated step, unless the peak leads it beyond noise. At first 0.
        best_miou: Its mIoU, or -1 before any evaluation.
        history: One row for each step that was logged.
        loss_sum: Of the steps since the last row.
        seconds: The time that those steps took.
        unevaluated: A stop request cut this step's evaluation short.
        origin: Which config the run was started with, or "" if that is not known.
        started_in: The folder that the config's relative paths start from, likewise.
        peak: The "step" with the highest "miou" so far, and that score's bootstrap "draws".
        keeps_classes: The data is read as the classes of the model that the run started from.
        from_python: What `train` was given beside the config, by its argument's name. A loss and
            an optimiser have a fingerprint of their arithmetic.
        traced_with: The libraries and shapes under which those fingerprints hold.
        without_loss: How many steps since the last row were skipped with no finite loss.
        class_pictures: How many of the training pictures have each class, if that is known.
    """

    config: dict[str, Any]
    train_images: int
    train_names: int = 0
    step: int = 0
    best_step: int = 0
    best_miou: float = -1.0
    history: list[dict[str, float]] = dataclasses.field(default_factory=list)
    loss_sum: float = 0.0
    seconds: float = 0.0
    unevaluated: bool = False
    origin: str = ""
    started_in: str = ""
    peak: dict[str, Any] | None = None
    keeps_classes: bool = False
    from_python: dict[str, str] = dataclasses.field(default_factory=dict)
    traced_with: str = ""
    without_loss: int = 0
    class_pictures: list[int] = dataclasses.field(default_factory=list)

    @property
    def kept_steps(self) -> set[int]:
        """The steps whose checkpoints are needed now, or may yet become the best."""
        best = self.best_step if self.best_miou >= 0 else self.step
        return {self.step, best, self.peak["step"] if self.peak else best}

    def add_step(self, loss: float, seconds: float) -> None:
        """Counts a finished step."""
        self.step += 1
        if math.isfinite(loss):
            self.loss_sum += loss
        else:
            self.without_loss += 1
        self.seconds += seconds

    def add_row(self, learning_rate: float | None) -> None:
        """Closes the row of the current step. A user's optimiser may not tell its rate."""
        steps = self.step - int(self.history[-1]["step"] if self.history else 0)
        speed = steps * self.config["train.batch_size"] / max(self.seconds, 1e-9)
        loss = self.loss_sum / scored if (scored := steps - self.without_loss) else None
        row = {"step": self.step, "loss": loss, "images_per_second": speed}
        row |= {"learning_rate": learning_rate}
        self.history.append({key: x for key, x in row.items() if x is not None})
        self.loss_sum, self.seconds, self.without_loss = 0.0, 0.0, 0

    def add_scores(self, miou: float, pixel_accuracy: float, draws: Sequence[float] = ()) -> None:
        """Adds an evaluation to the row of the current step, and chooses the best step."""
        if not self.history:  # The model that fine-tuning starts from.
            self.history.append({"step": self.step})
        self.history[-1] |= {"miou": miou, "pixel_accuracy": pixel_accuracy}
        # A run of an earlier release has no peak, and its best step is the highest.
        peak = self.peak or {"step": self.best_step, "miou": self.best_miou, "draws": []}
        now: dict[str, Any] = {"step": self.step, "miou": miou, "draws": list(draws)}
        best = peak if leads_clearly(peak["miou"] - miou, peak["draws"], draws) else now
        self.peak = now if miou >= peak["miou"] else peak
        self.best_step, self.best_miou = best["step"], best["miou"]


@dataclasses.dataclass
class Restored:
    card: ModelCard
    state: State
    progress: Progress


def usable_variables(state: State) -> Any:
    """The weights to evaluate and to ship: the averaged ones, if there are any."""
    return state.get("average", state["variables"])


def restore_newest(folder: Path, *, set_aside: bool) -> Restored | None:
    """The newest checkpoint that is whole. With `set_aside`, damaged ones get out of the way."""
    damaged: list[tuple[Path, HyperSegError]] = []
    for step in reversed(workdir.saved_steps(folder)):
        path = workdir.checkpoint_path(folder, step)
        try:
            restored = _restore(path)
        except orbax_model.DamagedError as error:
            damaged.append((path, error))
            continue
        for path, _ in damaged if set_aside else ():
            names = (path.with_name(f"damaged-{path.name}-{n}") for n in range(1, 10_000))
            target = path.rename(next(name for name in names if not name.exists()))
            _log.warning("%s is damaged, and is now %s. Using step %d.", path, target.name, step)
        return restored
    if damaged:
        raise HyperSegError(f"{damaged[0][1]} To start afresh, choose a new --workdir.")
    return None


def _restore(path: Path) -> Restored:
    progress = orbax_model.read_json(path, "progress")
    if (version := progress.pop("format_version", 1)) > FORMAT_VERSION:
        raise HyperSegError(
            f"The checkpoint {path} has format version {version}, and this release resumes up to "
            f"{FORMAT_VERSION}. Upgrade hyperseg-jax."
        )
    card, variables = orbax_model.read_model(path)
    has_state = "training" in orbax_model.read_json(path, "card").get("checksums", ["training"])
    state = orbax_model.read_tree(path, "training") if has_state else {}
    state["average" if "variables" in state else "variables"] = variables
    return Restored(card, state, Progress(**progress))


def remove_unfinished(folder: Path) -> None:
    """Deletes what a killed save left behind."""
    for path in (folder / workdir.CHECKPOINTS).glob("*.orbax-checkpoint-tmp*"):
        shutil.rmtree(path)


class _Keep:
    """An Orbax preservation policy that keeps the steps it is told to."""

    steps: frozenset[int] = frozenset()

    def should_preserve(self, checkpoints: Sequence[Any], *, context: Any) -> list[bool]:
        return [info.step in self.steps for info in checkpoints]


class Checkpointer:
    """Writes checkpoints. Every process of a run must make the same calls.

    Orbax renames a checkpoint into place once it is whole, and only then deletes older ones. One
    process saves in the background, and several save in the foreground.
    """

    def __init__(self, folder: Path, card: ModelCard, progress: Progress) -> None:
        self._folder, self._card, self._keep = folder, card, _Keep()
        self._previous = progress.kept_steps
        orbax_model.quieten_orbax()
        # Among several processes, a background save that fails shows only after a long time-out.
        options = ocp.CheckpointManagerOptions(
            preservation_policy=self._keep, enable_async_checkpointing=jax.process_count() == 1
        )
        self._link = contextlib.ExitStack()
        with self._worded():
            (folder / workdir.CHECKPOINTS).mkdir(exist_ok=True)
            path = self._link.enter_context(plain_path(folder / workdir.CHECKPOINTS))
            self._manager = ocp.CheckpointManager(path, options=options)

    def save(self, state: State, progress: Progress) -> None:
        """Starts saving a state of NumPy arrays, unless it has stopped being finite."""
        if progress.step in self._manager.all_steps():
            return
        # A scalar of an optimiser, such as the best loss so far, may well be infinite.
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state) if np.ndim(leaf)):
            raise diverged("The weights are", progress.step, self._folder)
        rest = {key: tree for key, tree in state.items() if tree is not usable_variables(state)}
        trees = {"variables": usable_variables(state)} | ({"training": rest} if rest else {})
        items = orbax_model.model_items(self._card, trees)
        items["progress"] = ocp.args.JsonSave(
            copy.deepcopy(vars(progress)) | {"format_version": FORMAT_VERSION}
        )
        self._keep.steps = frozenset(self._previous | progress.kept_steps)
        self._previous = progress.kept_steps
        with self._worded():
            self._manager.save(progress.step, args=ocp.args.Composite(**items), force=True)

    def amend(self, progress: Progress) -> None:
        """Replaces the progress in the checkpoint that the run resumed from."""
        self._previous = progress.kept_steps
        if devices.is_leader():
            path = workdir.checkpoint_path(self._folder, progress.step)
            stored = orbax_model.read_json(path, "progress")
            write_json(orbax_model.json_file(path, "progress"), stored | vars(progress))

    def check(self) -> None:
        """Raises the error of a background save that has failed.

        Orbax's `check_for_errors` would clear that error, and older checkpoints could then go.
        """
        with self._worded():
            if not self._manager.is_saving_in_progress():
                self._manager.wait_until_finished()

    def close(self) -> None:
        """Waits for the save that is under way."""
        with self._link, self._worded():
            self._manager.close()

    @contextlib.contextmanager
    def _worded(self) -> Iterator[None]:
        try:
            yield
        except HyperSegError:
            raise
        except (OSError, ValueError) as error:  # TensorStore reports a full disk as a ValueError.
            cause = orbax_model.write_failure(error)
            raise HyperSegError(
                f"Cannot save a checkpoint in {self._folder}: {cause}. Earlier checkpoints are "
                "intact. Free some space or mend the permissions, and run the same command again."
            ) from error


def diverged(what: str, step: int, folder: Path) -> HyperSegError:
    """The error for a run that has produced infinity or NaN."""
    return HyperSegError(
        f"{what} not finite at step {step}, so the run has stopped. The checkpoints in {folder} "
        "are from before that. Start again in a new --workdir with a lower train.learning_rate, "
        "or with train.precision=float32. With a loss or an optimiser of your own, check those."
    )
