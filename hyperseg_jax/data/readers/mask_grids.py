"""Holds a georeferenced mask against its image's place on the map."""

import dataclasses

import numpy as np

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.grids import Grid, read_grid
from hyperseg_jax.media.masks import StoredMask
from hyperseg_jax.media.pictures import picture_size

_TOLERANCE = 0.51
"""In pixels. Up to half of one, the nearest pixel is the one at the same index."""
_PIXEL_FOR_PIXEL = "If the two fit pixel for pixel all the same, use --mask-frame=stored."


def check_grid(image: str, mask: str) -> None:
    """Raises if both files have a place, and it is not the same."""
    if not (grids := _grids(image, mask)):
        return
    height, width = picture_size(image)
    corners = np.array([(0, width, 0, width), (0, 0, height, height), (1, 1, 1, 1)])
    if np.abs(grids[0].to_pixels_of(grids[1]) @ corners - corners).max() > _TOLERANCE:
        fix = "To move the mask onto the image's grid, use --mask-frame=map."
        raise _differs(mask, grids, fix)


def on_image_grid(
    stored: StoredMask, size: tuple[int, int], image: str, mask: str
) -> StoredMask | None:
    """The nearest pixel of the mask for each of the image's, and void where it has none.

    None unless both files have a place.
    """
    if not (grids := _grids(image, mask)):
        return None
    down, across = (centres + 0.5 for centres in np.ogrid[: size[0], : size[1]])
    columns, rows = (
        np.floor(a * across + b * down + c if a and b else (a * across if a else b * down) + c)
        for a, b, c in grids[0].to_pixels_of(grids[1])[:2]
    )
    height, width = stored.codes.shape
    outside = (rows < 0) | (rows >= height) | (columns < 0) | (columns >= width)
    if outside.all():
        raise _differs(mask, grids, "They do not overlap: check that they belong together.")
    at = rows.clip(0, height - 1).astype(np.intp), columns.clip(0, width - 1).astype(np.intp)
    void = None if stored.void is None else stored.void[at]
    return dataclasses.replace(stored, codes=stored.codes[at], void=void).without(outside)


def _grids(image: str, mask: str) -> tuple[Grid, Grid] | None:
    """The image's and the mask's, if both have one."""
    if (theirs := read_grid(mask)) is None or (ours := read_grid(image)) is None:
        return None
    if not ours.shares_system(theirs):
        fix = "Reproject the mask, as with `rio warp MASK NEW --like IMAGE`."
        raise _differs(mask, (ours, theirs), fix)
    return ours, theirs


def _differs(mask: str, grids: tuple[Grid, Grid], fix: str) -> HyperSegError:
    return HyperSegError(
        f"{mask} has another georeference than its image: {grids[1].describe()}, against "
        f"{grids[0].describe()}. {fix} {_PIXEL_FOR_PIXEL}"
    )
