"""COCO's JSON: polygons, and run-length encodings (RLE) as lists or as text.

Crowds are their class like any other shape, because CVAT marks every brushed mask as one.
"""

import functools
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hyperseg_jax.data.labels.named_classes import UNNAMED
from hyperseg_jax.data.labels.shapes import Shape, box_corners, brief, numbers, points, run_shape
from hyperseg_jax.data.readers.annotations.entries import (
    Annotations,
    Entry,
    class_name,
    essential,
    fault,
)
from hyperseg_jax.data.readers.text_files import read_json
from hyperseg_jax.errors import HyperSegError, summarise

_OTHER_TASKS = ("captions_", "person_keypoints_", "panoptic_", "stuff_", "image_info_")


class _Object(NamedTuple):
    """An annotation in an eighth of the memory that its lists of floats would take."""

    id: Any
    image: str
    category: str
    shape: Shape | Exception | None


def read_coco(files: list[Path], is_first_reading: bool = False) -> Annotations:
    """Files for different splits may number their categories differently: names decide."""
    found = Annotations("coco", fills_boxes=False)
    wanted = [file for file in files if not file.name.startswith(_OTHER_TASKS)] or files
    if others := [file.name for file in files if file not in wanted]:
        found.notes.append(f"COCO's other tasks are left out: {summarise(others)}. See --masks.")
    for file in wanted:
        document = read_json(file, found.notes, functools.partial(_compact, not is_first_reading))
        if isinstance(document, dict) and {"images", "annotations"} & document.keys():
            _add_file(found, file, document)
    return found


def _add_file(found: Annotations, file: Path, document: dict[str, Any]) -> None:
    if not document.get("annotations"):  # As in test sets whose labels are withheld.
        found.warnings.append(f"{file} has no annotations and is left out.")
        return
    with essential(file, "'categories'"):
        names = _categories(document.get("categories") or [])
    entries = _images(file, document)
    if isinstance(info := document.get("info"), dict) and info.get("contributor") == "Label Studio":
        found.stretched.add(file)
    if not isinstance(document["annotations"], list):
        raise HyperSegError(fault(file, "'annotations'", ValueError("it is no list")))
    for number, item in enumerate(document["annotations"], 1):
        if not (isinstance(item, _Object) and item.image in entries):
            image = f" {item.image}" if isinstance(item, _Object) else ""
            error = ValueError(f"its image_id{image} is none of the file's images")
            found.faults.append((file, fault(file, _place(item, number), error)))
        else:
            _add_object(found, entries[item.image], item, number, names)
    used = {shape.label for entry in entries.values() for shape in entry.shapes}
    parents = _roboflow_parents(document.get("categories") or []) - used
    found.classes |= {name: None for name in names.values() if name not in parents}
    found.entries += entries.values()


def _add_object(
    found: Annotations, entry: Entry, item: _Object, number: int, names: dict[str, str]
) -> None:
    shape = item.shape
    if names and item.category not in names:
        shape = ValueError(f"its category_id {item.category} is none of the file's categories")
    if isinstance(shape, Exception):
        where = f"{_place(item, number)} of '{entry.picture}'"
        entry.problem = entry.problem or fault(entry.file, where, shape)
    elif shape is None:
        found.no_area["annotation"] += 1
    else:
        unnamed = UNNAMED if item.category == "None" else f"class_{item.category}"
        label, group = names.get(item.category, unnamed), str(number)
        entry.shapes.append(shape._replace(label=label, group=group))


def _place(item: Any, number: int) -> str:
    has_id = isinstance(item, _Object) and item.id is not None
    return f"annotation {brief(item.id)}" if has_id else f"annotation number {number}"


def _categories(listed: list[dict[str, Any]]) -> dict[str, str]:
    """The name for each id, in the order of the ids."""
    names: dict[str, str] = {}
    for category in listed:
        key, name = _key(category["id"]), class_name(category["name"])
        if names.setdefault(key, name) != name:
            raise ValueError(f"'{names[key]}' and '{name}' have the same id")
    is_numeric = all(key.removeprefix("-").isdecimal() for key in names)
    return dict(sorted(names.items(), key=lambda item: int(item[0]))) if is_numeric else names


def _roboflow_parents(listed: list[dict[str, Any]]) -> set[str]:
    """Roboflow lists the project itself as a category, above the real ones."""
    parents = {str(category.get("supercategory")) for category in listed}
    tops = {class_name(c["name"]) for c in listed if c.get("supercategory") == "none"}
    others = {class_name(c["name"]) for c in listed if c.get("supercategory") != "none"}
    return tops & parents - others


def _images(file: Path, document: dict[str, Any]) -> dict[str, Entry]:
    entries: dict[str, Entry] = {}
    with essential(file, "at the top"):
        images = list(document["images"])
    for number, image in enumerate(images, 1):
        with essential(file, f"image number {number}"):
            name = image.get("file_name") or image.get("coco_url") or image["file_name"]
            entry, key = Entry(file, name.strip()), _key(image["id"])
            if entries.setdefault(key, entry) is not entry:
                raise ValueError(f"'{entries[key].picture}' and '{name}' have the same id, {key}")
        with entry.reading(f"image '{name}'"):
            entry.declare_size(image.get("height"), image.get("width"))
    return entries


