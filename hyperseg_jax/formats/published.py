"""The authors' published checkpoints, by name."""

from pathlib import Path
from typing import Any

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import cache_dir
from hyperseg_jax.formats.card import ModelCard

BASE_URL = "https://github.com/YuvalNirkin/hyperseg/releases/download/v1.0/"
FILES = {
    "voc_l": "vocsbd_efficientnet_b3_hyperseg-l.pth",
    "cityscapes_m": "cityscapes_efficientnet_b1_hyperseg-m.pth",
    "cityscapes_s": "cityscapes_efficientnet_b1_hyperseg-s.pth",
    "camvid_s": "camvid_efficientnet_b1_hyperseg-s.pth",
}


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
