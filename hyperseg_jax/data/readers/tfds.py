"""Datasets that TensorFlow Datasets, or `prepare`, has written, read without TensorFlow.

Nothing is downloaded.
"""

import contextlib
import dataclasses
import functools
import os
import re
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.labels.label_set import CITYSCAPES, index_table
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers.paper_datasets import NO_TEST_LABELS
from hyperseg_jax.data.readers.source import (
    DecodeOptions,
    ReadsPlainly,
    Source,
    align,
    files_fingerprint,
)
from hyperseg_jax.data.readers.tree import SPLITS
from hyperseg_jax.data.sample import IGNORE
from hyperseg_jax.errors import HyperSegError, suggest, summarise
from hyperseg_jax.files import user_path
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.drawing import default_palette
from hyperseg_jax.media.masks import StoredMask, mask_from_array, read_mask
from hyperseg_jax.media.picture_files import Encoded
from hyperseg_jax.media.pictures import Raster, read_raster

_TFRECORD_HEAD = struct.Struct("<QI")
_TFRECORD_TAIL = 4
PREFIX = "tfds:"
METADATA_KEY = "hyperseg_jax"
PREPARED_VERSION = 1
_PETS = LabelSet(("pet", "background", "border"), default_palette(4)[1:], ((1, 0), (2, 1), (3, 2)))
# The image's key, the mask's key and the classes.
_KNOWN = {
    "cityscapes": ("image_left", "segmentation_label", CITYSCAPES),
    "oxford_iiit_pet": ("image", "segmentation_mask", _PETS),
}
IMAGE_KEYS = ("image", "img", "rgb")
MASK_KEYS = ("mask", "segmentation_mask", "segmentation", "annotation", "label", "labels")
_NAME = re.compile(r"(\w[\w.-]*(?:/\w[\w.-]*)?)(?::(\d+\.\d+\.\d+))?")


@dataclasses.dataclass(frozen=True)
class Shard:
    """One ArrayRecord or TFRecord file, opened at its first use.

    `tensors` describes those of the two features that are arrays and not encoded pictures.
    """

    path: Path
    is_array_record: bool
    image_key: str
    mask_key: str
    mask_frame: str
    tensors: dict[str, Any] = dataclasses.field(compare=False, repr=False)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Shard, tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    def features(self, index: int, name: str) -> list[Encoded | np.ndarray]:
        """The image and the mask of one example."""
        from google.protobuf.message import DecodeError
        from tensorflow_datasets.proto import tf_example_pb2

        try:
            record = self._record(index)
            stored = tf_example_pb2.Example.FromString(record).features.feature
            return [
                self._tensor(record, key)
                if key in self.tensors
                else Encoded(stored[key].bytes_list.value[0], f"'{key}' of {name}")
                for key in (self.image_key, self.mask_key)
            ]
        except HyperSegError:
            raise
        except (OSError, RuntimeError, ValueError, LookupError, struct.error, DecodeError) as error:
            raise HyperSegError(
                f"{self.path} is missing or damaged ({type(error).__name__}). "
                "Copy or prepare the dataset again."
            ) from error

    def _tensor(self, record: bytes, key: str) -> np.ndarray:
        example = self.tensors[key].deserialize_example_np(record)
        return np.asarray(functools.reduce(dict.__getitem__, key.split("/"), example))

    def _record(self, index: int) -> bytes:
        if self.is_array_record:
            return _array_record(self.path, files_fingerprint(self.path, detail=""))[index]
        start, length = self._spans[index]
        with self.path.open("rb") as file:
            file.seek(start)
            return file.read(length)

    @functools.cached_property
    def _spans(self) -> list[tuple[int, int]]:
        """A TFRecord file has no index, but each record starts with its length."""
        spans, size = [], self.path.stat().st_size
        with self.path.open("rb") as file:
            while file.tell() < size:
                length, _ = _TFRECORD_HEAD.unpack(file.read(_TFRECORD_HEAD.size))
                if file.tell() + length > size:
                    break
                spans.append((file.tell(), length))
                file.seek(length + _TFRECORD_TAIL, os.SEEK_CUR)
        return spans


