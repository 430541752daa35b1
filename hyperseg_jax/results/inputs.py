"""Finds what `predict` was given, and gives each input an output name of its own."""

import collections
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from hyperseg_jax.media.pictures import is_image_file

VIDEO_SUFFIXES = frozenset(
    {".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi", ".mpg", ".mpeg", ".mts", ".ogv", ".wmv"}
)
# What an image or a video adds to its stem.
MASK, OVERLAY, CONFIDENCE = ".png", "_overlay.jpg", "_confidence.png"
VIDEO, FRAMES = "_overlay.mp4", "_frames"


class Input(NamedTuple):
    """`stem` is the path of its outputs, less their endings."""

    source: str
    kind: Literal["image", "video", "camera"]
    stem: Path

    def output(self, ending: str) -> Path:
        return self.stem.with_name(self.stem.name + ending)

    @property
    def endings(self) -> tuple[str, ...]:
        return (MASK, OVERLAY, CONFIDENCE) if self.kind == "image" else (VIDEO, FRAMES)


def find_inputs(names: Sequence[str], output: Path) -> tuple[list[Input], list[str]]:
    """The inputs, and a message for each name that gave none.

    A folder's tree is mirrored in `output`, under the folder's name if there are several.
    """
    found: dict[str, Input] = {}
    problems: list[str] = []
    several = sum(map(os.path.isdir, names)) > 1
    for name in names:
        path = Path(name).expanduser()
        if path.is_dir():
            base = output / path.resolve().name if several else output
            files = [(f, base / f.relative_to(path)) for f in _walk(path, output, problems)]
            if not files:
                problems.append(f"{name} holds no images or videos. Check the path.")
        elif re.fullmatch(r"camera:\d+", name) and not path.exists():
            found[name] = Input(name, "camera", output / name.replace(":", "_"))
            continue
        else:
            files = [(path, output / path.name)]
        for file, target in files:
            is_video = file.suffix.lower() in VIDEO_SUFFIXES
            item = Input(str(file), "video" if is_video else "image", target)
            found.setdefault(os.path.abspath(file), item)
    return _with_distinct_stems(list(found.values())), problems


def _walk(folder: Path, output: Path, problems: list[str]) -> Iterator[Path]:
    def unreadable(error: OSError) -> None:
        problems.append(f"Cannot list {error.filename}: {error.strerror}.")

    seen = {output.resolve(), folder.resolve()}  # Neither earlier results, nor a loop of links.
    for parent, folders, files in os.walk(folder, onerror=unreadable, followlinks=True):
        real = {Path(parent, name).resolve(): name for name in sorted(folders) if name[0] != "."}
        folders[:] = [name for path, name in real.items() if path not in seen]
        seen.update(real)
        for name in sorted(files):
            if is_image_file(name) or (
                name[0] != "." and Path(name).suffix.lower() in VIDEO_SUFFIXES
            ):
                yield Path(parent, name)


def _with_distinct_stems(inputs: list[Input]) -> list[Input]:
    """Drops each file's suffix, unless two would then collide, as a.jpg and a.png do."""

    def keys(item: Input) -> set[str]:  # File systems may not tell upper case from lower.
        return {str(item.output(ending)).casefold() for ending in item.endings}

    short = [item._replace(stem=item.stem.with_suffix("")) for item in inputs]
    counts = collections.Counter(key for item in short for key in keys(item))
    taken = {key for key, count in counts.items() if count == 1}
    repeats: collections.Counter[Path] = collections.Counter()
    results = []
    for full, item in zip(inputs, short, strict=True):
        if any(counts[key] > 1 for key in keys(item)):
            item = full
            while keys(item) & taken:
                repeats[full.stem] += 1
                item = full._replace(stem=full.output(f"-{repeats[full.stem] + 1}"))
            taken |= keys(item)
        results.append(item)
    return results
