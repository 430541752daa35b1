"""Writes the chosen pictures, with a contact sheet and a list, into a folder of their own."""

import collections
import csv
import logging
import math
import os
import shlex
import shutil
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from hyperseg_jax.data.writers import as_png, new_folder, output_folder
from hyperseg_jax.errors import HyperSegError, summarise
from hyperseg_jax.files import can_write
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.drawing import contact_sheet, encoded
from hyperseg_jax.media.footage import FrameSource, read_frames
from hyperseg_jax.results.regions import as_text
from hyperseg_jax.terminal import track

IMAGES, SHEET, LISTING = "images", "contact-sheet.jpg", "selected.csv"
_log = logging.getLogger(__name__)
_TILE, _SHEET_WIDTH, _CAPTION = 320, 4000, 18  # Pixels.
_LONGEST_PREFIXED = 200  # Bytes of a stem. File systems allow 255 for a name.


class SelectedPicture(NamedTuple):
    """A picture that was written, the file that it came from and, in a video, its time."""

    path: Path
    source: Path
    seconds: float | None


def check_output(output: Path, sources: Sequence[Path], dataset: str) -> Path:
    """The folder to write. It must be new or empty, and apart from all that is read."""
    for source in sources:
        if output.resolve().is_relative_to(source.resolve()):
            raise HyperSegError(
                f"{output} is inside the input {source}. Choose an --output outside it."
            )
    if os.path.isfile(output / LISTING) and os.path.isdir(output / IMAGES):
        raise HyperSegError(
            f"{output} holds an earlier selection, and perhaps your labels. Choose another "
            f"--output. To add to labelled pictures, also give --data={shlex.quote(str(output))}."
        )
    if not can_write(output) and not os.path.isfile(output):
        raise HyperSegError(f"Cannot write {output}. Check the path and its permissions.")
    return output_folder(output, dataset or os.devnull)


def write_selection(
    target: Path,
    chosen: Sequence[FrameSource],
    candidates: Collection[FrameSource],
    labelled: Iterable[str],
    bands: Bands,
) -> list[SelectedPicture]:
    """Writes all or nothing. Picture files are copied as they are, and frames become PNGs.

    `labelled` has the names of a dataset's pairs, which the new pictures must not take.
    """
    names = _Names({frame.path for frame in candidates}, labelled)
    ranks = {frame: rank for rank, frame in enumerate(chosen, 1)}
    columns = math.ceil(math.sqrt(len(chosen)))
    side = min(_TILE, _SHEET_WIDTH // columns)
    written, tiles = {}, {}
    with new_folder(target) as draft:
        (draft / IMAGES).mkdir()
        frames = read_frames(sorted(chosen), bands, _refuse)
        for frame, pixels, seconds in track(frames, "Writing", len(chosen)):
            name = names.take(frame.path, seconds)
            if seconds is None:
                shutil.copyfile(frame.path, draft / IMAGES / name)
            else:
                (draft / IMAGES / name).write_bytes(as_png(pixels))
            written[frame] = SelectedPicture(target / IMAGES / name, frame.path.absolute(), seconds)
            tiles[frame] = _tile(pixels, f"{ranks[frame]}  {name}", side)
        if lost := [frame for frame in chosen if frame not in written]:
            _refuse(f"{lost[0].path} has fewer frames than a moment ago.")
        rows = [chosen[start : start + columns] for start in range(0, len(chosen), columns)]
        sheet = contact_sheet([[tiles[frame] for frame in row] for row in rows], side + _CAPTION)
        (draft / SHEET).write_bytes(encoded(sheet, "JPEG", quality=90))
        _write_listing(draft / LISTING, pictures := [written[frame] for frame in chosen])
    if names.changed:
        _log.warning("Renamed, since other pictures share the name: %s.", summarise(names.changed))
    return pictures


def _refuse(problem: str) -> None:
    raise HyperSegError(f"{problem} Then run this again.")


class _Names:
    """Labels find their pictures by the stem, so no two may share one, on any file system.

    A file that shares its stem with another candidate gets its folders' names too, whether or not
    that one is chosen now: it may be later.
    """

    def __init__(self, files: Iterable[Path], labelled: Iterable[str]) -> None:
        self._taken = {_folded(name.rpartition("/")[2]) for name in labelled}
        self._files = collections.defaultdict(list)
        for path in files:
            self._files[_folded(path.stem)].append(path)
        self.changed: list[str] = []

    def take(self, path: Path, seconds: float | None) -> str:
        time, suffix = ("", path.suffix) if seconds is None else (_timestamp(seconds), ".png")
        stems = (stem + time for stem in self._stems(path))
        stem = next(stem for stem in stems if _folded(stem) not in self._taken)
        self._taken.add(_folded(stem))
        if stem != path.stem + time:
            self.changed.append(f"{path} as {stem}{suffix}")
        return stem + suffix

    def _stems(self, path: Path) -> Iterator[str]:
        """The own stem, that after as many folders as tell it apart, and those with a number."""
        others = [x for x in self._files[_folded(path.stem)] if x.parent != path.parent]
        depths = range(len(Path(os.path.abspath(path)).parts) - 1)
        apart = (n for n in depths if all(_tail(x, n) != _tail(path, n) for x in others))
        stem = _tail(path, next(apart, 0))
        yield (stem := stem if len(os.fsencode(stem)) <= _LONGEST_PREFIXED else path.stem)
        yield from (f"{stem[:_LONGEST_PREFIXED]}_{n}" for n in range(2, len(self._taken) + 3))


def _tail(path: Path, folders: int) -> str:
    parents = Path(os.path.abspath(path)).parts[1:-1]
    return "_".join([*parents[max(0, len(parents) - folders) :], path.stem])


def _folded(stem: str) -> str:
    return unicodedata.normalize("NFC", stem).casefold()


def _timestamp(seconds: float) -> str:
    """Such as _0h12m03s500, which sorts by time."""
    whole, milliseconds = divmod(max(0, round(1000 * seconds)), 1000)
    return f"_{whole // 3600}h{whole // 60 % 60:02}m{whole % 60:02}s{milliseconds:03}"


def _tile(pixels: np.ndarray, caption: str, side: int) -> np.ndarray:
    picture = Image.fromarray(pixels)
    picture.thumbnail((side, side))
    tile = Image.new("RGB", (max(picture.width, side // 2), picture.height + _CAPTION), "white")
    tile.paste(picture, (0, _CAPTION))
    text = "".join(letter if letter.isprintable() else "?" for letter in caption)
    ImageDraw.Draw(tile).text((0, 1), text, "black", ImageFont.load_default(13))
    return np.asarray(tile)


def _write_listing(path: Path, pictures: Sequence[SelectedPicture]) -> None:
    is_ascii = all(str(picture.source).isascii() for picture in pictures)
    encoding = "utf-8" if is_ascii else "utf-8-sig"  # For Excel.
    with path.open("w", encoding=encoding, errors="backslashreplace", newline="") as file:
        csv.writer(file).writerow(["rank", "picture", "source", "seconds"])
        csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(
            (rank, f"{IMAGES}/{file.name}", as_text(str(source)), seconds and round(seconds, 3))
            for rank, (file, source, seconds) in enumerate(pictures, 1)
        )
