"""The one prediction pipeline: prepare ahead, batch for the devices, and finish in order."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import math
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.inference.sizes import Fitted, Size, fit_image
from hyperseg_jax.inference.smoothing import Smooth, Smoother
from hyperseg_jax.inference.tiles import (
    ScoreMap,
    Tiles,
    argmax_tiles,
    render_probabilities,
    start_labels,
)

Item = TypeVar("Item")
Result = TypeVar("Result")
Tag = TypeVar("Tag")  # The caller's own data on an image, which comes back with its result.
# Unless told otherwise, an accelerator's batch holds this many pixels, in at most so many images.
_BATCH_PIXELS, _LARGEST_BATCH = 8 * 512 * 1024, 16


@dataclasses.dataclass(frozen=True)
class Strategy:
    """Test-time augmentation and sliding windows.

    Attributes:
        flip: Test-time augmentation: also run on the mirror image, and average the probabilities.
        scales: Likewise for each of these multiples of the usual scale.
        window: Slide windows of this height and width, in the network's input pixels, over the
            image at its native scale.
    """

    flip: bool = False
    scales: Sequence[float] = (1.0,)
    window: Size | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "scales", tuple(self.scales))
        if not 1 <= len(self.scales) <= 16 or not all(0 < scale <= 8 for scale in self.scales):
            raise HyperSegError(f"scales is {self.scales}: give 1 to 16 factors above 0, up to 8.")


class Prepared(NamedTuple):
    """An image, and the network's input for it."""

    image: np.ndarray
    fitted: Fitted | None  # None if the image takes several passes.
    size: Size | None = None  # Of the labels of a single pass, if it is not the image's.


class Prediction(NamedTuple):
    """An image, each pixel's class, and if it was asked for, that class's probability."""

    image: np.ndarray
    labels: np.ndarray
    confidence: np.ndarray | None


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
# Waits for a prediction, on any thread. The probabilities pass through its argument, if it has one.
Finish = Callable[..., Prediction]
# A stage before the argmax. It gets an image's tag and the logits of its single pass, or else its
# probabilities, and returns either. The tiles are computed as they are read, so a stage that keeps
# state from image to image, as temporal smoothing does, must read them before it returns.
InOrder = Callable[[Any, ScoreMap | Tiles], ScoreMap | Tiles]
# The C++ runtime's whole pipeline for a video. It takes a frame, and whether confidence is wanted.
RuntimeStream = Callable[[np.ndarray, bool], Prediction]


