"""The names and the mark of what `predict` writes, which tell its results from a user's files."""

import collections
import os
from collections.abc import Callable, Sequence
from pathlib import Path

from PIL import Image, PngImagePlugin, TiffImagePlugin

SOFTWARE = "hyperseg-jax"
"""Stored in each picture that `predict` writes, and as "generator" in its JSON files."""

# What each result adds to its input's stem.
MASK, OVERLAY, CONFIDENCE, CUTOUT = ".png", "_overlay.jpg", "_confidence.png", "_cutout.png"
PROBABILITIES, POLYGONS, GEOTIFF, GEOJSON = "_probabilities.npy", ".json", ".tif", ".geojson"
VIDEO, FRAMES = "_overlay.mp4", "_frames"
_SOFTWARE_TAG = 305


def is_our_output(path: Path) -> bool:
    """Whether `predict` wrote this picture."""
    # Unlike Image.open, these read the header of a picture of any size.
    openers = {MASK: PngImagePlugin.PngImageFile, GEOTIFF: TiffImagePlugin.TiffImageFile}
    opener: Callable[[Path], Image.Image] = openers.get(path.suffix, Image.open)
    try:
        with opener(path) as picture:
            tags = getattr(picture, "tag_v2", {})
            mark = picture.info.get(
                "Software", picture.info.get("comment", tags.get(_SOFTWARE_TAG))
            )
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError):
        return False
    return mark in (SOFTWARE, SOFTWARE.encode())


def is_result(path: str) -> bool:
    """As `is_our_output`, but a file that is not named like one is not opened."""
    return path.endswith((MASK, OVERLAY, GEOTIFF)) and is_our_output(Path(path))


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
