"""Holds the picture inside a labelme file against the one beside it."""

import numpy as np
from PIL import Image

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.picture_files import Encoded, file_bytes
from hyperseg_jax.media.pictures import Raster, read_raster, upright

_BLOCK = 8
"""JPEG keeps the mean brightness of blocks of this side, whatever else it loses."""
_EXACT, _COMPRESSED, _RESIZED = 2, 8, 24
"""By how many levels that mean may differ between copies of one picture."""
_JPEG = b"\xff\xd8"


def check_embedded(inside: Encoded, beside: str, used: Raster, bands: Bands) -> None:
    """Raises if they show different things. `used` is whichever of the two was read already."""
    try:
        embedded = used if used.name == str(inside) else read_raster(inside, bands)
        file = read_raster(beside, bands) if embedded is used else used
    except HyperSegError:  # The one that is used is sound.
        return
    if embedded.values.dtype != np.uint8 or file.values.dtype != np.uint8:
        return  # labelme embeds a rendering of a deep picture.
    is_lossy = _JPEG in (file_bytes(inside, 2), file_bytes(beside, 2))
    # Some versions of labelme drop the EXIF tag without turning the picture.
    views = (upright(embedded.values, tag) for tag in dict.fromkeys((1, file.tag)))
    if not any(_are_alike(view, file.values, is_lossy) for view in views):
        raise HyperSegError(
            f"{inside} differs from {beside}, as when a labelme file is copied for the next "
            "picture. If the shapes fit the files, use --embedded=ignore. If they fit the embedded "
            "pictures, which labelme shows, use --embedded=use."
        )


def _are_alike(one: np.ndarray, other: np.ndarray, is_lossy: bool) -> bool:
    greys = [
        Image.fromarray(p if p.shape[2] == 3 else p[..., 0]).convert("L") for p in (one, other)
    ]
    if greys[0].size == greys[1].size:
        means = [grey.reduce(_BLOCK) for grey in greys]
        most = _COMPRESSED if is_lossy else _EXACT
    else:
        size = [
            -(-min(sides) // _BLOCK) for sides in zip(greys[0].size, greys[1].size, strict=True)
        ]
        means = [grey.resize((size[0], size[1]), Image.Resampling.BILINEAR) for grey in greys]
        most = _RESIZED
    return bool(np.abs(np.subtract(*map(np.asarray, means), dtype=np.int16)).max() <= most)
