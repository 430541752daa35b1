"""The VGG Image Annotator, 1 and 2: exported JSON or CSV, and saved projects."""

import collections
import csv
import io
import json
import re
import shlex
from pathlib import Path
from typing import Any

import numpy as np

from hyperseg_jax.data.labels.named_classes import UNNAMED
from hyperseg_jax.data.labels.shapes import (
    Shape,
    box_corners,
    brief,
    ellipse_points,
    mark_shape,
    numbers,
)
from hyperseg_jax.data.readers.annotations.entries import (
    Annotations,
    Entry,
    class_name,
    essential,
)
from hyperseg_jax.data.readers.text_files import MAX_DOCUMENT_BYTES, read_json, read_text
from hyperseg_jax.errors import HyperSegError, suggest, summarise

# From the likeliest name of the attribute that holds the class.
_USUAL = ("class(es|.?name)?", "labels?", "category|type|objects?(.?name)?", "names?")
_Region = tuple[Entry, str, Shape, dict[str, str]]
"""A shape without its label: its entry, its place there, and its attributes."""


def read_via(files: list[Path], attribute: str, sparse: bool = False) -> Annotations:
    """A region's class is the value of `attribute`, or of the one that seems to hold it.

    Points and open lines are read only if `sparse`.
    """
    found = Annotations("via")
    regions: list[_Region] = []
    for file in files:
        is_table = file.suffix.lower() == ".csv"
        images, options = (_table(file, found), {}) if is_table else _document(file, found)
        for key, image in images.items():
            with essential(file, f"entry {brief(key)}"):
                entry = Entry(file, image["filename"].strip())
            found.entries.append(entry)
            with entry.reading(f"image '{entry.picture}'"):
                regions += _regions(found, entry, image["regions"], options, sparse)
    _label(found, regions, attribute)
    return found


def _document(file: Path, found: Annotations) -> tuple[dict[str, Any], dict[str, Any]]:
    """The images, and a project's definitions of the attributes."""
    document = read_json(file, found.notes)
    with essential(file, "at the top"):
        if isinstance(document, list):
            return {str(number): image for number, image in enumerate(document, 1)}, {}
        images = dict(document.get("_via_img_metadata", document))
        return images, dict(document.get("_via_attributes", {}).get("region", {}))


def _table(file: Path, found: Annotations) -> dict[str, Any]:
    """CSV has a row per region, with JSON in two of its columns."""
    text = read_text(file, found.notes, MAX_DOCUMENT_BYTES)
    header = re.search(r"(?m)^(?=.*region_shape_attributes)[^,;\t|\n]*([,;\t|])", text[:65536])
    if not header:
        raise HyperSegError(f"{file} lacks VIA's columns. Export it from VIA again.")
    above = text.count("\n", 0, header.start())
    csv.field_size_limit(max(csv.field_size_limit(), 2**26))
    table = io.StringIO(text[header.start() :], newline=None)
    rows = csv.reader(table, delimiter=header[1], skipinitialspace=True)
    images: dict[str, Any] = {}
    try:
        columns = [name.strip(" #") for name in next(rows)]
        for fields in (fields for fields in rows if any(map(str.strip, fields))):
            with essential(file, f"line {above + rows.line_num}"):
                row = dict(zip(columns, map(str.strip, fields), strict=False))
                name = row["filename"]
                image = images.setdefault(name, {"filename": name, "regions": []})
                if shape := json.loads(row["region_shape_attributes"] or "{}"):
                    named = json.loads(row["region_attributes"] or "{}")
                    image["regions"].append({"shape_attributes": shape, "region_attributes": named})
    except (csv.Error, RecursionError) as error:
        where = f"{file}, line {above + rows.line_num}"
        raise HyperSegError(f"{where}: {error}. Export it from VIA again.") from None
    return images


