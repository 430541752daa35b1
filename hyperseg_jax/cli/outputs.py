"""Keeps a command's outputs off its inputs."""

import argparse
from pathlib import Path

from hyperseg_jax.errors import HyperSegError


def refuse_overwriting_model(args: argparse.Namespace, flag: str, output: Path | None) -> None:
    """Refuses an `output` that is the model's file, or one of its run's own."""
    if not (output and args.model and output.exists()):
        return
    from hyperseg_jax.formats import workdir

    model, target = Path(args.model).resolve(), output.resolve()
    own = [model / name for name in (workdir.CHECKPOINTS, workdir.CONFIG, "card", "variables")]
    if target == model or any(target.is_relative_to(path) for path in own):
        raise HyperSegError(f"{flag}: {output} is part of the model itself. Choose another path.")
