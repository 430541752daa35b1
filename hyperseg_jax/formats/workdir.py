"""The layout of a training run's work directory."""

from pathlib import Path
from typing import Any

from hyperseg_jax.errors import HyperSegError

MARKER = ".hyperseg-run"
CHECKPOINTS = "checkpoints"
CONFIG = "config.json"
METRICS = "metrics.csv"
CURVES = "curves.png"
SAMPLES = "samples"
TENSORBOARD = "tensorboard"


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
        step = str(read_json(checkpoint_path(workdir, steps[-1]), "progress")["best_step"] or step)
    if step not in map(str, steps):
        raise HyperSegError(
            f"{workdir} has no checkpoint '{step}'. Set --checkpoint to best, last or one of "
            f"{', '.join(map(str, steps))}."
        )
    return checkpoint_path(workdir, int(step))


def hold_out_options(workdir: Path) -> dict[str, Any]:
    """The run's `data` keys that decide which pairs were held out, or nothing if it is no run."""
    if not (workdir / MARKER).exists() or not (steps := saved_steps(workdir)):
        return {}
    from hyperseg_jax.formats.orbax_model import read_json

    config = read_json(checkpoint_path(workdir, steps[-1]), "progress")["config"]
    return {"val_fraction": config["data.val_fraction"]}
