"""Tells the pictures that `predict` wrote from a user's own."""

import collections
import os
from collections.abc import Sequence
from pathlib import Path

from PIL import Image

SOFTWARE = "hyperseg-jax"
"""Stored in each picture that `predict` writes."""


def is_our_output(path: Path) -> bool:
    """Whether `predict` wrote this file."""
    try:
        with Image.open(path) as picture:
            mark = picture.info.get("Software", picture.info.get("comment"))
    except (OSError, ValueError, Image.DecompressionBombError):
        return False
    return mark in (SOFTWARE, SOFTWARE.encode())


def predictions_among(folder: Path, names: Sequence[str]) -> set[str]:
    """The results that `predict` left beside their images. Only likely files are opened."""
    stems = collections.Counter(os.path.splitext(name)[0] for name in names)
    likely = (
        name
        for name in names
        if name.endswith(("_overlay.jpg", "_confidence.png"))
        or (name.endswith(".png") and stems[name.removesuffix(".png")] > 1)
    )
    return {name for name in likely if is_our_output(folder / name)}