@dataclasses.dataclass(frozen=True, slots=True)
class RecordPair(ReadsPlainly):
    """One example of a shard."""

    name: str
    shard: Shard
    index: int

    @property
    def mask_name(self) -> str:
        return f"'{self.shard.mask_key}' of {self.name}"

    def load(self, bands: Bands) -> tuple[Raster, StoredMask]:
        stored_image, stored_mask = self.shard.features(self.index, self.name)
        raster = read_raster(stored_image, bands)
        if isinstance(stored_mask, Encoded):
            mask = read_mask(stored_mask)
        else:
            mask = mask_from_array(stored_mask, self.mask_name)
        return raster, align(self, raster.values, mask, raster.tag, self.shard.mask_frame)

    def fingerprint(self) -> str:
        return files_fingerprint(self.shard.path, detail=f"{self.shard} {self.index}")


@contextlib.contextmanager
def needs_array_record(purpose: str, way_on: str) -> Iterator[None]:
    """Words a failed import inside the block."""
    try:
        yield
    except ImportError as error:
        raise HyperSegError(
            f"{purpose} needs the package array_record, which cannot be imported ({error}) and is "
            f"not made for Windows. {way_on} Or run this on Linux, macOS or WSL, after "
            "`pip install array_record`."
        ) from None


@functools.lru_cache(maxsize=256)
def _array_record(path: Path, fingerprint: str) -> Sequence[bytes]:
    """Keeps a bounded number of files open; a file that has changed is opened anew."""
    with needs_array_record(f"Reading {path}", "Prepare the dataset with --format=folder."):
        from array_record.python.array_record_data_source import ArrayRecordDataSource

    return ArrayRecordDataSource(os.fspath(path))


def is_tfds(path: str) -> bool:
    """Whether `path` is "tfds:NAME", or a folder that holds a prepared dataset."""
    return path.startswith(PREFIX) or bool(path and _prepared(user_path(path)))


def read_tfds(options: DataOptions) -> Source:
    """The examples of every split. Images and masks go through our own decoder."""
    folder = _locate(options)
    info = _info(folder)
    image_key, mask_key, labels = _KNOWN.get(info.name, ("", "", None))
    source = Source("tfds", str(folder), {})
    features = _flatten(info.features)
    keys = (
        _key(options.image_key or image_key, IMAGE_KEYS, features, "--image-key", folder),
        _key(options.mask_key or mask_key, MASK_KEYS, features, "--mask-key", folder),
    )
    source.notes.append(f"Images are the feature '{keys[0]}', and masks '{keys[1]}'.")
    if stored := (info.metadata or {}).get(METADATA_KEY):
        _restore_classes(source, stored)
    elif keys[1] == mask_key:
        source.labels = labels
    tensors = {key: info.features for key in keys if not _is_picture(features[key])}
    is_array_record = _is_array_record(info, folder)
    for name, split in info.splits.items():
        if source.labels is CITYSCAPES and name == "test":
            source.absent[name] = NO_TEST_LABELS
            continue
        usual = SPLITS.get(name, name)
        pairs = source.splits.setdefault(name if usual in info.splits else usual, [])
        for filename, length in zip(split.filenames, split.shard_lengths, strict=True):
            shard = Shard(folder / filename, is_array_record, *keys, options.mask_frame, tensors)
            pairs += [RecordPair(f"{name}/{len(pairs) + i}", shard, i) for i in range(length)]
    return source


def _prepared(root: Path) -> list[Path]:
    """The folders of the form [NAME/][CONFIG/][VERSION/] that hold a dataset."""
    patterns = ("", *("*/" * depth + "[0-9]*.*.*/" for depth in range(3)))
    found = [path.parent for start in patterns for path in root.glob(start + "dataset_info.json")]
    return [folder for folder in found if (folder / "features.json").is_file()]