class Pipeline(NamedTuple):
    """The way of every image to its labels: `prepare`, `start`, and the `Finish` that it gives.

    `predict` takes one image through them on the caller's thread, and `run` overlaps many.
    After `smoothing`, the images are the frames of one video.
    """

    model: Any  # A `Segmenter`, whose module imports this one.
    strategy: Strategy = Strategy()
    confidence: bool = False
    batch_size: int | None = None
    smoother: Smoother | None = None
    runtime_stream: RuntimeStream | None = None

    def smoothing(self, *, needs_scores: bool = False) -> "Pipeline":
        """The same for a new video. `probabilities` and `in_order` are what `needs_scores`."""
        stream = None if needs_scores else self.model.runtime_stream(self.strategy)
        return self._replace(smoother=None if stream else Smoother(), runtime_stream=stream)

    def predict(self, image: np.ndarray) -> Prediction:
        """One image, with no threads."""
        return self._by_runtime(image) or self.infer(self.prepare(image))

    def run(
        self,
        items: Iterable[Item],
        prepare: Callable[[Item], tuple[Tag, Prepared | None]],
        *,
        threads: int = 0,
        ahead: int = 0,
        probabilities: bool = False,
        in_order: InOrder | None = None,
    ) -> Generator[tuple[Tag, Finish], None, None]:
        """`start` on `items`, which `threads` read and `prepare` ahead of the network.

        They stay twice their number of items ahead, or twice `ahead` if that is more.
        """
        threads = threads or helper_threads()
        ahead = 2 * max(threads, ahead)
        with contextlib.closing(map_ahead(prepare, items, threads=threads, ahead=ahead)) as jobs:
            yield from self.start(jobs, probabilities=probabilities, in_order=in_order)

    def prepare(self, image: np.ndarray, size: Size | None = None) -> Prepared:
        """The work that needs no device. For `size`, see `Prepared`."""
        single = self.model.is_single_pass(image.shape[:2], self.strategy)
        single = single and not self.runtime_stream  # That fits the image itself.
        return Prepared(image, fit_image(image, self.model.card) if single else None, size)

    def start(
        self,
        jobs: Iterable[tuple[Tag, Prepared | None]],
        *,
        probabilities: bool = False,
        in_order: InOrder | None = None,
    ) -> Iterator[tuple[Tag, Any]]:
        """Runs the network in batches, ahead of the consumer, and gives each job's `Finish`.

        A job of None keeps its place, and gives None. `probabilities` says that they will be
        wanted from `Finish`. `in_order` sees each image once, in order, on the consumer's thread.
        """
        soft, stateful = probabilities or self.confidence, in_order or self.smoother

        def forward_pass(job: Prepared | None) -> ForwardPass | None:
            if not (job and job.fitted):
                return None
            return ForwardPass(job.fitted, None if soft or stateful else _label_size(job))

        passes = (((tag, job), forward_pass(job)) for tag, job in jobs)
        for (tag, job), result in self.model.start_ahead(passes, self.batch_size):
            if job and self.runtime_stream:
                result = self.runtime_stream(job.image, self.confidence)
            if job and self.smoother:
                result = self._smoothed(job, result, self.smoother.next_frame(job.image.shape))
            if job and in_order:
                result = in_order(tag, result or self._tiles(job))
            if job and isinstance(result, ScoreMap):
                result = result if soft else start_labels(result, _label_size(job))
            elif job and self.smoother:  # Its passes must run now, before the next frame's.
                result = list(result) if probabilities else self._finish(job, result)
            yield tag, job and functools.partial(self._finish, job, result)

    def infer(self, prepared: Prepared) -> Prediction:
        """Starts and finishes one image."""
        ((_, finish),) = self.start([(None, prepared)])
        return finish()

    def _finish(
        self,
        job: Prepared,
        result: PassResult | Tiles | Prediction,
        through: Callable[[Tiles], Tiles] | None = None,
    ) -> Prediction:
        if isinstance(result, Prediction):
            return result
        if callable(result):
            return Prediction(job.image, result(), None)
        if result is None and not through and (done := self._by_runtime(job.image)):
            return done
        size, classes = _label_size(job), self.model.spec.num_classes
        if isinstance(result, ScoreMap):
            result = render_probabilities([result], size)
        tiles = (through or iter)(result or self._tiles(job))
        return Prediction(job.image, *argmax_tiles(tiles, size, classes, self.confidence))

    def _smoothed(self, job: Prepared, result: PassResult, smooth: Smooth) -> ScoreMap | Tiles:
        if job.fitted and isinstance(result, ScoreMap):
            return smooth(result, job.fitted.pixels)
        return self.model.probability_tiles(job.image, self.strategy, smooth)

    def _tiles(self, job: Prepared) -> Tiles:
        yield from self.model.probability_tiles(job.image, self.strategy)

    def _by_runtime(self, image: np.ndarray) -> Prediction | None:
        if self.confidence or self.smoother or self.runtime_stream:
            return None
        labels = self.model.runtime_labels(image, self.strategy)
        return None if labels is None else Prediction(image, labels, None)


def _label_size(job: Prepared) -> Size:
    return job.size if job.size and job.fitted else (job.image.shape[0], job.image.shape[1])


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
            results: dict[int, PassResult] = {}
            for places, slots in _batches([r for _, r in chunk], 1 if is_only_job else batch_size):
                results.update(zip(places, run(list(places.values()), slots), strict=True))
            waiting.append([(tag, results.get(i)) for i, (tag, _) in enumerate(chunk)])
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
            scores = ScoreMap(_one(result, i), stride, request.fitted.content)
            yield start_labels(scores, request.size) if request.size else scores


def _downloaded(labels: Any, index: int) -> np.ndarray:
    return np.array(np.asarray(labels)[index])


def _one(scores: Any, index: int) -> Any:
    if len(scores) == 1 or isinstance(scores, np.ndarray):
        return scores if len(scores) == 1 else scores[index : index + 1]
    return jax.lax.dynamic_slice_in_dim(scores, index, 1)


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
