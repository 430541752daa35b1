"""Keeps traced programs on disk, whenever JAX's own compilation cache is on.

JAX's cache spares a second process the compiler, but not importing Flax and tracing the model,
which take longer.
"""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import atomic_path, cache_dir
from hyperseg_jax.ops.native import fused, library

_PACKAGE = Path(__file__).parent.parent
_MOST_FILES = 256
_DIGEST_BYTES = 32


def call_traced(function: Callable[..., Any], identity: str, *args: Any) -> Any:
    """`function(*args)`, inside `jit`. `identity` must tell this function from every other."""
    if not jax.config.values["jax_compilation_cache_dir"]:
        return function(*args)
    build = library.active_build()
    targets = [library.target(build, kernel) for kernel in fused.KERNELS] if build else []
    types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), args)
    context = jax.default_backend(), jax.__version__, jax.enable_x64.value, _source_digest()
    key = hashlib.sha256(repr((identity, types, build, context)).encode()).hexdigest()
    path = cache_dir() / "traced" / key
    if (program := _read(path)) is None:
        allowed = [jax.export.DisabledSafetyCheck.custom_call(name) for name in targets]
        exported = jax.export.export(jax.jit(function), disabled_checks=allowed)(*types)
        _write(path, program := exported.serialize())
    return jax.export.deserialize(program).call(*args)


@functools.cache
def _source_digest() -> str:
    """Changes with any code that a program could have been traced from."""
    folders = "models", "ops", "formats", "inference"
    files = sorted(path for name in folders for path in (_PACKAGE / name).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def _read(path: Path) -> bytearray | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    digest, program = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    return bytearray(program) if hashlib.sha256(program).digest() == digest else None


def _write(path: Path, program: bytearray) -> None:
    with contextlib.suppress(HyperSegError, OSError):  # Without the file it only starts slower.
        with atomic_path(path) as draft:
            draft.write_bytes(hashlib.sha256(program).digest() + program)
        for old in sorted(path.parent.iterdir(), key=lambda p: p.stat().st_mtime)[:-_MOST_FILES]:
            old.unlink()
