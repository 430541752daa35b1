"""Prediction in stages, for commands that read the next picture and write the last meanwhile."""

from typing import NamedTuple

import numpy as np

from hyperseg_jax.inference.fitting import Fitted, fit_image
from hyperseg_jax.inference.segmenter import Segmenter, Strategy


class Prepared(NamedTuple):
    image: np.ndarray
    fitted: Fitted | None  # None if the image takes several passes.


class Prediction(NamedTuple):
    image: np.ndarray
    labels: np.ndarray
    confidence: np.ndarray | None


class Stages(NamedTuple):
    """`Segmenter.predict`, cut in two so that the first part can run ahead."""

    model: Segmenter
    strategy: Strategy = Strategy()
    confidence: bool = False

    def prepare(self, image: np.ndarray) -> Prepared:
        """The work that needs no device."""
        size = image.shape[0], image.shape[1]
        single = not self.confidence and self.model.is_single_pass(size, self.strategy)
        return Prepared(image, fit_image(image, self.model.card) if single else None)

    def infer(self, prepared: Prepared) -> Prediction:
        """The rest."""
        image, fitted = prepared
        if self.confidence:
            return Prediction(
                image, *self.model.predict_with_confidence(image, **vars(self.strategy))
            )
        if fitted:
            return Prediction(image, self.model.predict_fitted(fitted, image.shape[:2]), None)
        return Prediction(image, self.model.predict(image, **vars(self.strategy)), None)
