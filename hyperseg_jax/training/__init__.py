"""Training. `train` is the way in: `plan` checks and prepares a run, and `loop` carries it out."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hyperseg_jax import process, terminal
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import PathLike, user_path

if TYPE_CHECKING:
    import optax

    from hyperseg_jax.config.loader import ConfigSource
    from hyperseg_jax.inference.segmenter import Segmenter

__all__ = ["Run", "train"]


@dataclasses.dataclass(frozen=True)
class Run:
    """What `train` gives.

    Attributes:
        workdir: The folder that holds its checkpoints, logs and curves.
        step: The updates that it has made.
        finished: False if `on_log` has stopped it early. The same call then goes on with it.
        history: A row for each logged step, with "step", "loss" and "images_per_second". A step
            that was validated also has "val_loss", "miou", "pixel_accuracy" and "iou/CLASS".
        config: Its values under dotted keys, with those that were chosen from the data.
        model: Its best checkpoint, or the last if it has trained on since it was last validated.
    """

    workdir: Path
    step: int
    finished: bool
    history: list[dict[str, float]] = dataclasses.field(repr=False)
    config: dict[str, Any] = dataclasses.field(repr=False)
    model: "Segmenter" = dataclasses.field(repr=False)

    def __fspath__(self) -> str:
        """A run can stand wherever its work directory can, as in `load`."""
        return os.fspath(self.workdir)


def train(
    config: "ConfigSource | None" = None,
    workdir: PathLike | None = None,
    *,
    data: Any = None,
    val_data: Any = None,
    class_names: Sequence[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    init: "PathLike | Run | Segmenter | None" = None,
    loss: Callable[..., Any] | None = None,
    tx: "optax.GradientTransformation | None" = None,
    on_log: Callable[[dict[str, float]], Any] | None = None,
    extend: bool = False,
) -> Run:
    """Trains a model on all devices, or goes on with the run in `workdir`.

    As the command does, it turns on JAX's compilation cache, and tunes the allocator while it runs.

    Args:
        config: A preset's name, a config file or a ConfigDict. None resumes with the stored one.
        workdir: Where the run is kept. By default `runs/CONFIG`.
        data: A folder, or anything with `__len__` and `__getitem__` that gives an HxWx3 uint8 image
            and its HxW integer mask. There -1 is ignored, and so is 255 unless it is a class.
        val_data: Likewise. By default, `data`'s own validation split or a held-out share of it.
        class_names: In the order of the masks' values.
        overrides: Values for config keys, such as {"train.steps": 300}.
        init: A model to fine-tune: a `Run`, a `Segmenter`, or what `load` takes.
        loss: Maps NxHxWxC logits and NxHxW labels to a scalar. Ignored pixels are -1.
        tx: An optimiser, in place of Adam with polynomial decay.
        on_log: Gets each new row of the history. If it returns True, the run is saved and ends.
        extend: Let a stored run go on to a larger `train.steps`.

    Raises:
        KeyboardInterrupt: After Ctrl-C or SIGTERM, once the run is saved. The same call resumes it.
    """
    if config is None and workdir is None:
        raise HyperSegError('train needs a config, such as "custom", or the workdir of a run.')
    if on_log is not None and not callable(on_log):
        raise HyperSegError(f"on_log is {on_log!r}, but must be a function of one row.")
    if not isinstance(workdir, str | os.PathLike | None):
        raise HyperSegError(
            f"workdir is a {type(workdir).__name__}, but must be a folder. Pass data as data=."
        )
    if not isinstance(overrides, Mapping | None):
        raise HyperSegError('overrides must be a dictionary, such as {"train.steps": 300}.')
    with terminal.showing_messages(), process.keeping_freed_memory():
        process.start_jax()
        from hyperseg_jax.config import loader
        from hyperseg_jax.config.defaults import base_config
        from hyperseg_jax.data.memory import checked_names
        from hyperseg_jax.inference.loader import load
        from hyperseg_jax.training.loop import run_training
        from hyperseg_jax.training.resume import PythonArguments, RunRequest

        keys = dict(overrides or {})
        if isinstance(data, str | os.PathLike):
            keys["data.path"], data = os.fspath(data), None
            if class_names is not None and "data.classes" not in keys:  # For a resume without them.
                class_names = checked_names(class_names)
                keys["data.classes"] = ",".join(class_names)
        elif data is not None:
            keys["data.path"] = ""
        init = init.model if isinstance(init, Run) else init
        if init is not None:
            keys["train.init"] = "a model in memory"
        if isinstance(init, str | os.PathLike):
            keys["train.init"], init = os.fspath(init), None
        source = base_config() if config is None else config
        given = PythonArguments(data, val_data, class_names, loss, tx, on_log, init)
        origin = None if config is None else loader.config_origin(config)
        request = RunRequest(origin, loader.overridden_keys(keys), extend, given)
        folder = user_path(loader.default_workdir(source) if workdir is None else workdir)
        progress = run_training(request, loader.load_config(source, keys), folder)
        history = [dict(row) for row in progress.history if "loss" in row]
        model = load(
            folder := folder.absolute(), checkpoint="best" if "miou" in history[-1] else "last"
        )
    finished = progress.step == progress.config["train.steps"]
    return Run(folder, progress.step, finished, history, dict(progress.config), model)
