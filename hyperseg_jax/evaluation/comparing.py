"""What int8 costs and gains: its score and speed beside float32's, both in the runtime."""

import dataclasses
import statistics
import time
from collections.abc import Sequence

import numpy as np
from tqdm import tqdm

from hyperseg_jax.data.sample import Sample
from hyperseg_jax.evaluation.confusion import Scores, count_confusion, percent
from hyperseg_jax.inference.segmenter import Segmenter
from hyperseg_jax.media.pictures import ImageSource, read_image

MOST_LOSS = 0.01  # Of mIoU, before a warning.
LEAST_AGREEMENT = 0.98  # Of the labels, where there are no masks.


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
    for picture in tqdm(pictures, "Comparing", unit="image", disable=None, leave=False):
        has_masks = isinstance(picture, Sample)
        image = (
            picture.image if has_masks else read_image(picture, original.card.preprocessing.bands)
        )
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
