"""The one prediction pipeline: decode ahead, batch for the devices, and finish in order."""

import collections
import functools
import itertools
import math
import os
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.inference.sizes import Fitted, Size
from hyperseg_jax.inference.tiles import ScoreMap, start_labels

Item = TypeVar("Item")
Result = TypeVar("Result")
# Unless told otherwise, an accelerator's batch holds this many pixels, in at most so many images.
_BATCH_PIXELS, _LARGEST_BATCH = 8 * 512 * 1024, 16
Tag = TypeVar("Tag")


def helper_threads() -> int:
    """How many threads are to decode, and how many to write: half of this process's cores."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min(8, (cores or 1) // 2))


def map_ahead(
    function: Callable[[Item], Result], items: Iterable[Item], *, threads: int = 1, ahead: int = 2
) -> Generator[Result, None, None]:
    """`map`, in order, with up to `ahead` further results under way. `items` is read in place."""
    pool = ThreadPoolExecutor(threads)
    futures = _submitted(pool, function, items)
    try:
        pending = collections.deque(itertools.islice(futures, ahead))
        for future in futures:
            pending.append(future)
            yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _submitted(
    pool: ThreadPoolExecutor, function: Callable[[Item], Result], items: Iterable[Item]
) -> Iterator[Future[Result]]:
    """An error of `items` waits its turn, behind the results before it."""
    try:
        for item in items:
            yield pool.submit(function, item)
    except Exception as error:
        failed: Future[Result] = Future()
        failed.set_exception(error)
        yield failed


class ForwardPass(NamedTuple):
    """One pass of the network: for labels of `size`, or with no size, for its scores."""

    fitted: Fitted
    size: Size | None

    @property
    def output(self) -> str:
        is_whole = self.size == self.fitted.content == self.fitted.pixels.shape[:2]
        return "labels" if is_whole else "scores"


# The scores, or a function that waits for the labels. None if nothing was requested.
PassResult = ScoreMap | Callable[[], np.ndarray] | None


def check_batch_size(batch_size: int | None) -> None:
    """None leaves the choice to `start_ahead`."""
    if batch_size is not None and not 1 <= batch_size <= 1024:
        raise HyperSegError(f"The batch size must be 1 to 1024, not {batch_size}.")


def start_ahead(
    network: Callable[..., Any],
    stride: int,
    jobs: Iterable[tuple[Tag, ForwardPass | None]],
    batch_size: int | None = None,
) -> Iterator[tuple[Tag, PassResult]]:
    """The jobs in order, each once later ones have been started on every device.

    `stride` is that of the scores. An input shape runs alone or in full batches, which are padded,
    so that few programs are compiled. If `jobs` raises, those before it are still given.
    """
    devices = jax.local_devices()
    run = functools.partial(_run, network, stride, itertools.cycle(devices))
    waiting: collections.deque[list[tuple[Tag, PassResult]]] = collections.deque()
    try:
        for chunk in _chunks(jobs, batch_size):
            is_only_job = not waiting and len(chunk) == 1
            answers: dict[int, PassResult] = {}
            for places, slots in _batches([r for _, r in chunk], 1 if is_only_job else batch_size):
                answers.update(zip(places, run(list(places.values()), slots), strict=True))
            waiting.append([(tag, answers.get(i)) for i, (tag, _) in enumerate(chunk)])
            if len(waiting) > len(devices):
                yield from waiting.popleft()
    except Exception:
        yield from itertools.chain(*waiting)
        raise
    yield from itertools.chain(*waiting)


def _slots(request: ForwardPass | None, batch_size: int | None) -> int:
    if batch_size or request is None or jax.default_backend() == "cpu":
        return batch_size or 1  # One image fills a CPU's cores, and a batch spills its caches.
    return min(_LARGEST_BATCH, max(1, _BATCH_PIXELS // math.prod(request.fitted.pixels.shape[:2])))


def _chunks(
    jobs: Iterable[tuple[Tag, ForwardPass | None]], batch_size: int | None
) -> Iterator[list[tuple[Tag, ForwardPass | None]]]:
    chunk = []
    try:
        for job in jobs:
            chunk.append(job)
            if len(chunk) >= _slots(job[1], batch_size):
                full, chunk = chunk, []
                yield full
    except Exception:
        yield chunk
        raise
    yield chunk


def _batches(
    requests: list[ForwardPass | None], batch_size: int | None
) -> Iterator[tuple[dict[int, ForwardPass], int]]:
    """Requests by their place, and the slots of their batch. A shape that is rare runs alone."""
    kinds = collections.defaultdict(list)
    for place, request in enumerate(requests):
        if request:
            kinds[request.fitted.pixels.shape, request.output].append((place, request))
    for group in kinds.values():
        slots = _slots(group[0][1], batch_size) if 2 * len(group) > len(requests) else 1
        for first in range(0, len(group), slots):
            yield dict(group[first : first + slots]), slots


def _run(
    network: Callable[..., Any],
    stride: int,
    devices: Iterator[Any],
    group: list[ForwardPass],
    slots: int,
) -> Iterator[PassResult]:
    pixels = [request.fitted.pixels for request in group]
    batch = np.stack(pixels + pixels[:1] * (slots - len(group))) if slots > 1 else pixels[0][None]
    result = network(group[0].output, batch, next(devices))
    for i, request in enumerate(group):
        if request.output == "labels":
            yield functools.partial(_downloaded, result, i)
        else:
            view = ScoreMap(_one(result, i), stride, request.fitted.content)
            yield start_labels(view, request.size) if request.size else view


def _downloaded(labels: Any, index: int) -> np.ndarray:
    return np.array(np.asarray(labels)[index])


def _one(scores: Any, index: int) -> Any:
    if len(scores) == 1 or isinstance(scores, np.ndarray):
        return scores if len(scores) == 1 else scores[index : index + 1]
    return jax.lax.dynamic_slice_in_dim(scores, index, 1)
