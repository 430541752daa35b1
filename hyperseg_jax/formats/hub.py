"""Gets a model's files from the Hugging Face Hub. Once they are cached, it needs no network."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import cache_dir, can_write

_log = logging.getLogger(__name__)
WEIGHTS = ("model.safetensors", "pytorch_model.bin")  # In order of preference.
DESCRIPTION = "config.json"
PREFIX = "hf:"


class Use(NamedTuple):
    """What a model is wanted for, in the words of the errors."""

    key: str
    role: str
    example: str
    last_resort: tuple[str, ...] = ()


_BACKBONE = Use(
    "train.pretrained",
    "the backbone",
    "timm/resnet18.a1_in1k",
    (
        "give a .pth or .safetensors file that you have: --config.train.pretrained=FILE",
        "train from scratch, which needs far more steps: --config.train.pretrained=none",
    ),
)


def files_in(folder: Path) -> tuple[Path | None, Path | None]:
    """The weights and the config.json in a folder with a repository's files, if it has them."""
    weights = [folder / name for name in WEIGHTS if (folder / name).is_file()]
    description = folder / DESCRIPTION
    return next(iter(weights), None), description if description.is_file() else None


def fetch_model(
    name: str, other_ways: Sequence[str] = (), use: Use = _BACKBONE
) -> tuple[Path, Path | None]:
    """The weights of OWNER/NAME or OWNER/NAME@REVISION, and its config.json if it has one.

    `other_ways` adds to what the error offers if the Hub cannot be reached.
    """
    from huggingface_hub import errors

    try:
        weights = next(filter(None, (_fetch(name, file) for file in WEIGHTS)), None)
        description = _fetch(name, DESCRIPTION) if weights else None
    except errors.HFValidationError as error:
        raise HyperSegError(
            f"{use.key}: 'hf:{name}' must have the form hf:OWNER/NAME or "
            f"hf:OWNER/NAME@REVISION, as in hf:{use.example}."
        ) from error
    except (errors.RepositoryNotFoundError, errors.RevisionNotFoundError) as error:
        raise HyperSegError(
            f"{use.key}: the Hugging Face Hub has no '{name}' that you may read. Check the "
            "name. For a private or gated one, get access and run `hf auth login`."
        ) from error
    except Exception as error:  # The client passes on those of its HTTP and Xet libraries.
        raise _unreachable(name, error, other_ways, use) from error
    if not weights:
        raise HyperSegError(
            f"{use.key}: '{name}' has neither {' nor '.join(WEIGHTS)}. "
            f"Choose a repository like {use.example}."
        )
    return weights, description


def _fetch(name: str, file: str) -> Path | None:
    """None if the repository has no such file."""
    from huggingface_hub import constants, errors, hf_hub_download, try_to_load_from_cache

    repository, _, revision = name.partition("@")
    place: dict[str, Any] = {"revision": revision or None, "cache_dir": constants.HF_HUB_CACHE}
    known = try_to_load_from_cache(repository, file, **place)
    if known is None and not can_write(Path(constants.HF_HUB_CACHE)):
        place["cache_dir"] = str(cache_dir() / "hub")
        known = try_to_load_from_cache(repository, file, **place)
    if known is not None:
        return Path(known) if isinstance(known, str) else None
    _log.info("Getting %s of %s from the Hugging Face Hub.", file, name)
    endpoint = os.environ.get("HF_ENDPOINT", "").rstrip("/") or None
    level = logging.getLogger("huggingface_hub").level
    logging.getLogger("huggingface_hub").setLevel(logging.ERROR)  # It tells of each retry, twice.
    try:
        return Path(hf_hub_download(repository, file, endpoint=endpoint, **place))
    except errors.RemoteEntryNotFoundError:
        return None
    finally:
        logging.getLogger("huggingface_hub").setLevel(level)


def _unreachable(name: str, error: Exception, other_ways: Sequence[str], use: Use) -> HyperSegError:
    cause = " ".join(str(error.__cause__ or error).split())[:200].rstrip(".")
    repository, _, revision = name.partition("@")
    option = f" --revision {revision}" if revision else ""
    ways = [
        "check the network, HTTPS_PROXY, HF_ENDPOINT and HF_HUB_OFFLINE, and run this again",
        f"on another machine, run `hf download {repository}{option} --local-dir DIR`, bring DIR "
        f"here, and add --config.{use.key}=DIR",
        *other_ways,
        *use.last_resort,
    ]
    title = f"Cannot get {use.role} '{name}' from the Hugging Face Hub ({cause}). You can:"
    return HyperSegError("\n  - ".join([title, *ways]))