def _key(value: Any) -> str:
    """Tools write one id as 7, 7.0 and "7"."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _compact(turns: bool, item: dict[str, Any]) -> Any:
    if (
        "image_id" not in item
        or not {"segmentation", "bbox", "category_id", "segments_info"} & item.keys()
    ):
        return item
    shape: Shape | Exception | None
    try:
        shape = _shape(item)
        shape = _turned(shape, item) if turns and shape else shape
    except (ValueError, LookupError, TypeError) as error:
        shape = error.with_traceback(None)
    return _Object(item.get("id"), _key(item["image_id"]), _key(item.get("category_id")), shape)


def _shape(item: dict[str, Any]) -> Shape | None:
    outline = item.get("segmentation")
    if "segments_info" in item:
        raise ValueError("panoptic annotations are not read; use the instances file")
    if not outline or outline == [[]]:
        if not item.get("bbox"):
            return None
        left, top, width, height = numbers(item["bbox"])[:4]
        return Shape(
            "", "polygons", (box_corners(left, top, left + width, top + height),), is_box=True
        )
    if isinstance(outline, list) and len(outline) == 1 and isinstance(outline[0], dict):
        outline = outline[0]
    if isinstance(outline, dict):
        counts, (height, width) = outline["counts"], outline["size"]
        runs = _unpacked(counts) if isinstance(counts, str) else counts
        return run_shape("", "columns", runs, (0, 0, width, height))
    if not isinstance(outline, list):
        raise ValueError(f"its segmentation, {brief(outline)}, is no list of polygons")
    # VIA leaves out the list around a single polygon, and some scripts write it as points.
    is_single = not isinstance(outline[0], list) or all(_is_point(part) for part in outline)
    parts = [points(part) for part in ([outline] if is_single else outline)]
    kept = tuple(part for part in parts if len(part) > 2)
    area = item.get("area") if len(kept) > 1 else 0
    return Shape("", "polygons", kept, stated_area=_area(area)) if kept else None


def _area(given: Any) -> float:
    """0 if it is no number: only holes depend on it."""
    try:
        return float(given)
    except (ValueError, TypeError, OverflowError):
        return 0.0


def _turned(shape: Shape, item: dict[str, Any]) -> Shape:
    """CVAT stores a box unturned, with its angle among the attributes. Outlines come turned."""
    attributes = item.get("attributes")
    degrees = attributes.get("rotation") if isinstance(attributes, dict) else None
    if shape.is_box:
        others = [*item["bbox"][4:5], *(item.get(key) for key in ("angle", "rotation", "theta"))]
        if not degrees and numbers([value or 0 for value in others]).any():
            raise ValueError(
                "its box seems to have an angle, and tools differ on what that means; give its "
                "corners as its segmentation"
            )
    if not (degrees and item.get("bbox") and shape.kind == "polygons" and len(shape.parts) == 1):
        return shape
    left, top, width, height = numbers(item["bbox"])[:4]
    sides = (left, top, left + width, top + height)
    gaps = np.abs(shape.parts[0][:, None] - box_corners(*sides)).max(axis=2)
    if max(gaps.min(axis=0).max(), gaps.min(axis=1).max()) > 0.02:
        return shape
    turn = math.radians(numbers([degrees])[0])
    # After a quarter turn, corners that were turned already would fill their bbox too.
    if not shape.is_box and abs(math.sin(2 * turn)) < 1e-3:
        return shape
    return shape._replace(parts=(box_corners(*sides, turn=turn),), overhangs=True)


def _is_point(part: Any) -> bool:
    return isinstance(part, list) and len(part) == 2 and not isinstance(part[0], list)


def _unpacked(text: str) -> np.ndarray:
    """Run lengths from text, in which each is a signed number of 5 bits a character.

    A sixth bit says that the number goes on. From the fourth, each is a difference from the
    length two before it.
    """
    digits = np.frombuffer(text.encode(errors="replace"), np.uint8).astype(np.int64) - ord("0")
    if not len(digits) or digits.min() < 0 or digits.max() > 63 or digits[-1] > 31:
        raise ValueError("its 'counts' are not in COCO's compressed form")
    lasts = np.flatnonzero(digits < 32)
    lengths = np.diff(lasts, prepend=-1)
    firsts = lasts - lengths + 1
    shifts = 5 * (np.arange(len(digits)) - np.repeat(firsts, lengths))
    runs = np.add.reduceat((digits & 31) << shifts, firsts) - (digits[lasts] >> 4 << 5 * lengths)
    runs[1::2], runs[2::2] = runs[1::2].cumsum(), runs[2::2].cumsum()
    return runs
