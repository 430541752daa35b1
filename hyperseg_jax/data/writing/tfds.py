"""Writes a dataset as a TensorFlow Datasets dataset in ArrayRecord files."""

import contextlib
import dataclasses
import io
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import tensorflow_datasets as tfds
import tqdm

from hyperseg_jax.data.datasets import Dataset, Samples
from hyperseg_jax.data.readers.source import FilePair, Pair
from hyperseg_jax.data.readers.tfds import METADATA_KEY, PREPARED_VERSION
from hyperseg_jax.data.writing.folder import as_png, mask_dtype
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import PathLike, atomic_path
from hyperseg_jax.media.picture_files import is_tiff, open_picture, orientation

_DATASET_VERSION = "1.0.0"
_PER_SHARD = 512
_THREADS = 8


def target_folder(data_dir: PathLike, name: str, location: str) -> Path:
    """Where the dataset from `location` will go. Refuses to write into it, or over another."""
    if not re.fullmatch("[a-z][a-z0-9_]*", name):
        raise HyperSegError(
            f"TFDS cannot call a dataset '{name}'. "
            "Give a --name of lower-case letters, digits and underscores, starting with a letter."
        )
    target = Path(data_dir).expanduser() / name / _DATASET_VERSION
    if Path(location).is_dir() and target.resolve().is_relative_to(Path(location).resolve()):
        raise HyperSegError(f"{target} is inside the dataset. Choose an --output outside it.")
    if target.exists():
        raise HyperSegError(f"{target} exists already. Remove it, or choose another --name.")
    return target


def write_tfds(dataset: Dataset, data_dir: PathLike, name: str) -> Path:
    """Writes every split to DATA_DIR/NAME/1.0.0, which appears only when it is complete.

    An example has the features `image`, `mask` and `name`. The mask holds class indices, and for
    ignored pixels 255, or 65535 if there are more than 255 classes.
    """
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
            for example in tqdm.tqdm(examples, split, len(samples), leave=False, disable=None):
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

    with ThreadPoolExecutor(_THREADS) as threads:
        for start in range(0, len(samples), _THREADS):
            yield from threads.map(encode, range(len(samples))[start : start + _THREADS])


def _original(pair: Pair) -> bytes:
    """The image's own file, if any reader would decode it as we do; it is smaller than our PNG."""
    if isinstance(pair, FilePair) and not is_tiff(pair.image_name):
        with open_picture(pair.image_name) as picture:
            is_plain = picture.format in ("JPEG", "PNG") and picture.mode == "RGB"
            is_deep = any(";16" in str(tile[3]) for tile in getattr(picture, "tile", ()))
            if is_plain and not is_deep and orientation(picture) == 1:
                return Path(pair.image_name).read_bytes()
    return b""
