"""CVAT's XML, "for images" and "for video", whose frames may be extracted under other names."""

import collections
import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

from hyperseg_jax.data.labels.shapes import (
    Shape,
    box_corners,
    ellipse_points,
    mark_shape,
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
from hyperseg_jax.data.readers.annotations.locator import Locator
from hyperseg_jax.data.readers.text_files import read_xml
from hyperseg_jax.data.readers.tree import SPLITS

_NEVER_READ = ("tag", "skeleton", "cuboid")
_MARKS = ("points", "polyline")
_Labelled = list[tuple[str | None, Element]]
"""Elements of shapes, each with its label."""
_FRAME = re.compile(r"frame_(\d{6,9})(?:\.\w+)?")
_NUMBERED = re.compile(r"(.*?)(\d{1,9})(\D*)")
_LOOK = "Look at `check --sheet`, or export the frames from CVAT with the annotations."


def read_cvat(
    files: list[Path], is_first_reading: bool = False, sparse: bool = False
) -> Annotations:
    """A project's subsets are its splits. Points and lines are read only if `sparse`."""
    unread = _NEVER_READ if sparse else (*_NEVER_READ, *_MARKS)
    found = Annotations("cvat", is_layered=True)
    for file in files:
        root = read_xml(file, found.notes)
        with essential(file, "<labels>"):
            found.classes |= _labels(root, unread)
        frames = list(_frames(file, root))
        found.videos[file] = _video(root, [entry for entry, _ in frames])
        # The `outside` shape that ends a track stands on a frame that nobody need have seen.
        frames = [(entry, elements) for entry, elements in frames if elements or is_first_reading]
        for entry, elements in (*_images(file, root), *frames):
            _add_shapes(found, entry, elements, unread)
            found.entries.append(entry)
    return found


def _labels(root: Element, unread: tuple[str, ...]) -> dict[str, int | None]:
    classes = {}
    for label in root.iterfind("meta//labels/label"):
        is_joint = label.findtext("type") == "points" and label.findtext("parent")  # A skeleton's.
        if label.findtext("type") not in unread and not is_joint:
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


def _add_shapes(
    found: Annotations, entry: Entry, elements: _Labelled, unread: tuple[str, ...]
) -> None:
    layers = []
    for number, (label, element) in enumerate(elements, 1):
        with entry.reading(f"<{element.tag}> number {number} of '{entry.picture}'"):
            if element.tag not in unread and (shape := _shape(class_name(label), element)):
                layers.append((numbers([element.get("z_order", 0)])[0], number, shape))
            elif element.tag != "tag":
                found.leave_out(element.tag, element.tag in _MARKS)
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
    if element.tag not in ("polygon", *_MARKS):
        raise ValueError("this kind of shape is unknown")
    corners = points([pair.split(",") for pair in given["points"].split(";") if pair.strip()])
    if element.tag in _MARKS:
        return mark_shape(label, "line" if element.tag == "polyline" else "points", corners)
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


def locate_frames(found: Annotations, locator: Locator) -> None:
    """Gives a `path` to the entries that have CVAT's own names for frames, where it must."""
    groups: dict[tuple[Path, str], list[tuple[int, Entry]]] = collections.defaultdict(list)
    for entry in found.entries:
        if named := _FRAME.fullmatch(entry.picture):
            groups[entry.file, entry.split].append((int(named[1]), entry))
    for (file, split), frames in groups.items():
        listed = {number for number, _ in frames}
        video = found.videos.get(file, Video())
        own = [entry for _, entry in frames if locator.find(entry.picture, file, split)]
        if len(own) == len(frames) and not video.highest:  # The file names each picture itself.
            continue
        pictures = _nearest_run(locator, file, split, own_names=bool(own))
        paths, how, is_sure = _number(pictures, listed, video, bool(own))
        if not paths.keys() & listed or (own and not (is_sure or video.highest)):
            continue
        for number, entry in frames:
            entry.path = paths.get(number, "")
            entry.problem = entry.problem or ("" if entry.path else _missing(entry, pictures))
        if how:
            first = min(paths.keys() & listed)
            text = f"Frame {first} of {file} is taken to be {paths[first]}, as {how}."
            if is_sure:
                found.notes.append(text)
            else:
                found.warnings.append(f"{text} {_LOOK}")


def _nearest_run(locator: Locator, file: Path, split: str, own_names: bool) -> list[str]:
    """The pictures of the folder that fits the file best, if one does."""
    folders = collections.defaultdict(list)
    for path in locator.pictures:
        if not own_names or _FRAME.fullmatch(os.path.basename(path).lower()):
            folders[os.path.dirname(path)].append(path)
    ranked = sorted(
        ((locator.closeness(paths[0], file, split), paths) for paths in folders.values()),
        reverse=True,
    )
    is_tie = len(ranked) > 1 and ranked[0][0] == ranked[1][0]
    return ranked[0][1] if ranked and not is_tie else []


def _number(
    pictures: list[str], listed: set[int], video: Video, own_names: bool
) -> tuple[dict[int, str], str, bool]:
    """The picture of each frame, why if that needs saying, and whether that is beyond doubt."""
    by_number = _by_number(pictures)
    numbers, frames, highest = sorted(by_number), video.frames, max(video.highest, *listed)
    goes_by_text = not own_names and (video.is_of_pictures or not by_number)
    if frames and len(frames) == len(pictures) and goes_by_text:
        in_order = dict(zip(frames, sorted(pictures), strict=True))
        return in_order, "the task has as many frames, and CVAT sorts names as text", False
    if not numbers:
        return {}, "", False
    is_unbroken = numbers[-1] - numbers[0] + 1 == len(numbers)
    if frames and len(frames) == len(numbers) and is_unbroken and numbers != list(frames):
        in_order = dict(zip(frames, map(by_number.__getitem__, numbers), strict=True))
        return in_order, "the task has as many frames as there are pictures", True
    could_be_from_one = is_unbroken and numbers[0] == 1 and highest < numbers[-1]
    if could_be_from_one and not (frames and numbers[-1] == frames[-1]):
        if 0 in listed or not own_names or (frames and numbers[-1] > frames[-1]):
            shifted = {number - 1: path for number, path in by_number.items()}
            end = frames[-1] if frames else highest
            is_sure = numbers[-1] == end + 1 and bool(frames or 0 in listed)
            return shifted, "the pictures are numbered from 1, and the frames from 0", is_sure
        return by_number, "they have one number, though FFmpeg counts from 1 and CVAT from 0", False
    if own_names:
        return {}, "", False
    if frames and numbers[-1] > frames[-1]:
        return by_number, "they have one number, though the task ends before the pictures do", False
    return by_number, "they have one number", True


def _by_number(pictures: list[str]) -> dict[int, str]:
    """Empty unless their names differ only in a number."""
    stems = [_NUMBERED.fullmatch(Path(path).stem) for path in pictures]
    found = {int(stem[2]): path for stem, path in zip(stems, pictures, strict=True) if stem}
    patterns = {(stem[1], stem[3]) for stem in stems if stem}
    return found if len(patterns) == 1 and len(found) == len(pictures) else {}


def _missing(entry: Entry, pictures: list[str]) -> str:
    return (
        f"{entry.file}: the picture '{entry.picture}' is missing from "
        f"{os.path.dirname(pictures[0])}. Extract every frame, with `ffmpeg -i VIDEO -fps_mode "
        "passthrough -start_number 0 images/%d.png`."
    )
