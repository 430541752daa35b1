"""Finds the pictures and videos in a folder, and tells `predict`'s results from users' files."""

import collections
import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from PIL import Image, PngImagePlugin, TiffImagePlugin

from hyperseg_jax.media.picture_files import is_image_file

SOFTWARE = "hyperseg-jax"
"""Stored in each picture that `predict` writes, and as "generator" in its JSON files."""
# What each result adds to its input's stem.
MASK, OVERLAY, CONFIDENCE, CUTOUT = ".png", "_overlay.jpg", "_confidence.png", "_cutout.png"
PROBABILITIES, POLYGONS, GEOTIFF, GEOJSON = "_probabilities.npy", ".json", ".tif", ".geojson"
VIDEO, FRAMES = "_overlay.mp4", "_frames"
_SOFTWARE_TAG = 305
VIDEO_SUFFIXES = frozenset(
    {".mp4", ".m4v", ".mov", ".qt", ".3gp", ".3g2", ".f4v", ".mkv", ".webm", ".avi", ".ogv", ".flv"}
    | {".mpg", ".mpeg", ".vob", ".ts", ".mts", ".m2ts", ".m2t", ".mxf", ".wmv", ".asf", ".nut"}
    # Streams with no container.
    | {".h264", ".264", ".h265", ".265", ".hevc", ".m2v", ".mjpeg", ".mjpg", ".y4m", ".ivf", ".dv"}
)


def is_our_output(path: Path) -> bool:
    """Whether `predict` wrote this picture."""
    # Unlike Image.open, these read the header of a picture of any size.
    openers = {MASK: PngImagePlugin.PngImageFile, GEOTIFF: TiffImagePlugin.TiffImageFile}
    opener: Callable[[Path], Image.Image] = openers.get(path.suffix, Image.open)
    try:
        with opener(path) as picture:
            tags = getattr(picture, "tag_v2", {})
            mark = picture.info.get(
                "Software", picture.info.get("comment", tags.get(_SOFTWARE_TAG))
            )
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError):
        return False
    return mark in (SOFTWARE, SOFTWARE.encode())


def is_result(path: str) -> bool:
    """As `is_our_output`, but a file that is not named like one is not opened."""
    return path.endswith((MASK, OVERLAY, GEOTIFF)) and is_our_output(Path(path))


def predictions_among(folder: Path, names: Sequence[str]) -> set[str]:
    """The results that `predict` left beside their images. Only likely files are opened."""
    stems = collections.Counter(os.path.splitext(name)[0] for name in names)
    likely = (
        name
        for name in names
        if name.endswith((OVERLAY, CONFIDENCE, CUTOUT))
        or (name.endswith((MASK, GEOTIFF)) and stems[os.path.splitext(name)[0]] > 1)
    )
    return {name for name in likely if is_our_output(folder / name)}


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
