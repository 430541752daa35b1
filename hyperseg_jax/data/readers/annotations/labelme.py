"""labelme's JSON: one file per picture, which it may embed."""

import base64
import binascii
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from hyperseg_jax.data.labels.shapes import Shape, box_corners, brief, mark_shape, points, run_shape
from hyperseg_jax.data.readers.annotations.entries import Annotations, Entry, class_name, essential
from hyperseg_jax.data.readers.text_files import read_json
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.masks import read_mask
from hyperseg_jax.media.picture_files import Encoded, file_bytes
from hyperseg_jax.media.pictures import Raster, read_raster, upright

# "rotation" and "quadrilateral" come from X-AnyLabeling, which writes the same files.
_POLYGONS = ("polygon", "oriented_rectangle", "rotation", "quadrilateral")
_LINES = ("line", "linestrip")
_MARKS = ("point", "points", *_LINES)
_BLOCK = 8
"""JPEG keeps the mean brightness of blocks of this side, whatever else it loses."""
_EXACT, _COMPRESSED, _RESIZED = 2, 8, 24
"""By how many levels that mean may differ between copies of one picture."""
_JPEG = b"\xff\xd8"


def read_labelme(files: list[Path], sparse: bool = False) -> Annotations:
    """A file that cannot be parsed is one bad pair. Points and lines are read only if `sparse`."""
    found = Annotations("labelme", is_layered=True)
    for file in files:
        try:
            document = read_json(file, found.notes)
        except HyperSegError as error:
            found.faults.append((file, str(error)))
            continue
        if isinstance(document, dict) and {"shapes", "imagePath"} & document.keys():
            found.entries.append(_entry(file, document, found, sparse))
    return found


def embedded_picture(file: Path) -> Encoded:
    """The picture in a file's `imageData`. It is too large to keep from the first reading."""
    with essential(file, "imageData"):
        return Encoded(_decoded(read_json(file, [])["imageData"]), f"The picture in {file}")


def _entry(file: Path, document: dict[str, Any], found: Annotations, sparse: bool) -> Entry:
    picture = document.get("imagePath")
    entry = Entry(file, picture if isinstance(picture, str) else "")
    entry.is_embedded = bool(document.get("imageData"))
    with entry.reading("at the top"):
        entry.declare_size(document.get("imageHeight"), document.get("imageWidth"))
        if not isinstance(document["shapes"], list):
            raise ValueError("'shapes' is no list")
        for number, item in enumerate(document["shapes"], 1):
            with entry.reading(f"shape {number}"):
                kind = item.get("shape_type") or "polygon"
                if shape := _shape(item, kind, f"{file}, the mask of shape {number},", sparse):
                    entry.shapes.append(shape)
                else:
                    found.leave_out(kind, kind in _MARKS)
    return entry


def _shape(item: dict[str, Any], kind: str, mask_name: str, sparse: bool) -> Shape | None:
    if kind == "cuboid" or (kind in _MARKS and not sparse):
        return None
    label, corners = class_name(item["label"]), points(item["points"])
    if kind in _MARKS:
        return mark_shape(label, "line" if kind in _LINES else "points", corners)
    if kind in _POLYGONS or (kind == "rectangle" and len(corners) == 4):
        shape = Shape(label, "outlined", (corners,), is_box=kind == "rectangle")
        group = "" if item.get("group_id") is None else brief(item["group_id"])
        overhangs = kind in ("oriented_rectangle", "rotation")
        return shape._replace(overhangs=overhangs, group=group) if len(corners) > 2 else None
    if kind not in ("rectangle", "circle", "mask"):
        raise ValueError(f"the shape type {brief(kind)} is unknown")
    if len(corners) != 2:
        raise ValueError(f"a {kind} needs 2 points, not {len(corners)}")
    if kind == "rectangle":
        return Shape(label, "outlined", (box_corners(*corners.ravel()),), is_box=True)
    if kind == "circle":
        centre, radius = corners[0], math.dist(*corners)
        return Shape(label, "circle", (np.array([centre - radius, centre + radius]),))
    inside = read_mask(Encoded(_decoded(item["mask"]), mask_name)).codes != 0
    changes = np.flatnonzero(np.diff(inside.ravel(), prepend=False))
    runs = np.diff(changes, prepend=0, append=inside.size)
    return run_shape(label, "rows", runs, [*corners[0].tolist(), *inside.shape[::-1]])


def _decoded(text: str) -> bytes:
    try:
        return base64.b64decode(re.sub("^data:[^,]*,", "", text))
    except binascii.Error:
        raise ValueError("its picture is not valid Base64") from None


def check_embedded(inside: Encoded, beside: str, used: Raster, bands: Bands) -> None:
    """Raises if they show different things. `used` is whichever of the two was read already."""
    try:
        embedded = used if used.name == str(inside) else read_raster(inside, bands)
        file = read_raster(beside, bands) if embedded is used else used
    except HyperSegError:  # The one that is used is sound.
        return
    if embedded.values.dtype != np.uint8 or file.values.dtype != np.uint8:
        return  # labelme embeds an 8-bit rendering of a picture with a higher bit depth.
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
