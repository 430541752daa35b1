"""Downloads into the cache. A file is there whole and verified, or not at all."""

import hashlib
import http.client
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import atomic_path, cache_dir

TIMEOUT_SECONDS = 30.0
RETRY_DELAYS = (1.0, 4.0)
MAX_BYTES = 2 << 30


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
        with tqdm(desc=name, total=size, unit="B", unit_scale=True, leave=False) as progress:
            while chunk := _network(reply.read1, 1 << 20):
                progress.update(file.write(chunk))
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
