"""Reads what `torch.save` wrote, without PyTorch and without running code from the file.

A pickle names the functions that rebuild its objects. Here no name is ever imported: the few that
make tensors and dictionaries get our own functions, and every other one gets an inert placeholder.
"""

import io
import math
import pickle
import struct
import zipfile
from pathlib import Path
from typing import IO, Any

import ml_dtypes
import numpy as np

from hyperseg_jax.errors import HyperSegError

MAX_BYTES = 4 << 30  # The largest of the paper's models, with Adam's state, takes under 0.5 GB.

_LEGACY_MAGIC = 0x1950A86A20F9469CFC6C
_DTYPES = {
    "DoubleStorage": "<f8",
    "FloatStorage": "<f4",
    "HalfStorage": "<f2",
    "BFloat16Storage": ml_dtypes.bfloat16,
    "LongStorage": "<i8",
    "IntStorage": "<i4",
    "ShortStorage": "<i2",
    "CharStorage": "i1",
    "ByteStorage": "u1",
    "BoolStorage": "?",
}


class Opaque:
    """Stands for any object that is neither plain data nor a tensor."""

    def __init__(self, *args: Any, **kwargs: Any) -> None: ...
    def __call__(self, *args: Any) -> "Opaque":
        return self

    def __setstate__(self, state: Any) -> None: ...
    def __setitem__(self, key: Any, value: Any) -> None: ...
    def extend(self, items: Any) -> None: ...


class _Dict(dict[Any, Any]):
    """An `OrderedDict`, less the attributes that PyTorch hangs on it."""

    def __setstate__(self, state: Any) -> None: ...


class _Storage:
    """A flat buffer. It is wrapped so that the pickle cannot reach the array's own methods."""

    __slots__ = ("array",)

    def __init__(self, array: np.ndarray) -> None:
        self.array = array


class _Tensor:
    """A view of a storage, which is checked and taken only once the pickle has been read."""

    def __init__(self, storage: _Storage, offset: int, shape: Any, strides: Any, *_: Any) -> None:
        self.layout = storage, offset, shape, strides

    def array(self) -> np.ndarray:
        storage, offset, shape, strides = self.layout
        flat = storage.array
        if math.prod(shape) * flat.itemsize > MAX_BYTES or min((offset, *strides)) < 0:
            raise ValueError("a tensor has an impossible shape")
        steps = [stride * flat.itemsize for stride in strides]
        # NumPy refuses a view that leaves its buffer.
        return np.ndarray(shape, flat.dtype, flat.view(np.uint8), offset * flat.itemsize, steps)


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file, encoding="latin1")
        self.storages: dict[str, _Storage] = {}
        self._bytes = 0

    def find_class(self, module: str, name: str) -> Any:
        if module == "torch" and name in _DTYPES:
            return name
        if module == "torch._utils" and name in ("_rebuild_tensor", "_rebuild_tensor_v2"):
            return lambda *args: _Tensor(*args)
        if (module, name) == ("torch._utils", "_rebuild_parameter"):
            return lambda tensor, *_: tensor
        if (module, name) == ("collections", "OrderedDict"):
            return lambda *args: _Dict(*args)
        return type("Opaque", (Opaque,), {})  # A class of its own, since a pickle can alter it.

    def persistent_load(self, pid: Any) -> _Storage:
        _, kind, key, _, count, *view = pid
        if any(view) or kind not in _DTYPES:
            raise ValueError("it holds a kind of tensor that is not supported")
        if key not in self.storages:
            dtype = np.dtype(_DTYPES[kind])
            self._bytes += count * dtype.itemsize
            if self._bytes > MAX_BYTES:
                raise ValueError(f"its tensors exceed the limit of {MAX_BYTES >> 30} GiB")
            self.storages[key] = _Storage(np.empty(count, dtype))
        return self.storages[key]


def read_torch_file(path: Path) -> dict[Any, Any]:
    """The dictionary saved in `path`, in the zip or the older format, with tensors as arrays."""
    try:
        with path.open("rb") as file:
            is_zip = file.read(2) == b"PK"
            file.seek(0)
            content = _read_zip(file) if is_zip else _read_legacy(file)
        if not isinstance(content, dict):
            raise ValueError("it holds no dictionary")
        return dict(_with_arrays(content, depth=2))
    except OSError as error:
        raise HyperSegError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except Exception as error:  # A damaged pickle can raise nearly anything.
        raise HyperSegError(
            f"{path} is not a readable PyTorch checkpoint: {error}. If it was downloaded, it may "
            "be cut short, or be a web page or a Git LFS pointer: get it again."
        ) from error


def _read_zip(file: IO[bytes]) -> Any:
    with zipfile.ZipFile(file) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
            raise ValueError(f"it unpacks to more than the limit of {MAX_BYTES >> 30} GiB")
        names = archive.namelist()
        root = next((n.removesuffix("data.pkl") for n in names if n.endswith("/data.pkl")), None)
        if root is None:
            raise ValueError("the archive has no data.pkl")
        if f"{root}byteorder" in names and archive.read(f"{root}byteorder") != b"little":
            raise ValueError("it was written on a big-endian machine")
        unpickler = _Unpickler(io.BytesIO(archive.read(f"{root}data.pkl")))
        content = unpickler.load()
        for key, storage in unpickler.storages.items():
            with archive.open(f"{root}data/{key}") as member:
                _fill(storage, member)
    return content


def _read_legacy(file: IO[bytes]) -> Any:
    """Five pickles (magic, protocol, system, content, storage keys), then the storages."""
    if file.read(1) != b"\x80" or file.seek(0) or _Unpickler(file).load() != _LEGACY_MAGIC:
        raise ValueError("it does not start like one")
    for _ in range(2):
        _Unpickler(file).load()
    unpickler = _Unpickler(file)
    content = unpickler.load()
    keys = _Unpickler(file).load()
    if set(keys) != set(unpickler.storages):
        raise ValueError("its list of tensors is incomplete")
    for key in keys:
        if struct.unpack("<q", file.read(8))[0] != unpickler.storages[key].array.size:
            raise ValueError("a tensor has the wrong length")
        _fill(unpickler.storages[key], file)
    return content


def _fill(storage: _Storage, file: Any) -> None:
    if file.readinto(storage.array.view(np.uint8)) != storage.array.nbytes:
        raise ValueError("it ends inside a tensor")


def _with_arrays(value: Any, depth: int) -> Any:
    if isinstance(value, _Tensor):
        return value.array()
    if isinstance(value, dict) and depth:
        return {key: _with_arrays(item, depth - 1) for key, item in value.items()}
    return value
