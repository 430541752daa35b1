"""The pseudo-labels as an ordinary dataset, and their mixture with the ground-truth masks."""

import csv
import json
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, PngImagePlugin

from hyperseg_jax.data.readers.source import MODEL_LABELLED, FilePair
from hyperseg_jax.data.sample import IGNORE, Sample, Stored
from hyperseg_jax.data.writers import mask_dtype, write_classes
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import atomic_path, write_json
from hyperseg_jax.media.drawing import encoded
from hyperseg_jax.media.footage import FrameSource, SampledFrame
from hyperseg_jax.media.pictures import AS_STORED
from hyperseg_jax.results.regions import as_text
from hyperseg_jax.training.pseudo_labels.teacher import PseudoLabel

VERSION = 1
LEAST_SURE = "least-sure.csv"
_LOGGED = 5  # So many of the pictures to label next are named at the end of a run.
_KEYS = {"validation_miou", "scored_every", "least_sure", "stems"}
_FIX = "Restore it, or delete {} to have the teacher label the pictures again."


def write_set(
    folder: Path,
    answers: Iterable[tuple[SampledFrame, PseudoLabel]],
    classes: Sequence[str],
    facts: dict[str, Any],
    ranking: Iterable[FrameSource] = (),
    filled: Iterable[Sample] = (),
) -> None:
    """Writes the pictures and their pseudo-labels, atomically. `facts` go into the record.

    The list of what to label next follows `ranking`, and has any other pictures after, by doubt.
    `filled` are the training pictures whose sparse labels the teacher has completed.
    """
    ranks = {frame: rank for rank, frame in enumerate(ranking)}
    with atomic_path(folder) as draft:
        rows, keys = [], {}
        own = [
            _write_pair(draft, f"filled_{number:05d}", Path(name).name, image, label, len(classes))
            for number, (image, label, name) in enumerate(filled)
        ]
        for number, (picture, pseudo_label) in enumerate(answers):
            name, pair = picture.shot.path.stem, (picture.pixels, pseudo_label.label)
            stem = _write_pair(draft, f"{number:05d}", name, *pair, len(classes))
            seconds = None if picture.seconds is None else round(picture.seconds, 3)
            rows.append((pseudo_label.doubt, stem, str(picture.shot.path.absolute()), seconds))
            keys[stem] = ranks.get(picture.shot, len(ranks)), -pseudo_label.doubt
        if not (rows or own):
            raise HyperSegError("--unlabelled: none of the pictures can be read. Check the files.")
        write_classes(draft / "classes.txt", classes)
        ranked = sorted(rows, key=lambda row: keys[row[1]])
        _write_least_sure(draft / LEAST_SURE, ranked)
        first = [name if at is None else f"{name} at {at:g} s" for *_, name, at in ranked[:_LOGGED]]
        record = {"version": VERSION, "labels": "model-labelled", **facts, "least_sure": first}
        write_json(draft / MODEL_LABELLED, record | {"stems": [x[1] for x in rows], "filled": own})


def _write_pair(
    folder: Path, prefix: str, name: str, pixels: np.ndarray, label: np.ndarray, classes: int
) -> str:
    """Returns the files' stem."""
    stem = f"{prefix}_{re.sub(r'[^a-zA-Z0-9]+', '-', name)[:60]}"
    image, mask = _paths(folder, stem)
    for path in (image, mask):
        path.parent.mkdir(parents=True, exist_ok=True)
    image.write_bytes(encoded(Image.fromarray(pixels), "JPEG", quality=95, subsampling=0))
    (notes := PngImagePlugin.PngInfo()).add_text("Comment", "model-labelled")
    indices = Image.fromarray(label.astype(mask_dtype(classes)))
    mask.write_bytes(encoded(indices, "PNG", pnginfo=notes, compress_level=3))
    return stem


def _write_least_sure(path: Path, rows: Sequence[tuple[float, str, str, float | None]]) -> None:
    encoding = "utf-8" if all(row[2].isascii() for row in rows) else "utf-8-sig"  # For Excel.
    with path.open("w", encoding=encoding, errors="backslashreplace", newline="") as file:
        csv.writer(file).writerow(["doubt", "picture", "source", "seconds"])
        csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(
            (round(doubt, 4), _paths(Path(), stem)[0].as_posix(), as_text(source), seconds)
            for doubt, stem, source, seconds in rows
        )


def _paths(folder: Path, stem: str) -> tuple[Path, Path]:
    return folder / "train/images" / f"{stem}.jpg", folder / "train/masks" / f"{stem}.png"


def read_record(folder: Path) -> dict[str, Any]:
    """What `write_set` recorded."""
    path = folder / MODEL_LABELLED
    try:
        record = json.loads(path.read_bytes())
        if record["version"] > VERSION:
            raise HyperSegError(f"{path} is from a later release. Upgrade hyperseg-jax.")
        if absent := _KEYS - record.keys():
            raise ValueError(f"it lacks {', '.join(sorted(absent))}")
        stems = [*record["stems"], *record.setdefault("filled", [])]
        files = [file for stem in stems for file in _paths(folder, stem)]
    except HyperSegError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise HyperSegError(f"Cannot read {path} ({error}). {_FIX.format(folder)}") from error
    if missing := next((file for file in files if not file.is_file()), None):
        raise HyperSegError(f"{missing} is missing. {_FIX.format(folder)}")
    return record


class WrittenSamples(Stored):
    """Some of the pairs that `write_set` wrote. A user may have corrected their masks."""

    def __init__(self, folder: Path, stems: Sequence[str], classes: int) -> None:
        self._folder, self._stems, self._classes = folder, stems, classes

    def __len__(self) -> int:
        return len(self._stems)

    def __getitem__(self, index: int) -> Sample:  # type: ignore[override]
        stem = self._stems[index]
        image_name, mask_name = map(str, _paths(self._folder, stem))
        pair = FilePair(stem, image_name, mask_name)
        raster, mask = pair.load(AS_STORED)
        is_ignored = mask.codes == np.iinfo(mask_dtype(self._classes)).max
        if mask.kind == "colour" or (~is_ignored & (mask.codes >= self._classes)).any():
            fix = _FIX.format(self._folder)
            raise HyperSegError(f"{pair.mask_name} must hold class indices. {fix}")
        label = np.where(is_ignored, IGNORE, mask.codes.astype(np.int16))
        return Sample(raster.rgb(AS_STORED), label, stem)


class MixedSamples(Stored):
    """The labelled samples, repeated to make up about `true_share`, then the pseudo-labelled."""

    def __init__(
        self,
        true: Sequence[Sample],
        folder: Path,
        stems: Sequence[str],
        classes: int,
        true_share: float,
    ) -> None:
        self._labelled, self._written = true, WrittenSamples(folder, stems, classes)
        repeats = max(1, round(len(stems) * true_share / (1 - true_share) / len(true)))
        self._labelled_count = repeats * len(true)

    def __len__(self) -> int:
        return self._labelled_count + len(self._written)

    def is_volatile(self, index: int) -> bool:
        if index >= self._labelled_count or not isinstance(self._labelled, Stored):
            return False
        return self._labelled.is_volatile(index % len(self._labelled))

    def __getitem__(self, index: int) -> Sample:  # type: ignore[override]
        if index < self._labelled_count:
            return self._labelled[index % len(self._labelled)]
        return self._written[index - self._labelled_count]
