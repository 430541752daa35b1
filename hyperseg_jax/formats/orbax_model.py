"""Our stored model: an Orbax folder with the items `variables` and `card`.

An export is exactly that. A training checkpoint adds the items `progress` and `training`.
"""

import contextlib
import functools
import json
import logging
import sys
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import tensorstore as ts

from hyperseg_jax.card import ModelCard
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import atomic_path, plain_path
from hyperseg_jax.models.variables import (
    Variables,
    check_tensors,
    flatten,
    unflatten,
    variable_shapes,
)

# What reading Orbax's files ourselves raises if they are damaged, or laid out in another way.
_UNEXPECTED = (
    *(FileNotFoundError, NotADirectoryError, IsADirectoryError),
    *(ValueError, LookupError, TypeError, AttributeError),
)


class DamagedError(HyperSegError):
    """A stored model or checkpoint cannot be read back as it was written."""


@functools.cache
def quieten_orbax() -> None:
    """A failed write raises an error, but Orbax's threads also print it, hundreds of times."""
    logging.getLogger("absl").setLevel(logging.CRITICAL)
    logging.getLogger("asyncio").addFilter(lambda record: "OCDBT" not in record.getMessage())
    show = sys.unraisablehook

    def unless_late_write(report: Any) -> None:
        if str(report.exc_value) != "Event loop is closed":
            show(report)

    sys.unraisablehook = unless_late_write


def write_failure(error: Exception) -> str:
    """The cause of a failed write. TensorStore wraps the system's in a long ValueError."""
    wrapped = str(error).partition(" [")[0].rpartition(": ")[2][:300]
    return getattr(error, "strerror", None) or wrapped


def model_items(card: ModelCard, trees: dict[str, Variables]) -> dict[str, Any]:
    """What Orbax needs to save `card` and the named trees of NumPy arrays."""
    import orbax.checkpoint as ocp

    quieten_orbax()
    checksums = {name: checksum(tree) for name, tree in trees.items()}
    items = {name: ocp.args.StandardSave(tree) for name, tree in trees.items()}
    return items | {"card": ocp.args.JsonSave(card.to_json() | {"checksums": checksums})}


def write_model(path: Path, card: ModelCard, variables: Variables) -> None:
    """Writes a model to a folder that does not exist yet."""
    import orbax.checkpoint as ocp

    items = model_items(card, {"variables": jax.device_get(variables)})
    handler = ocp.CompositeCheckpointHandler()
    with (
        atomic_path(path) as draft,
        plain_path(draft.parent) as parent,
        ocp.Checkpointer(handler) as checkpointer,
    ):
        try:
            checkpointer.save(parent / draft.name, ocp.args.Composite(**items))
        except (OSError, ValueError) as error:
            _await_late_writes(draft)
            raise OSError(write_failure(error)) from error


def _await_late_writes(draft: Path) -> None:
    """After one write has failed, TensorStore's others go on, and would make the draft anew."""
    before = None
    while (files := sorted(draft.parent.glob(f"{draft.stem}*/**/*"))) != before:
        before = files
        time.sleep(1)


def read_model(path: Path) -> tuple[ModelCard, dict[str, Any]]:
    """The card and the variables of an export or a checkpoint."""
    card = read_card(path)
    card.check_backbone(str(path))
    variables = read_tree(path, "variables")
    if card.backbone_source:  # Its code may have changed since.
        source = f"{path} (with the backbone '{card.spec.backbone}' as it is registered now)"
        check_tensors(flatten(variables), variable_shapes(card.spec), source)
    return card, variables


def read_card(path: Path) -> ModelCard:
    """The card alone."""
    return ModelCard.from_json(read_json(path, "card"), str(path))


def json_file(path: Path, item: str) -> Path:
    """Where Orbax has kept a JSON item so far. If this file is there, it is the one read."""
    return path / item / "metadata"


def read_json(path: Path, item: str) -> dict[str, Any]:
    """One of the JSON items."""
    with contextlib.suppress(*_UNEXPECTED):
        return dict(json.loads(json_file(path, item).read_bytes()))
    import orbax.checkpoint as ocp

    with _asking_orbax(path, item) as folder:
        return dict(ocp.JsonCheckpointHandler().restore(folder))


def read_tree(path: Path, item: str) -> dict[str, Any]:
    """One of the trees of arrays, verified against its checksum. Every process reads for itself."""
    expected = read_json(path, "card").get("checksums", {}).get(item)
    with plain_path(path) as plain, contextlib.suppress(*_UNEXPECTED):
        if checksum(tree := _read_arrays(plain / item)) == expected:
            return tree
    import orbax.checkpoint as ocp

    # Unlike a checkpointer, a handler does not wait for the other processes.
    with (
        _asking_orbax(path, item) as folder,
        contextlib.closing(ocp.PyTreeCheckpointHandler()) as handler,
    ):
        as_numpy = ocp.RestoreArgs(restore_type=np.ndarray)
        wanted = jax.tree.map(lambda _: as_numpy, handler.metadata(folder).tree)
        tree = handler.restore(folder, args=ocp.args.PyTreeRestore(restore_args=wanted))
    if checksum(tree) != expected:
        raise _damaged(path, f"the checksum of its {item} is wrong")
    return tree


@contextlib.contextmanager
def _asking_orbax(path: Path, item: str) -> Iterator[Any]:
    """Yields an item's folder. Orbax's layout is private, so only Orbax can call it damaged."""
    from etils import epath

    quieten_orbax()
    with plain_path(path) as plain:
        try:
            yield epath.Path(plain / item)
        except Exception as error:  # Orbax has no common type for what it cannot read.
            if isinstance(error, MemoryError | OSError) and not isinstance(error, _UNEXPECTED):
                raise
            cause = " ".join(str(error).split())[:120]
            raise _damaged(path, f"its {item} cannot be read ({cause})") from error


def _read_arrays(folder: Path) -> dict[str, Any]:
    """Reads with TensorStore, as Orbax does. Importing Orbax takes longer than all of this."""
    metadata = json.loads((folder / "_METADATA").read_bytes())
    if not (folder / "manifest.ocdbt").exists():  # As 0.1.0 left it under a name with brackets.
        folder /= "ocdbt.process_0"
    base = {"driver": "file", "path": f"{folder}/"}
    context = ts.Context({"cache_pool": {"total_bytes_limit": 1 << 24}})
    store = ts.KvStore.open({"driver": "ocdbt", "base": base}, context=context).result()
    driver = "zarr3" if metadata["use_zarr3"] else "zarr"
    opening = {}
    for entry in metadata["tree_metadata"].values():
        keys = [part["key"] for part in entry["key_metadata"]]
        place = store / (".".join(keys) + "/")
        opening["/".join(keys)] = ts.open({"driver": driver}, kvstore=place, read=True)
    reading = {name: array.result().read() for name, array in opening.items()}
    return unflatten({name: array.result() for name, array in reading.items()})


def checksum(tree: Variables) -> int:
    """CRC-32 of each array's name and bytes, in the order of the names."""
    value = 0
    for name, array in sorted(flatten(tree).items()):
        value = zlib.crc32(np.ravel(array).view(np.uint8).data, zlib.crc32(name.encode(), value))
    return value


def _damaged(path: Path, cause: str) -> DamagedError:
    return DamagedError(f"{path} is damaged: {cause}. Use a copy, or another checkpoint.")
