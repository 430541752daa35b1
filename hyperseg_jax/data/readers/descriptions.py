"""The classes in Ultralytics' data.yaml."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from hyperseg_jax.data.readers.annotations.entries import class_name, essential
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.picture_files import file_bytes

SUFFIXES = (".yaml", ".yml")
_USUAL_NAMES = ("data", "dataset")
_SNIFFED_BYTES = 2**20


def usual_descriptions(files: list[Path]) -> list[Path]:
    """Those called data or dataset, if any is."""
    return [file for file in files if file.stem.casefold() in _USUAL_NAMES] or files


def descriptions_among(files: Iterable[Path]) -> list[Path]:
    """The YAML files that name classes."""
    return usual_descriptions([file for file in files if has_names(file)])


def has_names(file: Path) -> bool:
    """Whether it is YAML with the key `names` at its top."""
    if file.suffix.lower() not in SUFFIXES:
        return False
    try:
        text = file_bytes(file, _SNIFFED_BYTES).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff")
    except HyperSegError:
        return False
    return bool(re.search(rb"""(?m)(?:^|\r|[{,]\s*)["']?names["']?\s*:""", text))


def listed_names(file: Path, settings: dict[str, Any]) -> dict[int, str]:
    """The name of each class number, from a list or a mapping."""
    listed = settings.get("names") or []
    with essential(file, "'names'"):
        pairs = list(listed.items() if isinstance(listed, dict) else enumerate(listed))
        if isinstance(listed, str) or not all(str(number).isdecimal() for number, _ in pairs):
            raise ValueError("it is no list of names, nor a mapping from numbers to names")
        return dict(sorted((int(number), class_name(name)) for number, name in pairs))


def mask_values(file: Path, settings: dict[str, Any]) -> list[tuple[int, str | None]]:
    """Each value of the masks with its class, or None if ignored, after any `label_mapping`."""
    names = listed_names(file, settings)
    with essential(file, "'label_mapping'"):
        targets: dict[int, int | None] = {number: number for number in names}
        for value, target in (settings.get("label_mapping") or {}).items():
            number = None if target == "ignore_label" else int(target)
            if number not in (*names, None, 255):
                raise ValueError(f"{value} becomes {number}, which is not among the 'names'")
            targets[int(value)] = number if number in names else None
    ranked = sorted(targets.items(), key=lambda item: (item[1] is None, item[1] or 0, item[0]))
    return [(value, None if number is None else names[number]) for value, number in ranked]
