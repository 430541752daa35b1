"""Scores a model on all local devices, states the protocol, and compares int8 with float32."""

import dataclasses
import functools
import logging
import os
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from hyperseg_jax import process
from hyperseg_jax.data.checking.check import usable_pairs
from hyperseg_jax.data.datasets import checked, open_dataset
from hyperseg_jax.data.labels.label_set import CAMVID_RELEASE
from hyperseg_jax.data.memory import as_samples
from hyperseg_jax.data.opened import Dataset, Samples
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers.source import names_digest
from hyperseg_jax.data.readers.splits import ALL, hold_out
from hyperseg_jax.data.sample import Sample
from hyperseg_jax.errors import HyperSegError, counted
from hyperseg_jax.evaluation.metrics import Scores, count_confusion, percent
from hyperseg_jax.files import PathLike, user_path
from hyperseg_jax.formats import workdir
from hyperseg_jax.formats.release import PRESET_INPUTS
from hyperseg_jax.inference import loader
from hyperseg_jax.inference.pipeline import InOrder, Pipeline, Prepared, check_batch_size
from hyperseg_jax.inference.segmenter import Segmenter, Strategy
from hyperseg_jax.media.pictures import ImageSource, read_image
from hyperseg_jax.terminal import ProgressBar, track

_log = logging.getLogger(__name__)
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
    model, samples, _ = open_inputs(model, samples, split)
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
    model, devices = stages.model, jax.local_devices()
    if isinstance(samples, Samples):
        samples = samples.with_bands(model.card.preprocessing.bands)

    def prepare(index: int) -> tuple[tuple[int, Sample], Prepared]:
        sample = samples[index]
        return (index, sample), stages.prepare(sample.image, sample.label.shape)

    indices, classes = range(shard[0], len(samples), shard[1]), model.spec.num_classes
    threads = 1 if devices[0].platform == "cpu" else 4 * len(devices)
    matrix = np.zeros((classes, classes), np.int64)
    ahead = stages.batch_size or 0
    started = stages.run(indices, prepare, threads=threads, ahead=ahead, in_order=in_order)
    for (index, sample), finish in started:
        prediction = finish().labels
        matrix += (own := count_confusion(sample.label, prediction, classes))
        observer(index, sample, prediction, own)
    return Scores(model.class_names, matrix, len(indices))


def open_inputs(
    model: Segmenter | PathLike, data: Any, split: str | None = None
) -> tuple[Segmenter, Sequence[Sample], str | None]:
    """The model, the checked samples and their split's name, from what `evaluate` takes.

    A model whose classes have no names gets those of a folder.
    """
    model = _as_segmenter(model)
    if not (data is None or isinstance(data, str | os.PathLike | DataOptions)):
        if split:
            raise HyperSegError(f"split={split!r} needs a folder. Leave it out for data in memory.")
        return model, _checked_items(model, data), None
    dataset, split = _open_split(model, _data_options(model, data), split)
    dataset, report = checked(dataset, [split])
    for text in (*report.notes, *report.warnings):
        _log.info("%s", text)
    model = model.with_preprocessing(bands=dataset.bands).with_labels(dataset.labels)
    return model, dataset.split(split), split


def _as_segmenter(model: Any) -> Segmenter:
    if isinstance(model, Segmenter):
        return model
    if not isinstance(model, str | os.PathLike):
        raise HyperSegError(
            f"model is a {type(model).__name__}. Pass a Segmenter, such as run.model, or the path "
            "or name of a model."
        )
    process.start_jax()
    return loader.load(model)


def _checked_items(model: Segmenter, data: Any) -> Sequence[Sample]:
    """Reads each of a user's items, so that a bad one is named before anything is compiled."""
    samples = as_samples(data, model.card.labels)
    if samples is not data and isinstance(samples, Samples):
        for _ in samples.with_bands(model.card.preprocessing.bands):
            pass
    return samples


def _data_options(model: Segmenter, data: PathLike | DataOptions | None) -> DataOptions:
    """A folder is divided as the model's run divided its own."""
    if isinstance(data, DataOptions):
        return data
    if data is not None:
        return DataOptions(os.fspath(data), **_hold_out_options(model, os.fspath(data)))
    options = DataOptions(**workdir.data_options(user_path(model.origin)) if model.origin else {})
    if not options.path:
        raise HyperSegError(
            "There is no data to score on. Pass a folder or (image, mask) pairs: only the work "
            "directory of a run that trained on a folder knows its own."
        )
    return options


def _hold_out_options(model: Segmenter, data: str) -> dict[str, Any]:
    return workdir.hold_out_options(user_path(model.origin), data) if model.origin else {}


def _open_split(model: Segmenter, options: DataOptions, split: str | None) -> tuple[Dataset, str]:
    """Reads the dataset once. Whether it is to be divided is known only after that."""
    labels, bands = model.card.labels, model.card.preprocessing.bands
    # Only the run's own folder inherits the run's rules for reading.
    is_own = "reading_version" in _hold_out_options(model, options.path)
    if split or is_own or options.val_split != DataOptions.val_split:
        return open_dataset(options, labels, bands), split or options.val_split
    whole = open_dataset(dataclasses.replace(options, val_split=ALL), labels, bands)
    if len(whole.split_names) == 1 and names_digest(whole.source) != model.card.data_names:
        _log.info(
            "%s has no splits and is not known as the model's training data, so all %s are "
            "scored. --split=val scores only those that training would hold out.",
            *(options.path, counted(len(whole.source.pairs()), "picture")),
        )
        return whole, ALL
    dataset = dataclasses.replace(whole, options=options)
    hold_out(dataset.source, options, functools.partial(usable_pairs, dataset))
    return dataset, options.val_split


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
