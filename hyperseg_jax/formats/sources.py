"""Reads a model from anything that can name one, the authors' published checkpoints included."""

import os
from pathlib import Path
from typing import Any

from hyperseg_jax.card import ModelCard
from hyperseg_jax.errors import HyperSegError, suggest, summarise
from hyperseg_jax.files import PathLike, cache_dir, user_path
from hyperseg_jax.formats import workdir

BASE_URL = "https://github.com/YuvalNirkin/hyperseg/releases/download/v1.0/"
FILES = {
    "voc_l": "vocsbd_efficientnet_b3_hyperseg-l.pth",
    "cityscapes_m": "cityscapes_efficientnet_b1_hyperseg-m.pth",
    "cityscapes_s": "cityscapes_efficientnet_b1_hyperseg-s.pth",
    "camvid_s": "camvid_efficientnet_b1_hyperseg-s.pth",
}
NATIVE_SUFFIX = ".hsg"
_NATIVE_MAGIC = b'{"__metadata__":{"hyperseg_format":"'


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
        return read_release(path, name_of(path))
    if name in FILES:
        return read_published(name)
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
        return suggest(path.name, FILES)
    return f"Beside it are: {summarise(sorted(runs))}." if runs else "No run is beside it either."


def name_of(path: Path) -> str | None:
    """The name under which a file of this name was published."""
    return next((name for name, file in FILES.items() if file == path.name), None)


def read_published(name: str) -> tuple[ModelCard, dict[str, Any]]:
    """Downloads and converts the checkpoint the first time, and then reads it from the cache."""
    from filelock import FileLock

    from hyperseg_jax.formats import orbax_model

    folder = cache_dir() / "models" / f"{name}-v1"  # A card of any version opens from it.
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.with_suffix(".lock")):
            if not folder.exists():
                _convert(name, folder)
    try:
        return orbax_model.read_model(folder)
    except orbax_model.DamagedError as error:
        raise HyperSegError(f"{folder} is damaged. Delete it, and it is made again.") from error


def _convert(name: str, folder: Path) -> None:
    from hyperseg_jax.formats import download, orbax_model, release

    path = download.fetch(BASE_URL + FILES[name])
    try:
        card, variables = release.read_release(path, name)
    except HyperSegError as error:
        raise HyperSegError(f"{error}\nDelete {path}, and it is downloaded again.") from error
    if card.labels != release.PRESET_INPUTS[name][0]:
        raise HyperSegError(f"{path} is not the published {name}: its classes differ. Delete it.")
    orbax_model.write_model(folder, card, variables)


def is_native(path: Path) -> bool:
    """Whether `path` is meant to be a native model, by its name or by its first bytes."""
    if not path.is_file() or path.suffix.lower() == NATIVE_SUFFIX:
        return path.suffix.lower() == NATIVE_SUFFIX and not path.is_dir()
    try:
        with path.open("rb") as file:
            return file.read(8 + len(_NATIVE_MAGIC))[8:] == _NATIVE_MAGIC
    except OSError:
        return False
