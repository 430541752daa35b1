"""What `prepare` writes: a dataset as the model sees it, as plain PNGs or as TFDS records.

A folder has SPLIT/images, SPLIT/masks and classes.txt. The records are ArrayRecord files.
"""

import collections
import contextlib
import csv
import dataclasses
import hashlib
import io
import os
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from hyperseg_jax import files
from hyperseg_jax.data.labels.class_files import ClassRow, read_class_file
from hyperseg_jax.data.opened import Dataset, Samples
from hyperseg_jax.data.readers.source import FilePair, Pair
from hyperseg_jax.data.readers.tfds import METADATA_KEY, PREPARED_VERSION
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import PathLike, atomic_path, known_as, writing
from hyperseg_jax.media.drawing import encoded
from hyperseg_jax.media.picture_files import is_tiff, open_picture, orientation
from hyperseg_jax.terminal import track

_MOST_THREADS = 8
_LONGEST_STEM = 200
_WHOLE = ".hyperseg-prepared"  # Holds a finished dataset until its parts have moved up.
_DATASET_VERSION = "1.0.0"
_PER_SHARD = 512


def output_folder(output: PathLike, location: str) -> Path:
    """Where the dataset from `location` will go. Refuses to write into it, or among other files."""
    target = Path(output).expanduser().resolve()
    _refuse_inside(location, target, output)
    if target.is_dir():
        with writing(output):
            _move_up(target)  # Ends what a kill has cut short, or a part would pass for the whole.
    _refuse_taken(target, output)
    if files.remove_stale(target):
        raise HyperSegError(
            f"Another command is writing into {output}. Wait for it, or choose another --output."
        )
    return target


def _refuse_inside(location: str, target: Path, shown: PathLike) -> None:
    if Path(location).is_dir() and target.resolve().is_relative_to(Path(location).resolve()):
        raise HyperSegError(f"{shown} is inside the dataset. Choose an --output outside it.")


def _refuse_taken(target: Path, output: PathLike) -> None:
    if target.exists() and not (target.is_dir() and all(map(files.is_draft, os.listdir(target)))):
        raise HyperSegError(f"{output} exists already. Remove it, or choose another --output.")


def write_folder(dataset: Dataset, output: PathLike) -> Path:
    """Writes every split, or nothing.

    Images are 8-bit RGB. Masks hold class indices, and for ignored pixels 255, or 65535 if there
    are more than 255 classes.
    """
    target = output_folder(output, dataset.source.location)
    mask_type = mask_dtype(len(dataset.labels.names))
    with new_folder(target) as draft:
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
def new_folder(target: Path) -> Iterator[Path]:
    """Yields a draft, which becomes the folder that `output_folder` gave.

    An empty folder that is there already may be a mount point, or the current one.
    """
    if not target.exists():
        with atomic_path(target) as draft:
            draft.mkdir()
            yield draft
        return
    with writing(target), files.new_draft(target) as draft, known_as(draft, target):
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
            collections.deque(track(done, folder.name, len(samples)), 0)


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


def target_folder(data_dir: PathLike, name: str, location: str) -> Path:
    """Where the dataset from `location` will go. Refuses to write into it, or over another."""
    if not re.fullmatch("[a-z][a-z0-9_]*", name):
        raise HyperSegError(
            f"TFDS cannot call a dataset '{name}'. "
            "Give a --name of lower-case letters, digits and underscores, starting with a letter."
        )
    target = Path(data_dir).expanduser() / name / _DATASET_VERSION
    _refuse_inside(location, target, target)
    if target.exists():
        raise HyperSegError(f"{target} exists already. Remove it, or choose another --name.")
    return target


def write_tfds(dataset: Dataset, data_dir: PathLike, name: str) -> Path:
    """Writes every split to DATA_DIR/NAME/1.0.0, which appears only when it is complete.

    An example has the features `image`, `mask` and `name`. The mask holds class indices, and for
    ignored pixels 255, or 65535 if there are more than 255 classes.
    """
    import tensorflow_datasets as tfds

    target = target_folder(data_dir, name, dataset.source.location)
    mask_type = mask_dtype(len(dataset.labels.names))
    splits = {re.sub(r"\W", "_", s, flags=re.ASCII): dataset.split(s) for s in dataset.split_names}
    splits = {split: samples for split, samples in splits.items() if samples}
    with atomic_path(target) as draft, _system_errors():
        draft.mkdir()
        info = _describe(dataset, draft, name, mask_type)
        writer = tfds.core.SequentialWriter(info, _PER_SHARD, file_format="array_record")
        writer.initialize_splits(list(splits))
        for split, samples in splits.items():
            examples = _examples(samples, mask_type)
            for example in track(examples, split, len(samples)):
                writer.add_examples({split: [example]})
        writer.close_all()
    return target


@contextlib.contextmanager
def _system_errors() -> Iterator[None]:
    """ArrayRecord raises the system's errors as text in a RuntimeError."""
    try:
        yield
    except RuntimeError as error:
        if cause := re.search(r"\w+\(\) failed: ([^;]+)", str(error)):
            raise OSError(cause[1]) from error
        raise


def _describe(dataset: Dataset, folder: Path, name: str, mask_type: type) -> Any:
    import tensorflow_datasets as tfds

    stored = {"version": PREPARED_VERSION, "labels": dataset.labels.to_json()}
    if dataset.bands.describe():
        stored["bands"] = dataclasses.asdict(dataset.bands)
    mask = tfds.features.Image(shape=(None, None, 1), dtype=mask_type, encoding_format="png")
    features = {"image": tfds.features.Image(), "mask": mask, "name": tfds.features.Text()}
    version = tfds.core.Version(_DATASET_VERSION)
    return tfds.core.DatasetInfo(
        builder=tfds.core.DatasetIdentity(name, version, str(folder), module_name=__name__),
        description="Images with masks of class indices, written by hyperseg-jax.",
        features=tfds.features.FeaturesDict(features),
        supervised_keys=("image", "mask"),
        metadata=tfds.core.MetadataDict({METADATA_KEY: stored}),
    )


def _examples(samples: Samples, mask_type: type) -> Iterator[dict[str, Any]]:
    def encode(index: int) -> dict[str, Any]:
        image, label, name = samples[index]
        return {
            "image": io.BytesIO(
                (not samples.reading.bands.chosen and _original(samples.pairs[index]))
                or as_png(image)
            ),
            "mask": io.BytesIO(as_png(label.astype(mask_type))),
            "name": name.encode(errors="backslashreplace"),
        }

    with ThreadPoolExecutor(_MOST_THREADS) as threads:
        for start in range(0, len(samples), _MOST_THREADS):
            yield from threads.map(encode, range(len(samples))[start : start + _MOST_THREADS])


def _original(pair: Pair) -> bytes:
    """The image's own file, if any reader would decode it as we do; it is smaller than our PNG."""
    if isinstance(pair, FilePair) and not is_tiff(pair.image_name):
        with open_picture(pair.image_name) as picture:
            is_plain = picture.format in ("JPEG", "PNG") and picture.mode == "RGB"
            is_16_bit = any(";16" in str(tile[3]) for tile in getattr(picture, "tile", ()))
            if is_plain and not is_16_bit and orientation(picture) == 1:
                return Path(pair.image_name).read_bytes()
    return b""
