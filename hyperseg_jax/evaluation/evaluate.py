"""Scores a model on all local devices, states the protocol, and compares int8 with float32."""

import dataclasses
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from hyperseg_jax.data.labels.label_set import CAMVID_RELEASE
from hyperseg_jax.data.opened import Samples
from hyperseg_jax.data.sample import Sample
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.evaluation.inputs import open_split
from hyperseg_jax.evaluation.metrics import Scores, count_confusion, percent
from hyperseg_jax.files import PathLike
from hyperseg_jax.formats.release import PRESET_INPUTS
from hyperseg_jax.inference.pipeline import InOrder, Pipeline, Prepared, check_batch_size
from hyperseg_jax.inference.segmenter import Segmenter, Strategy
from hyperseg_jax.media.pictures import ImageSource, read_image
from hyperseg_jax.terminal import ProgressBar, track

# Called with an image's index, its sample, its prediction and its own confusion matrix.
Observer = Callable[[int, Sample, np.ndarray, np.ndarray], None]
MOST_LOSS = 0.01  # Of mIoU, before a warning.
LEAST_AGREEMENT = 0.98  # Of the labels, where there are no masks.


def evaluate(
    model: Segmenter | PathLike,
    samples: Any = None,
    *,
    split: str | None = None,
    batch_size: int | None = None,
    strategy: Strategy = Strategy(),  # noqa: B008 (it is frozen)
    shard: tuple[int, int] = (0, 1),
    observer: Observer | None = None,
) -> Scores:
    """Scores every picture once, at its label's own size, in one confusion matrix.

    Args:
        model: A `Segmenter`, or anything that `load` takes.
        samples: A folder, another value of `--data`, or `DataOptions`; anything with `__len__` and
            `__getitem__` that gives (HxWx3 uint8, HxW int) pairs, such as a PyTorch `Dataset`; or
            None for the data of the model's run.
        split: Of a folder. By default "val", or all of a folder that has no splits and is not the
            model's training data.
        batch_size: As in `Segmenter.predict_many`. The padding of a short batch is not scored.
        strategy: Test-time augmentation and sliding windows.
        shard: `(index, count)` takes every `count`-th picture, for one of several processes.
        observer: Sees each picture's result, in order.
    """
    check_batch_size(batch_size)
    model, samples, *_ = open_split(model, samples, split)
    with ProgressBar("Scoring", len(range(shard[0], len(samples), shard[1]))) as bar:

        def observe(*result: Any) -> None:
            bar.advance()
            if observer:
                observer(*result)

        return score(Pipeline(model, strategy, batch_size=batch_size), samples, shard, observe)


def score(
    stages: Pipeline,
    samples: Sequence[Sample],
    shard: tuple[int, int],
    observer: Observer,
    in_order: InOrder | None = None,
) -> Scores:
    """`evaluate` on opened samples. The tag that `in_order` gets is an index and its sample."""
    indices, classes = range(shard[0], len(samples), shard[1]), stages.model.spec.num_classes
    matrix = np.zeros((classes, classes), np.int64)
    for index, sample, prediction in predict_samples(stages, samples, indices, in_order):
        matrix += (own := count_confusion(sample.label, prediction, classes))
        observer(index, sample, prediction, own)
    return Scores(stages.model.class_names, matrix, len(indices))


def predict_samples(
    stages: Pipeline,
    samples: Sequence[Sample],
    indices: Iterable[int],
    in_order: InOrder | None = None,
    unreadable: dict[int, str] | None = None,
) -> Iterator[tuple[int, Sample, np.ndarray]]:
    """Each index with its sample and the prediction, which has the size of the labels.

    A sample that cannot be read is an error, unless there is `unreadable` to take the reason.
    """
    if isinstance(samples, Samples):
        samples = samples.with_bands(stages.model.card.preprocessing.bands)

    def prepare(index: int) -> tuple[Any, Prepared | None]:
        try:
            sample = samples[index]
        except HyperSegError as error:
            if unreadable is None:
                raise
            unreadable[index] = str(error)
            return None, None
        return (index, sample), stages.prepare(sample.image, sample.label.shape)

    devices, ahead = jax.local_devices(), stages.batch_size or 0
    threads = 1 if devices[0].platform == "cpu" else 4 * len(devices)
    started = stages.run(indices, prepare, threads=threads, ahead=ahead, in_order=in_order)
    return ((tag[0], tag[1], finish().labels) for tag, finish in started if tag)


