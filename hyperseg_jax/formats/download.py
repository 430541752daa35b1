"""Downloads into the cache, by URL or from the Hugging Face Hub.

A file is there whole and verified, or not at all. Once it is there, no network is needed.
"""

import hashlib
import http.client
import logging
import os
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import atomic_path, cache_dir, can_write
from hyperseg_jax.terminal import ProgressBar

TIMEOUT_SECONDS = 30.0
RETRY_DELAYS = (1.0, 4.0)
MAX_BYTES = 2 << 30
_log = logging.getLogger(__name__)
WEIGHTS = ("model.safetensors", "pytorch_model.bin")  # In order of preference.
DESCRIPTION = "config.json"
PREFIX = "hf:"


class _FailedAttempt(Exception):
    def __init__(self, cause: object, *, final: bool = False) -> None:
        super().__init__(str(cause))
        self.final = final


def cached_path(url: str) -> Path:
    """Where the file at `url` is kept, and where a user without a network can put it."""
    return cache_dir() / "downloads" / url.rpartition("/")[2]


def fetch(url: str, sha256_prefix: str = "", other_ways: Sequence[str] = ()) -> Path:
    """The cached copy of `url`, downloaded if need be. Its SHA-256 must start with the prefix.

    `other_ways` adds to what the error offers if the download fails.
    """
    path = cached_path(url)
    if path.is_file():
        if not _matches(path, sha256_prefix):
            raise HyperSegError(
                f"{path} is damaged: its SHA-256 does not start with {sha256_prefix}. "
                f"Delete it, and it is downloaded again from {url}."
            )
        return path
    for delay in (*RETRY_DELAYS, None):
        try:
            with atomic_path(path) as draft:
                _download(url, draft)
                if not _matches(draft, sha256_prefix):
                    raise _FailedAttempt(f"its SHA-256 does not start with {sha256_prefix}")
            break
        except _FailedAttempt as failure:
            if delay is None or failure.final:
                lines = [
                    f"Cannot download {url}: {failure}. You can:",
                    "check the network and HTTPS_PROXY, and run this again",
                    f"get the file another way, and put it at {path}",
                ]
                raise HyperSegError("\n  - ".join([*lines, *other_ways])) from failure
            time.sleep(delay)
    return path


def _matches(path: Path, prefix: str) -> bool:
    with path.open("rb") as file:
        return not prefix or hashlib.file_digest(file, "sha256").hexdigest().startswith(prefix)


def _download(url: str, draft: Path) -> None:
    """Network errors become `_FailedAttempt`; those of the disk pass, for `atomic_path` to word."""
    with (
        draft.open("wb") as file,
        _network(urllib.request.urlopen, url, None, TIMEOUT_SECONDS) as reply,
    ):
        if reply.headers.get_content_type() == "text/html":
            raise _FailedAttempt("a web page came instead, as from a proxy's login", final=True)
        size = reply.length
        name = url.rpartition("/")[2]
        with ProgressBar(name, size, unit="bytes") as progress:
            while chunk := _network(reply.read1, 1 << 20):
                progress.advance(file.write(chunk))
                if max(file.tell(), size or 0) > MAX_BYTES:
                    raise _FailedAttempt(
                        f"it is over the limit of {MAX_BYTES >> 30} GiB", final=True
                    )
        if size is not None and file.tell() != size:
            raise _FailedAttempt(f"the connection ended after {file.tell():,} of {size:,} bytes")


def _network(action: Callable[..., Any], *args: Any) -> Any:
    try:
        return action(*args)
    except urllib.error.HTTPError as error:
        raise _FailedAttempt(
            error, final=error.code < 500 and error.code not in (408, 429)
        ) from error
    except (OSError, http.client.HTTPException) as error:
        raise _FailedAttempt(getattr(error, "reason", error)) from error


class HubPurpose(NamedTuple):
    """What a model is wanted for, in the words of the errors. `key` is a config key or a flag."""

    key: str
    role: str
    example: str
    last_resort: tuple[str, ...] = ()


_BACKBONE = HubPurpose(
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
    name: str, other_ways: Sequence[str] = (), use: HubPurpose = _BACKBONE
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


def _unreachable(
    name: str, error: Exception, other_ways: Sequence[str], use: HubPurpose
) -> HyperSegError:
    cause = " ".join(str(error.__cause__ or error).split())[:200].rstrip(".")
    repository, _, revision = name.partition("@")
    option = f" --revision {revision}" if revision else ""
    flag = use.key if use.key.startswith("--") else f"--config.{use.key}"
    ways = [
        "check the network, HTTPS_PROXY, HF_ENDPOINT and HF_HUB_OFFLINE, and run this again",
        f"on another machine, run `hf download {repository}{option} --local-dir DIR`, bring DIR "
        f"here, and add {flag}=DIR",
        *other_ways,
        *use.last_resort,
    ]
    title = f"Cannot get {use.role} '{name}' from the Hugging Face Hub ({cause}). You can:"
    return HyperSegError("\n  - ".join([title, *ways]))
