"""Random access to the examples of a prepared TFDS dataset, without TensorFlow."""

import contextlib
import dataclasses
import functools
import os
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hyperseg_jax.data.readers.source import ReadsPlainly, align, files_fingerprint
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.masks import StoredMask, mask_from_array, read_mask
from hyperseg_jax.media.picture_files import Encoded
from hyperseg_jax.media.pictures import Raster, read_raster

_TFRECORD_HEAD = struct.Struct("<QI")
_TFRECORD_TAIL = 4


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
