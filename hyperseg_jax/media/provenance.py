"""The names and the mark of what `predict` writes, which tell its results from a user's files."""

import collections
import os
from collections.abc import Sequence
from pathlib import Path

from PIL import Image

SOFTWARE = "hyperseg-jax"
"""Stored in each picture that `predict` writes, and as "generator" in its JSON files."""

# What each result adds to its input's stem.
MASK, OVERLAY, CONFIDENCE, CUTOUT = ".png", "_overlay.jpg", "_confidence.png", "_cutout.png"
PROBABILITIES, POLYGONS, GEOTIFF, GEOJSON = "_probabilities.npy", ".json", ".tif", ".geojson"
VIDEO, FRAMES = "_overlay.mp4", "_frames"


def is_our_output(path: Path) -> bool:
    """Whether `predict` wrote this picture."""
    try:
        with Image.open(path) as picture:
            tags = getattr(picture, "tag_v2", {})
            mark = picture.info.get("Software", picture.info.get("comment", tags.get(305)))
    except (OSError, ValueError, Image.DecompressionBombError):
        return False
    return mark in (SOFTWARE, SOFTWARE.encode())


def predictions_among(folder: Path, names: Sequence[str]) -> set[str]:
    """The results that `predict` left beside their images. Only likely files are opened."""
    stems = collections.Counter(os.path.splitext(name)[0] for name in names)
    likely = (
        name
        for name in names
        if name.endswith((OVERLAY, CONFIDENCE, CUTOUT))
        or (name.endswith((MASK, GEOTIFF)) and stems[os.path.splitext(name)[0]] > 1)
    )
    return {name for name in likely if is_our_output(folder / name)}
