"""Gives every command's path arguments one meaning, before the command sees them."""

import argparse
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

# An argument is a path if its type is `Path`, or if its placeholder has one of these words.
_PLACEHOLDERS = {"DIR", "FILE", "FOLDER", "INPUT", "M", "PATH"}
_INSIDE_THE_DATASET = {"images", "masks", "split_lists"}  # The readers see to these patterns.
_WRITTEN = {"html", "json", "output", "sheet"}


def settle_paths(args: argparse.Namespace, actions: Iterable[argparse.Action]) -> None:
    """Expands `~`, which a shell leaves alone after `=`, and follows an output that is a link."""
    for action in actions:
        words = set(re.findall("[A-Z]+", str(action.metavar)))
        is_path = action.type is Path or words & _PLACEHOLDERS
        if is_path and action.dest not in _INSIDE_THE_DATASET:
            value = _settled(getattr(args, action.dest), action.dest in _WRITTEN)
            setattr(args, action.dest, value)


def _settled(value: Any, written: bool) -> Any:
    if isinstance(value, list):
        return [_settled(item, written) for item in value]
    if not isinstance(value, str | Path):
        return value
    path = os.path.expanduser(value)
    if written and os.path.islink(path) and (os.path.isfile(path) or not os.path.exists(path)):
        path = os.path.realpath(path)  # An atomic write would replace the link itself.
    return type(value)(path)