def _locate(options: DataOptions) -> Path:
    """The folder of the dataset; of its newest version, unless one is named."""
    root, version = user_path(options.path), None
    if options.path.startswith(PREFIX):
        if not (named := _NAME.fullmatch(options.path.removeprefix(PREFIX))):
            raise HyperSegError(
                f"'{options.path}' must have the form tfds:NAME[/CONFIG][:VERSION]."
            )
        data_dir = options.tfds_dir or os.environ.get("TFDS_DATA_DIR") or "~/tensorflow_datasets"
        root, version = user_path(data_dir) / named[1], named[2]
    found = [folder for folder in _prepared(root) if version in (None, folder.name)]
    if not found:
        raise HyperSegError(
            f"There is no prepared TFDS dataset in {root / (version or '')}. Build it with "
            "`tfds build` or `hyperseg-jax prepare`, or name its data directory with --tfds-dir."
        )
    if len(parents := sorted({folder.parent for folder in found})) > 1:
        # TFDS's first and default configuration of Cityscapes.
        if (default := root / "semantic_segmentation") not in parents:
            names = summarise([os.path.relpath(parent, root) for parent in parents])
            raise HyperSegError(f"{root} holds several datasets. Add one to --data: {names}.")
        found = [folder for folder in found if folder.parent == default]
    return max(found, key=lambda folder: [int(n) for n in re.findall(r"\d+", folder.name)])


def _info(folder: Path) -> Any:
    import tensorflow_datasets as tfds

    try:
        return tfds.builder_from_directory(folder).info
    except Exception as error:  # TFDS has no common type for what a damaged file raises.
        raise HyperSegError(
            f"TFDS cannot read the description in {folder} ({str(error)[:200]}). "
            "Copy or prepare the dataset again."
        ) from error


def _is_array_record(info: Any, folder: Path) -> bool:
    file_format = info.file_format.value if info.file_format else "tfrecord"
    if file_format not in ("array_record", "tfrecord"):
        raise HyperSegError(
            f"{folder} is stored as {file_format}. Build it with --file_format=array_record."
        )
    return file_format == "array_record"


def _flatten(features: Any, prefix: str = "") -> dict[str, Any]:
    """The features that could be an image or a mask, by their path."""
    import tensorflow_datasets as tfds

    if isinstance(features, tfds.features.FeaturesDict):
        nested = (_flatten(feature, f"{prefix}{key}/") for key, feature in features.items())
        return {path: feature for flat in nested for path, feature in flat.items()}
    is_grid = isinstance(features, tfds.features.Tensor) and len(features.shape) in (2, 3)
    return {prefix[:-1]: features} if is_grid or _is_picture(features) else {}


def _is_picture(feature: Any) -> bool:
    import tensorflow_datasets as tfds

    return isinstance(feature, tfds.features.Image)


def _key(given: str, usual: tuple[str, ...], found: dict[str, Any], flag: str, folder: Path) -> str:
    for key in (given,) if given else usual:
        if key in found:
            return key
    choices = suggest(given, found) if found else "It has none that is a picture."
    wanted = f"'{given}'" if given else "of a usual name"
    raise HyperSegError(f"{folder} has no feature {wanted}: set {flag}=KEY. {choices}")


def _restore_classes(source: Source, stored: dict[str, Any]) -> None:
    if stored.get("version") != PREPARED_VERSION:
        raise HyperSegError(
            f"{source.location} was prepared in format version {stored.get('version')}, and this "
            f"release reads version {PREPARED_VERSION}. Upgrade hyperseg-jax, or prepare it again."
        )
    source.labels = LabelSet.from_json(stored.get("labels", {}))
    source.table = (*index_table(len(source.labels.names)), (65535, IGNORE))
    try:
        source.reading = DecodeOptions(
            applied=Bands(**stored["bands"]) if "bands" in stored else None
        )
    except TypeError as error:
        raise HyperSegError(f"{source.location} is damaged ({error}). Prepare it again.") from None
