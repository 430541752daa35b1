"""Prediction in stages, for commands that read the next picture and write the last meanwhile."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from hyperseg_jax.inference.pipeline import ForwardPass, PassResult, Tag
from hyperseg_jax.inference.segmenter import Segmenter, Strategy
from hyperseg_jax.inference.sizes import Fitted, fit_image
from hyperseg_jax.inference.tiles import ScoreMap, Tiles, argmax_tiles, render_probabilities


class Prepared(NamedTuple):
    image: np.ndarray
    fitted: Fitted | None  # None if the image takes several passes.


class Prediction(NamedTuple):
    image: np.ndarray
    labels: np.ndarray
    confidence: np.ndarray | None


# Waits for a prediction, on any thread. The probabilities pass through its argument, if it has one.
Finish = Callable[..., Prediction]


class Stages(NamedTuple):
    """`Segmenter.predict`, cut in three: `prepare`, `start`, and the `Finish` that it gives."""

    model: Segmenter
    strategy: Strategy = Strategy()
    confidence: bool = False
    batch_size: int | None = None

    def prepare(self, image: np.ndarray) -> Prepared:
        """The work that needs no device."""
        single = self.model.is_single_pass((image.shape[0], image.shape[1]), self.strategy)
        return Prepared(image, fit_image(image, self.model.card) if single else None)

    def start(
        self, jobs: Iterable[tuple[Tag, Prepared | None]], *, probabilities: bool = False
    ) -> Iterator[tuple[Tag, Finish | None]]:
        """Runs the network in batches, ahead of the consumer. A job of None keeps its place."""

        def request(prepared: Prepared | None) -> ForwardPass | None:
            if not (prepared and prepared.fitted):
                return None
            size = None if probabilities or self.confidence else prepared.image.shape[:2]
            return ForwardPass(prepared.fitted, size)

        requests = (((tag, p and p.image), request(p)) for tag, p in jobs)
        for (tag, image), answer in self.model.start_ahead(requests, self.batch_size):
            yield tag, None if image is None else functools.partial(self._finish, image, answer)

    def infer(self, prepared: Prepared) -> Prediction:
        """Starts and finishes one image."""
        ((_, finish),) = self.start([(None, prepared)])
        assert finish is not None
        return finish()

    def _finish(
        self, image: np.ndarray, answer: PassResult, through: Callable[[Tiles], Tiles] = iter
    ) -> Prediction:
        size = image.shape[0], image.shape[1]
        if answer is None:
            tiles = self.model.probability_tiles(image, self.strategy)
        elif isinstance(answer, ScoreMap):
            tiles = render_probabilities([answer], size)
        else:
            return Prediction(image, answer(), None)
        classes = self.model.spec.num_classes
        return Prediction(image, *argmax_tiles(through(tiles), size, classes, self.confidence))
