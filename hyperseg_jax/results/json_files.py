"""Writes JSON with one long list, item by item, and marks it as a result of `predict`."""

import contextlib
import itertools
import json
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from hyperseg_jax.files import atomic_text
from hyperseg_jax.media.provenance import SOFTWARE

_MARK = json.dumps({"generator": SOFTWARE})[:-1]


@contextlib.contextmanager
def json_with_list(
    path: Path, head: Mapping[str, Any], key: str, tail: Mapping[str, Any] | None = None
) -> Iterator[Callable[[Any], Any]]:
    """Yields a function that adds an item to the list under `key`. `tail` is read at the end.

    The file is ASCII, since pycocotools reads it in the system's encoding.
    """
    with atomic_text(path, "ascii") as write:
        write(f"{_MARK}{_members(head)},\n{json.dumps(key)}: [")
        separators = itertools.chain(["\n"], itertools.repeat(",\n"))
        yield lambda item: write(next(separators) + json.dumps(item, allow_nan=False))
        write(f"\n]{_members(tail or {})}}}\n")


def is_our_json(path: Path) -> bool:
    """Whether the file is as `predict` left it. A tool that saves it again begins it otherwise."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(len(_MARK)) == _MARK.encode()
    return False


def _members(members: Mapping[str, Any]) -> str:
    return "".join(f",\n{json.dumps(key)}: {json.dumps(value)}" for key, value in members.items())
