"""Writes a native model: a safetensors file that holds a plan for the runtime, which reads it."""

import dataclasses
import json
import struct
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hyperseg_jax.ops.tracing import Step

FORMAT_VERSION = 2
SUFFIX = ".hsg"
_MAGIC = b'{"__metadata__":{"hyperseg_format":"'
_DTYPES = {"float32": "F32", "int32": "I32", "int8": "I8", "uint8": "U8"}


def is_native(path: Path) -> bool:
    """Whether `path` is meant to be a native model, by its name or by its first bytes."""
    if not path.is_file() or path.suffix.lower() == SUFFIX:
        return path.suffix.lower() == SUFFIX and not path.is_dir()
    try:
        with path.open("rb") as file:
            return file.read(8 + len(_MAGIC))[8:] == _MAGIC
    except OSError:
        return False


def encode(steps: Sequence[Step], plan: Mapping[str, Any], metadata: Mapping[str, str]) -> bytes:
    """The file's bytes. `plan` has what the runtime needs beside the steps."""
    names: dict[int, str] = {}  # By identity, since two decoder blocks may share a mapper.
    tensors: dict[str, np.ndarray] = {}
    stored = []
    for number, step in enumerate(steps):
        own = {k: names.setdefault(id(x), f"{number}.{k}") for k, x in step.weights.items()}
        tensors |= {own[key]: array for key, array in step.weights.items()}
        stored.append(
            {"op": step.op, "inputs": step.inputs, "options": step.options, "weights": own}
        )
    return container(tensors, {"plan": _json({**plan, "steps": stored}), **metadata})


def container(tensors: Mapping[str, np.ndarray], metadata: Mapping[str, str]) -> bytes:
    """The header starts with the version, and with the CRC-32 of all other bytes of the file."""
    blank = "0" * 8
    header: dict[str, Any] = {
        "__metadata__": {"hyperseg_format": str(FORMAT_VERSION), "crc32": blank, **metadata}
    }
    parts, end = [], 0
    # The format allows no gaps. This order aligns all floats, and to a cache line where it can.
    for name, x in sorted(tensors.items(), key=lambda t: (t[1].nbytes % 64 > 0, -t[1].itemsize)):
        offsets = end, (end := end + x.nbytes)
        header[name] = {"dtype": _DTYPES[x.dtype.name], "shape": x.shape, "data_offsets": offsets}
        parts.append(x.tobytes())
    text = _json(header).encode()
    text += b" " * (-len(text) % 8)
    before, _, after = text.partition(blank.encode())
    before, after = struct.pack("<Q", len(text)) + before, b"".join([after, *parts])
    return b"".join([before, b"%08x" % zlib.crc32(after, zlib.crc32(before)), after])


def _json(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"), default=dataclasses.asdict)
