"""Reads a model from any of the things that can name one."""

import os
from pathlib import Path
from typing import Any

from hyperseg_jax.errors import HyperSegError, suggest, summarise
from hyperseg_jax.files import PathLike, user_path
from hyperseg_jax.formats import published, workdir
from hyperseg_jax.formats.card import ModelCard


def read_any(source: PathLike, checkpoint: str | int = "best") -> tuple[ModelCard, dict[str, Any]]:
    """The card and the variables of a work directory, an export, a `.pth` or a published name."""
    name, path = os.fspath(source), user_path(source)
    if (path / workdir.CHECKPOINTS).is_dir():
        path = workdir.find_checkpoint(path, checkpoint)
    elif checkpoint != "best":
        raise HyperSegError(f"{name} is not a work directory, so leave out --checkpoint.")
    if (path / "card").is_dir():
        from hyperseg_jax.formats.orbax_model import read_model

        return read_model(path)
    if path.is_file():
        from hyperseg_jax.formats.release import read_release

        if path.suffix in (".onnx", ".stablehlo"):
            raise HyperSegError(
                f"{name} is an export for another runtime. Give the model that it was made from."
            )
        return read_release(path, published.name_of(path))
    if name in published.FILES:
        return published.read_published(name)
    if path.is_dir():
        raise HyperSegError(
            f"{name} holds no model. Give a work directory with checkpoints, or an Orbax export."
        )
    raise HyperSegError(
        f"There is no model at '{name}', and it names no published checkpoint. Check the path. "
        + _alternatives(path)
    )


def _alternatives(path: Path) -> str:
    """The runs that a missing `path` may have meant, or else the published checkpoints."""
    is_bare = len(path.parts) < 2
    markers = (Path("runs") if is_bare else path.parent).glob(f"*/{workdir.MARKER}")
    runs = [str(marker.parent) for marker in markers if workdir.saved_steps(marker.parent)]
    if same_name := [run for run in runs if Path(run).name == path.name]:
        return f"Did you mean '{same_name[0]}'?"
    if is_bare:
        return suggest(path.name, published.FILES)
    return f"Beside it are: {summarise(sorted(runs))}." if runs else "No run is beside it either."
