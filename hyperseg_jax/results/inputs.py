"""Finds what `predict` was given, and gives each input an output name of its own."""

import collections
import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from hyperseg_jax.files import user_path
from hyperseg_jax.media.picture_files import is_image_file
from hyperseg_jax.media.provenance import (
    CONFIDENCE,
    FRAMES,
    GEOTIFF,
    MASK,
    OVERLAY,
    VIDEO,
    is_our_output,
)
from hyperseg_jax.results.wanted import FILES, Wanted

VIDEO_SUFFIXES = frozenset(
    {".mp4", ".m4v", ".mov", ".qt", ".3gp", ".3g2", ".f4v", ".mkv", ".webm", ".avi", ".ogv", ".flv"}
    | {".mpg", ".mpeg", ".vob", ".ts", ".mts", ".m2ts", ".m2t", ".mxf", ".wmv", ".asf", ".nut"}
    # Streams with no container.
    | {".h264", ".264", ".h265", ".265", ".hevc", ".m2v", ".mjpeg", ".mjpg", ".y4m", ".ivf", ".dv"}
)


class Input(NamedTuple):
    """`stem` is the path of its outputs, less their endings."""

    source: str
    kind: Literal["image", "video", "camera"]
    stem: Path

    def output(self, ending: str) -> Path:
        """A result's path. A GeoTIFF mask gets a longer name where it would be its own input."""
        path = self.stem.with_name(self.stem.name + ending)
        if ending == GEOTIFF and os.path.exists(path) and os.path.exists(self.source):
            return self.output("_mask" + ending) if path.samefile(self.source) else path
        return path

    @property
    def endings(self) -> tuple[str, ...]:
        return (MASK, OVERLAY, CONFIDENCE) if self.kind == "image" else (VIDEO, FRAMES)


def find_inputs(
    names: Sequence[str],
    output: Path,
    wanted: Wanted = Wanted(),  # noqa: B008 (it is frozen)
    left_out: list[Path] | None = None,
) -> tuple[list[Input], list[str]]:
    """The inputs, and a message for each name that gave none.

    A folder's tree is mirrored in `output`, under the folder's name if there are several. Its
    files that are neither images nor videos are added to `left_out`.
    """
    found: dict[object, Input] = {}
    problems: list[str] = []
    paths = [user_path(name) for name in names]
    several = sum(map(os.path.isdir, paths)) > 1
    for name, path in zip(names, paths, strict=True):
        if os.path.isdir(path):
            base = output / path.resolve().name if several else output
            walk = walk_media(path, output, problems, [] if left_out is None else left_out)
            files = [(file, base / file.relative_to(path)) for file in walk]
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
            found.setdefault((os.path.realpath(file.parent), file.name), item)
    return _with_distinct_stems(list(found.values()), output, wanted), problems


def walk_media(
    folder: Path, output: Path, problems: list[str], left_out: list[Path]
) -> Iterator[Path]:
    """The pictures and videos below `folder`, in order, but not those in `output`."""

    def unreadable(error: OSError) -> None:
        problems.append(f"Cannot list {error.filename}: {error.strerror}.")

    seen = {output.resolve(), folder.resolve()}  # Neither earlier results, nor a loop of links.
    for parent, folders, files in os.walk(folder, onerror=unreadable, followlinks=True):
        real = {Path(parent, name).resolve(): name for name in sorted(folders) if name[0] != "."}
        folders[:] = [name for path, name in real.items() if path not in seen]
        seen.update(real)
        is_output = Path(parent).resolve().is_relative_to(output.resolve())
        for path in (Path(parent, name) for name in sorted(files) if name[0] != "."):
            if not (is_image_file(path) or _is_video(path)):
                left_out.append(path)
            elif not (is_output and (path.name.endswith(VIDEO) or is_our_output(path))):
                yield path


def _is_video(path: Path) -> bool:
    """TypeScript shares its suffix with MPEG's transport streams, whose packets begin with G."""
    if path.suffix.lower() == ".ts":
        with contextlib.suppress(OSError), path.open("rb") as file:
            head = file.read(1024)
            return any(head[i::n].startswith(b"GGGG") for n in (188, 192) for i in range(n))
    return path.suffix.lower() in VIDEO_SUFFIXES


def _with_distinct_stems(inputs: list[Input], output: Path, wanted: Wanted) -> list[Input]:
    """Drops each file's suffix, unless two would then collide, as a.jpg and a.png do."""

    def keys(item: Input) -> set[str]:  # File systems may not tell upper case from lower.
        endings = {*item.endings, *(wanted.endings if item.kind == "image" else ())}
        return {f"{item.stem}{ending}".casefold() for ending in endings}

    short = [item._replace(stem=item.stem.with_suffix("")) for item in inputs]
    counts = collections.Counter(key for item in short for key in keys(item))
    if "coco" in wanted:
        counts[str(output / FILES["coco"]).casefold()] += 1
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