def describe_protocol(model: Segmenter, strategy: Strategy) -> str:
    """One sentence, which starts with "the release's" if it is how the authors evaluate."""
    card = model.card
    parts = [
        card.preprocessing.describe(),
        "logits resized to each label's size",
        "scales " + ", ".join(f"{scale:g}" for scale in strategy.scales),
        "with flips" if strategy.flip else "no flips",
        f"{card.spec.num_classes} classes in one confusion matrix",
    ]
    if strategy.window:
        parts[0] = "windows of {}x{} over the unscaled images".format(*strategy.window)
    if model.precision != "float32":
        parts.append(model.precision)
    if card.labels == CAMVID_RELEASE:
        parts.append("Void counts as a class, so this is not the standard 11-class CamVid figure")
    usual = strategy == Strategy() and model.precision == "float32"
    feeding = dataclasses.replace(card.preprocessing, trained_pixels=None, auto_scale=False)
    is_release = usual and (card.labels, feeding) in PRESET_INPUTS.values()
    return ("the release's: " if is_release else "") + "; ".join(parts) + "."


@dataclasses.dataclass(frozen=True)
class Comparison:
    """Each pair has float32 and then int8. `scores` is None if the pictures had no masks."""

    scores: tuple[Scores, Scores] | None
    seconds: tuple[float, float]  # The median for a picture.
    agreement: Scores  # Of int8, with float32's labels for the truth.

    def to_text(self) -> str:
        lines = [f"{'':<9}{'mIoU' if self.scores else '':>7}{'ms':>9}{'frames/s':>10}"]
        for i, (name, seconds) in enumerate(zip(("float32", "int8"), self.seconds, strict=True)):
            score = percent(self.scores[i].miou) if self.scores else ""
            lines.append(f"{name:<9}{score:>7}{1000 * seconds:>9.1f}{1 / seconds:>10.1f}")
        gain = self.seconds[0] / self.seconds[1]
        lines.append(
            f"On {self.agreement.images:,} pictures, int8 is {gain:.1f} times as fast, "
            f"and keeps {percent(self.agreement.pixel_accuracy)}% of the labels."
        )
        return "\n".join(lines)

    @property
    def warning(self) -> str:
        """Empty if int8 is good enough."""
        if self.scores:
            lost = self.scores[0].miou - self.scores[1].miou
            fault = f"loses {percent(lost)} mIoU" if lost > MOST_LOSS else ""
        else:
            changed = 1 - self.agreement.pixel_accuracy
            fault = f"changes {percent(changed)}% of the labels" * (changed > 1 - LEAST_AGREEMENT)
        return fault and (
            f"Warning: int8 {fault}. Calibrate on pictures more like those that the model will "
            "see, or export in float32."
        )


def compare(
    original: Segmenter, rounded: Segmenter, pictures: Sequence[Sample] | Sequence[ImageSource]
) -> Comparison:
    """The two take turns on each picture, so that both meet the same noise."""
    names, classes = original.class_names, original.spec.num_classes
    matrices, has_masks = np.zeros((3, classes, classes), np.int64), False
    seconds: list[tuple[float, float]] = []
    picture: Any
    bands = original.card.preprocessing.bands
    for picture in track(pictures, "Comparing", len(pictures)):
        has_masks = isinstance(picture, Sample)
        image = picture.image if has_masks else read_image(picture, bands)
        if not seconds:  # The first run faults the working memory in.
            original.predict(image), rounded.predict(image)
        (first, first_time), (second, second_time) = (_timed(m, image) for m in (original, rounded))
        seconds.append((first_time, second_time))
        matrices[2] += count_confusion(first, second, classes)
        if has_masks:
            matrices[:2] += [count_confusion(picture.label, x, classes) for x in (first, second)]
    before, after, agreement = (Scores(names, matrix, len(pictures)) for matrix in matrices)
    slow, fast = map(statistics.median, zip(*seconds, strict=True))
    return Comparison((before, after) if has_masks else None, (slow, fast), agreement)


def _timed(model: Segmenter, image: np.ndarray) -> tuple[np.ndarray, float]:
    start = time.perf_counter()
    return model.predict(image), time.perf_counter() - start
