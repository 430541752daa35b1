"""Writes a dataset as plain PNGs: SPLIT/images, SPLIT/masks and classes.txt."""

import collections
import contextlib
import csv
import hashlib
import os
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import tqdm
from PIL import Image

from hyperseg_jax.data.datasets import Dataset, Samples
from hyperseg_jax.data.labels.class_files import ClassRow, read_class_file
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import PathLike, atomic_path, drafts, known_as, writing
from hyperseg_jax.media.saving import encoded

_MOST_THREADS = 8
_LONGEST_STEM = 200
_WHOLE = ".hyperseg-prepared"  # Holds a finished dataset until its parts have moved up.


def output_folder(output: PathLike, location: str) -> Path:
    """Where the dataset from `location` will go. Refuses to write into it, or among other files."""
    target = Path(output).expanduser().resolve()
    if Path(location).is_dir() and target.is_relative_to(Path(location).resolve()):
        raise HyperSegError(f"{output} is inside the dataset. Choose an --output outside it.")
    if target.is_dir():
        with writing(output):
            _move_up(target)  # Ends what a kill has cut short, or a part would pass for the whole.
    _refuse_taken(target, output)
    if drafts.remove_stale(target):
        raise HyperSegError(
            f"Another command is writing into {output}. Wait for it, or choose another --output."
        )
    return target


def _refuse_taken(target: Path, output: PathLike) -> None:
    if target.exists() and not (target.is_dir() and all(map(drafts.is_draft, os.listdir(target)))):
        raise HyperSegError(f"{output} exists already. Remove it, or choose another --output.")


def write_folder(dataset: Dataset, output: PathLike) -> Path:
    """Writes every split, or nothing.

    Images are 8-bit RGB. Masks hold class indices, and for ignored pixels 255, or 65535 if there
    are more than 255 classes.
    """
    target = output_folder(output, dataset.source.location)
    mask_type = mask_dtype(len(dataset.labels.names))
    with _new_folder(target) as draft:
        write_classes(draft / "classes.txt", dataset.labels.names)
        for split in dataset.split_names:
            is_union = split == "trainval" and {"train", "val"} <= set(dataset.split_names)
            if (samples := dataset.split(split)) and not is_union:
                _write_split(draft / split, samples, mask_type)
    return target


def mask_dtype(classes: int) -> type[np.unsignedinteger]:
    """The type of a written mask. Its largest value is left for ignored pixels."""
    return np.uint8 if classes <= 255 else np.uint16


def as_png(pixels: np.ndarray) -> bytes:
    """A written image or mask."""
    return encoded(Image.fromarray(pixels), "PNG", compress_level=3)


@contextlib.contextmanager
def _new_folder(target: Path) -> Iterator[Path]:
    """An empty folder that is there already may be a mount point, or the current one."""
    if not target.exists():
        with atomic_path(target) as draft:
            draft.mkdir()
            yield draft
        return
    with writing(target), drafts.new_draft(target) as draft, known_as(draft, target):
        draft.mkdir()
        yield draft
        _refuse_taken(target, target)
        draft.rename(target / _WHOLE)
        _move_up(target)


def _move_up(target: Path) -> None:
    if (whole := target / _WHOLE).is_dir():
        for name in sorted({*os.listdir(whole)} - {*os.listdir(target)}):
            (whole / name).rename(target / name)
        whole.rmdir()


def write_classes(path: Path, names: Sequence[str]) -> None:
    """One name to a line, unless a name such as "a,b" would not be read back from that."""
    path.write_text("".join(f"{name}\n" for name in names), "utf-8", "backslashreplace", "")
    with contextlib.suppress(HyperSegError):
        if read_class_file(path, []) == [ClassRow(name) for name in names]:
            return
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        table = csv.writer(file, delimiter="\t", quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        table.writerows([("value", "name"), *enumerate(names)])


def _write_split(folder: Path, samples: Samples, mask_type: type) -> None:
    stems = _stems([pair.name for pair in samples.pairs])
    for part in ("images", "masks"):
        (folder / part).mkdir(parents=True)

    def write(index: int) -> None:
        image, label, _ = samples[index]
        for part, pixels in (("images", image), ("masks", label.astype(mask_type))):
            (folder / part / f"{stems[index]}.png").write_bytes(as_png(pixels))

    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as threads:
        done = threads.map(write, range(len(samples)))
        with contextlib.closing(done):  # type: ignore[type-var]  # This cancels the rest.
            collections.deque(tqdm.tqdm(done, folder.name, len(samples), False, disable=None), 0)


def _stems(names: list[str]) -> list[str]:
    """Each image's own stem; where two share one, with their folders, or failing that a hash."""
    stems = [name.rpartition("/")[2] for name in names]
    for longer in (_with_folders, _with_hash):
        counts = collections.Counter(stem.casefold() for stem in stems)
        stems = [
            stem
            if counts[stem.casefold()] == 1 and len(os.fsencode(stem)) <= _LONGEST_STEM
            else longer(name)
            for stem, name in zip(stems, names, strict=True)
        ]
    return stems


def _with_folders(name: str) -> str:
    return re.sub("[/:]", "_", name)


def _with_hash(name: str) -> str:
    return f"{name.rpartition('/')[2][:40]}_{hashlib.sha256(os.fsencode(name)).hexdigest()[:12]}"
