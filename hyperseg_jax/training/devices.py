"""Data parallelism: the only module that knows about `pmap` and about other processes."""

import contextlib
import functools
import logging
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from hyperseg_jax import process
from hyperseg_jax.errors import HyperSegError

_log = logging.getLogger(__name__)
AXIS = "devices"
START_TIMEOUT_SECONDS = 600
_LONGEST_CAUSE = 2000  # Bytes.
_TELLING_SECONDS, _PARTING_SECONDS = 90, 3


def connect(coordinator: str, processes: int, process_id: int) -> None:
    """Joins a run of several processes. Call it before anything else uses JAX."""
    if not (coordinator.rpartition(":")[2].isdecimal() and 0 <= process_id < processes):
        raise HyperSegError(
            "A run on several machines needs --coordinator=HOST:PORT, --processes=N and "
            "--process-id from 0 to N-1."
        )
    # JAX would otherwise take SIGTERM for its own preemption service, which we do not poll.
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        cluster_detection_method="deactivate",
        initialization_timeout=START_TIMEOUT_SECONDS,
    )


def is_leader() -> bool:
    """Whether this is the process that logs."""
    return jax.process_index() == 0


def process_shard() -> tuple[int, int]:
    """This process's index, and the number of processes."""
    return jax.process_index(), jax.process_count()


def axis_name() -> str | None:
    """The axis to pool over inside `parallel`, if there is more than one device."""
    return AXIS if jax.device_count() > 1 else None


def check_batch_size(batch_size: int, accumulate: int, count: int | None = None) -> None:
    """Refuses a global batch that the devices and the accumulation steps cannot share equally."""
    count = count or jax.device_count()
    counts = [len(jax.local_devices(index)) for index in range(jax.process_count())]
    if len(set(counts)) > 1:
        raise HyperSegError(
            f"The processes have {counts} devices, but all need the same number. "
            "Hide the surplus with CUDA_VISIBLE_DEVICES."
        )
    unit = count * accumulate
    if batch_size % unit:
        nearest = [
            size for size in (batch_size // unit * unit, -(-batch_size // unit) * unit) if size
        ]
        raise HyperSegError(
            f"train.batch_size is {batch_size}, which {count} devices with "
            f"train.accumulate={accumulate} cannot share equally. "
            f"Use {' or '.join(map(str, nearest))}."
        )


def parallel(step: Callable[..., Any], *, donate: bool = True, others: Any = None) -> Any:
    """Maps `step(state, batch)` over all devices, or over a list of `others`.

    Each device has the whole state and its own part of the batch, from `distribute`. The results
    must be the same on every device.
    """
    layout: Any = {"in_axes": (None, 0), "out_axes": None, "devices": others or _inline_devices()}
    return jax.pmap(step, AXIS, donate_argnums=(0,) * donate, **layout)


def release(step: Callable[..., Any]) -> None:
    """Lets the programs that `parallel` has compiled for `step` be freed.

    `pmap` would keep them for good: its cache has weak keys, but its values refer to them. Each
    holds thousands of memory mappings, and a process aborts at Linux's limit of 65,530.
    """
    try:
        from jax._src.pmap import _cached_shard_map

        _cached_shard_map.evict_function(step)
    except (ImportError, AttributeError):  # JAX does not promise these names.
        jax.clear_caches()


def replicate(state: Any) -> Any:
    """Copies a tree to every local device."""
    return jax.device_put(state, _local_sharding())


def distribute(batch: dict[str, Any]) -> dict[str, Any]:
    """Starts copying this process's part of a batch to its devices. Scalars go to all of them."""
    count = jax.local_device_count()
    parts = {
        key: np.reshape(x, (count, -1, *x.shape[1:])) if np.ndim(x) else np.full(count, x)
        for key, x in batch.items()
    }
    return jax.device_put(parts, _local_sharding(AXIS))


def to_host(tree: Any) -> Any:
    """NumPy copies of replicated arrays, which outlive the donation of the originals."""
    return jax.tree.map(lambda x: np.array(x.addressable_data(0)), tree)


def gather(value: np.ndarray) -> np.ndarray:
    """Every process's `value`, stacked. It travels as bytes, since JAX would cut int64 to int32."""
    if jax.process_count() == 1:
        return value[None]
    raw = multihost_utils.process_allgather(np.frombuffer(value.tobytes(), np.uint8))
    return np.frombuffer(np.asarray(raw).tobytes(), value.dtype).reshape(-1, *value.shape)


def barrier() -> None:
    """Waits until every process has come here."""
    gather(np.zeros(1))


@contextlib.contextmanager
def failing_together(task: str) -> Iterator[None]:
    """A barrier at the block's end. If it has failed in one process, the others say why.

    All must reach the end at about the same time. Without this, the others would wait for a
    process that has gone, until JAX ends them with a trace of its own.
    """
    try:
        yield
    except BaseException as error:
        if jax.process_count() > 1:
            # On a thread, since the others may have gone already, and Ctrl-C must work.
            telling = threading.Thread(target=_tell, args=[_cause(error)], daemon=True)
            telling.start()
            telling.join(_TELLING_SECONDS)
        raise
    for index, cause in enumerate(_gather_text("")):
        if cause:
            raise HyperSegError(f"Process {index} failed while {task}: {cause}")


def _tell(cause: str) -> None:
    with contextlib.suppress(Exception):
        _gather_text(cause)
        time.sleep(_PARTING_SECONDS)  # JAX ends the others as soon as process 0 exits.


def _cause(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "it was interrupted. Run the same command to go on."
    if isinstance(error, HyperSegError):
        return str(error)
    return f"{type(error).__name__}: {error}. Its own log says more."


def _gather_text(text: str) -> list[str]:
    data = text.encode(errors="backslashreplace")[:_LONGEST_CAUSE].ljust(_LONGEST_CAUSE)
    rows = gather(np.frombuffer(data, np.uint8))
    return [row.tobytes().decode(errors="ignore").rstrip() for row in rows]


def _local_sharding(*axes: str) -> jax.NamedSharding:
    local = _inline_devices() or jax.local_devices()
    return jax.NamedSharding(jax.sharding.Mesh(local, (AXIS,)), jax.P(*axes))


def _inline_devices() -> list[Any] | None:
    """A CPU that computes on the calling thread, if JAX's own has started too early to be tuned.

    That is the usual case in a notebook.
    """
    is_one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    return _synchronous_cpu() if is_one_cpu and process.is_tuned_late() else None


@functools.cache
def _synchronous_cpu() -> list[Any] | None:
    try:
        from jaxlib import xla_client

        client: Any = xla_client.make_cpu_client(asynchronous=False)
        return list(client.devices())
    except (ImportError, AttributeError, TypeError):  # jaxlib does not promise this function.
        _log.warning("JAX has computed before, so training is slower. Train in a new process.")
        return None