def _regions(
    found: Annotations, entry: Entry, listed: Any, options: Any, sparse: bool
) -> list[_Region]:
    regions = []
    for number, item in enumerate(listed.values() if isinstance(listed, dict) else listed, 1):
        where = f"region {number} of '{entry.picture}'"
        with entry.reading(where):
            if shape := _shape(item["shape_attributes"], sparse):
                given = (item.get("region_attributes") or {}).items()
                values = {key: _value(value, options.get(key, {})) for key, value in given}
                regions.append((entry, where, shape, {k: v for k, v in values.items() if v}))
            else:
                kind = item["shape_attributes"]["name"]
                found.leave_out(kind, kind != "polygon")
    return regions


def _shape(given: dict[str, Any], sparse: bool) -> Shape | None:
    kind = given["name"]
    if kind == "rect":
        x, y, width, height = numbers([given[key] for key in ("x", "y", "width", "height")])
        return Shape("", "polygons", (box_corners(x, y, x + width, y + height),), is_box=True)
    if kind in ("circle", "ellipse"):
        radii = ("r", "r") if kind == "circle" else ("rx", "ry")
        values = [*(given[key] for key in ("cx", "cy", *radii)), given.get("theta") or 0]
        return Shape("", "outlined", (np.rint(ellipse_points(*numbers(values))),), overhangs=True)
    if kind == "point":
        return (
            mark_shape("", "points", numbers([given["cx"], given["cy"]])[None]) if sparse else None
        )
    if kind not in ("polygon", "polyline"):
        raise ValueError(f"the shape {brief(kind)} is unknown")
    x, y = numbers(given["all_points_x"]), numbers(given["all_points_y"])
    if len(x) != len(y):
        raise ValueError(f"it has {len(x)} x and {len(y)} y coordinates")
    corners = np.stack([x, y], axis=1)
    if len(x) > 2 and (kind == "polygon" or (x[0], y[0]) == (x[-1], y[-1])):
        return Shape("", "outlined", (corners,))
    return mark_shape("", "line", corners) if sparse and kind == "polyline" else None


def _value(value: Any, definition: dict[str, Any]) -> str:
    """Ticked boxes are joined by "+". An option that is only numbered goes by its description."""
    if isinstance(value, dict):
        return "+".join(_value(key, definition) for key in sorted(value) if value[key])
    text = "" if value is None or not str(value).strip() else class_name(value)
    described = (definition.get("options") or {}).get(text) if text.isdecimal() else None
    return class_name(described) if described else text


def _label(found: Annotations, regions: list[_Region], attribute: str) -> None:
    values: dict[str, set[str]] = collections.defaultdict(set)
    for _, _, _, attributes in regions:
        for key, value in attributes.items():
            values[key].add(value)
    if attribute and attribute not in values:
        choices = suggest(attribute, values) if values else "They have none."
        raise HyperSegError(f"--class-attribute: no region has '{attribute}'. {choices}")
    attribute = attribute or _likeliest(values, regions)
    names = values.get(attribute, {UNNAMED})
    if attribute:
        found.notes.append(f"The classes are the values of the attribute '{attribute}'.")
        if len(names) == 1 and (bare := sum(attribute not in region[3] for region in regions)):
            found.notes.append(f"{bare:,} regions lack it, and get the only class, '{min(names)}'.")
    for entry, where, shape, attributes in regions:
        with entry.reading(where):
            label = attributes[attribute] if len(names) > 1 else min(names)
            entry.shapes.append(shape._replace(label=label))


def _likeliest(values: dict[str, set[str]], regions: list[_Region]) -> str:
    keys = [key for key in values if len(values[key]) > 1] or list(values)
    for usual in _USUAL:
        if named := [key for key in values if re.fullmatch(usual, key.strip(), re.IGNORECASE)]:
            keys = [key for key in named if key in keys] or (named if usual in _USUAL[:2] else keys)
            if set(keys) <= set(named):
                break
    if all(len({region[3].get(key) for key in keys}) <= 1 for region in regions):
        return keys[0] if keys else ""
    examples = summarise([f"'{key}' ({summarise(sorted(values[key]), 3)})" for key in keys])
    raise HyperSegError(
        f"The regions in {regions[0][0].file} have several attributes that could be their class: "
        f"{examples}. Choose one, as in --class-attribute={shlex.quote(keys[0])}."
    )
