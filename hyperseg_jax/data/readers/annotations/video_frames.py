"""Finds the frames of a video that was labelled in CVAT, and extracted under other names."""

import collections
import os
import re
from pathlib import Path

from hyperseg_jax.data.readers.annotations.entries import Annotations, Entry, Video
from hyperseg_jax.data.readers.annotations.locating import Locator

_FRAME = re.compile(r"frame_(\d{6,9})(?:\.\w+)?")
_NUMBERED = re.compile(r"(.*?)(\d{1,9})(\D*)")
_LOOK = "Look at `check --sheet`, or export the frames from CVAT with the annotations."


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
