"""labelme's JSON: one file per picture, which it may embed."""

import base64
import binascii
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from hyperseg_jax.data.labels.shapes import Shape, box_corners, brief, points, run_shape
from hyperseg_jax.data.readers.annotations.entries import Annotations, Entry, class_name, essential
from hyperseg_jax.data.readers.documents import read_json
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.masks import read_mask
from hyperseg_jax.media.picture_files import Encoded

# "rotation" and "quadrilateral" come from X-AnyLabeling, which writes the same files.
_POLYGONS = ("polygon", "oriented_rectangle", "rotation", "quadrilateral")
_NO_AREA = ("point", "points", "line", "linestrip", "cuboid")


def read_labelme(files: list[Path]) -> Annotations:
    """A file that cannot be parsed is one bad pair."""
    found = Annotations("labelme", is_layered=True)
    for file in files:
        try:
            document = read_json(file, found.notes)
        except HyperSegError as error:
            found.faults.append((file, str(error)))
            continue
        if isinstance(document, dict) and {"shapes", "imagePath"} & document.keys():
            found.entries.append(_entry(file, document, found))
    return found


def embedded_picture(file: Path) -> Encoded:
    """The picture in a file's `imageData`. It is too large to keep from the first reading."""
    with essential(file, "imageData"):
        return Encoded(_decoded(read_json(file, [])["imageData"]), f"The picture in {file}")


def _entry(file: Path, document: dict[str, Any], found: Annotations) -> Entry:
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
                if shape := _shape(item, kind, f"{file}, the mask of shape {number},"):
                    entry.shapes.append(shape)
                else:
                    found.no_area[kind] += 1
    return entry


def _shape(item: dict[str, Any], kind: str, mask_name: str) -> Shape | None:
    if kind in _NO_AREA:
        return None
    label, corners = class_name(item["label"]), points(item["points"])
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
