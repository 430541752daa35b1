"""A video or a camera whose frames arrive one at a time."""

import numpy as np

from hyperseg_jax.inference.pipeline import Pipeline
from hyperseg_jax.inference.regions import RegionFilter
from hyperseg_jax.media.pictures import ImageSource, as_rgb


class Stream:
    """Segments the frames of one video, and smooths them over time. `Segmenter.stream` makes one.

    Give it the frames in order, from one thread at a time. It starts afresh by itself at a cut, and
    when the frames' size changes.
    """

    def __init__(self, stages: Pipeline, regions: RegionFilter) -> None:
        self._stages, self._regions = stages, regions
        self.reset()

    def predict(self, frame: ImageSource, *, order: str = "rgb") -> np.ndarray:
        """`Segmenter.predict` for the next frame."""
        return self._predict(frame, order, self._regions.min_confidence > 0)[0]

    def predict_with_confidence(
        self, frame: ImageSource, *, order: str = "rgb"
    ) -> tuple[np.ndarray, np.ndarray]:
        """What `predict` gives, and the float32 probability of each pixel's class."""
        labels, confidence = self._predict(frame, order, True)
        assert confidence is not None
        return labels, confidence

    def reset(self) -> None:
        """Forgets the frames so far, as after a seek."""
        self._stages = self._stages.smoothing()

    def _predict(
        self, frame: ImageSource, order: str, confidence: bool
    ) -> tuple[np.ndarray, np.ndarray | None]:
        stages, card = self._stages._replace(confidence=confidence), self._stages.model.card
        found = stages.predict(as_rgb(frame, card.preprocessing.bands, order))
        return self._regions.apply(found.labels, found.confidence, card.labels)
