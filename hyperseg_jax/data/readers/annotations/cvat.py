"""CVAT's XML, "for images" and "for video"."""

import contextlib
import math
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

from hyperseg_jax.data.labels.shapes import (
    Shape,
    box_corners,
    ellipse_points,
    numbers,
    points,
    run_shape,
)
from hyperseg_jax.data.readers.annotations.entries import (
    Annotations,
    Entry,
    Video,
    class_name,
    essential,
)
from hyperseg_jax.data.readers.documents import read_xml
from hyperseg_jax.data.readers.naming import SPLITS

_NO_AREA = ("tag", "points", "polyline", "skeleton", "cuboid")
_Labelled = list[tuple[str | None, Element]]
"""Elements of shapes, each with its label."""


def read_cvat(files: list[Path], is_first_reading: bool = False) -> Annotations:
    """A project's subsets are its splits."""
    found = Annotations("cvat", is_layered=True)
    for file in files:
        root = read_xml(file, found.notes)
        with essential(file, "<labels>"):
            found.classes |= _labels(root)
        frames = list(_frames(file, root))
        found.videos[file] = _video(root, [entry for entry, _ in frames])
        # The `outside` shape that ends a track stands on a frame that nobody need have seen.
        frames = [(entry, elements) for entry, elements in frames if elements or is_first_reading]
        for entry, elements in (*_images(file, root), *frames):
            _add_shapes(found, entry, elements)
            found.entries.append(entry)
    return found


def _labels(root: Element) -> dict[str, int | None]:
    classes = {}
    for label in root.iterfind("meta//labels/label"):
        if label.findtext("type") not in _NO_AREA:
            colour = re.fullmatch("#([0-9a-fA-F]{6})", label.findtext("color", "").strip())
            classes[class_name(label.findtext("name"))] = int(colour[1], 16) if colour else None
    return classes


def _images(file: Path, root: Element) -> Iterator[tuple[Entry, _Labelled]]:
    for number, image in enumerate(root.iterfind("image"), 1):
        with essential(file, f"image number {number}"):
            entry = Entry(file, image.attrib["name"], split=_split(image))
        with entry.reading(f"image '{entry.picture}'"):
            entry.declare_size(image.get("height"), image.get("width"))
        yield entry, [(element.get("label"), element) for element in image]


def _frames(file: Path, root: Element) -> Iterator[tuple[Entry, _Labelled]]:
    """The export has a track's shape for every frame, not only for the key frames."""
    frames: dict[tuple[str, int], _Labelled] = {}
    for track in root.iterfind("track"):
        with essential(file, f"track {track.get('id')}"):
            for element in track.iterfind("*[@frame]"):
                shapes = frames.setdefault((_split(track), int(element.attrib["frame"])), [])
                if element.get("outside") != "1":
                    shapes.append((track.get("label"), element))
    sides = [root.findtext(f"meta//original_size/{side}") for side in ("height", "width")]
    for (split, frame), shapes in sorted(frames.items()):
        entry = Entry(file, f"frame_{frame:06}", split=split)
        with entry.reading("<original_size>"):
            entry.declare_size(*sides)
        yield entry, shapes


def _video(root: Element, tracked: list[Entry]) -> Video:
    highest = max((int(entry.picture.removeprefix("frame_")) for entry in tracked), default=0)
    starts, stops = (root.findall(f"meta//{end}_frame") for end in ("start", "stop"))
    step = re.search(r"step=([1-9]\d{0,8})", root.findtext("meta//frame_filter") or "")
    ends = [(end.text or "").strip() for end in (*starts, *stops)]
    if len(ends) != 2 or not all(re.fullmatch(r"\d{1,9}", end) for end in ends):
        return Video(highest=highest)  # A project has several tasks.
    frames = range(int(ends[0]), int(ends[1]) + 1, int(step[1]) if step else 1)
    return Video(frames, highest, root.findtext("meta//mode") == "annotation")


def _split(element: Element) -> str:
    return SPLITS.get(element.get("subset", "").casefold(), "")


def _add_shapes(found: Annotations, entry: Entry, elements: _Labelled) -> None:
    layers = []
    for number, (label, element) in enumerate(elements, 1):
        with entry.reading(f"<{element.tag}> number {number} of '{entry.picture}'"):
            if element.tag not in _NO_AREA and (shape := _shape(class_name(label), element)):
                layers.append((numbers([element.get("z_order", 0)])[0], number, shape))
            elif element.tag != "tag":
                found.no_area[element.tag] += 1
    entry.shapes = [shape for _, _, shape in sorted(layers)]


def _shape(label: str, element: Element) -> Shape | None:
    given = element.attrib
    turn = math.radians(numbers([given.get("rotation", 0)])[0])
    if element.tag == "mask":
        frame = [given[key] for key in ("left", "top", "width", "height")]
        return _mask(label, given["rle"], frame)
    if element.tag == "box":
        left, top, right, bottom = numbers([given[key] for key in ("xtl", "ytl", "xbr", "ybr")])
        corners = box_corners(left, top, right, bottom, turn)
        return Shape(label, "polygons", (corners,), is_box=True, overhangs=bool(turn))
    if element.tag == "ellipse":
        x, y, across, down = numbers([given[key] for key in ("cx", "cy", "rx", "ry")])
        return Shape(label, "polygons", (ellipse_points(x, y, across, down, turn),), overhangs=True)
    if element.tag != "polygon":
        raise ValueError("this kind of shape is unknown")
    corners = points([pair.split(",") for pair in given["points"].split(";") if pair.strip()])
    group = given.get("group_id", "")
    return Shape(label, "polygons", (corners,), group=group) if len(corners) > 2 else None


def _mask(label: str, text: str, frame: list[str]) -> Shape:
    runs: list[int] | None = None
    with contextlib.suppress(ValueError):
        runs = [int(run) for run in text.split(",")]
    left, top, width, height = numbers(frame).tolist()
    if runs and sum(runs) == (width + 1) * (height + 1):  # Early releases gave each side 1 short.
        width, height = width + 1, height + 1
    return run_shape(label, "rows", runs, (left, top, width, height))
