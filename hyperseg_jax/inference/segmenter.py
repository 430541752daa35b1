"""A trained model, ready for images of any size."""

import copy
import dataclasses
import functools
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float
from PIL import Image

from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.formats.card import ModelCard
from hyperseg_jax.inference import batching, windows
from hyperseg_jax.inference.batching import Answer, Request, Tag, check_batch_size
from hyperseg_jax.inference.fitting import Fitted, Size, fit_image, scaled
from hyperseg_jax.inference.network import Network
from hyperseg_jax.inference.precision import Precision
from hyperseg_jax.inference.prefetch import helper_threads, map_ahead
from hyperseg_jax.inference.rendering import (
    Tiles,
    View,
    decide,
    render_labels,
    render_probabilities,
)
from hyperseg_jax.media.colours import Colour
from hyperseg_jax.media.pictures import ImageSource, read_image
from hyperseg_jax.models.folding import Variables
from hyperseg_jax.models.spec import ModelSpec
from hyperseg_jax.moved import names_from

__getattr__ = names_from(__name__, ["inference.loading"])

# At its native scale, an input with more pixels than this is cut into windows of the default size.
WINDOWS_ABOVE = 2048 * 2048
DEFAULT_WINDOW = (768, 768)


@dataclasses.dataclass(frozen=True)
class Strategy:
    """Ways to spend more time on an image.

    Attributes:
        flip: Also run on the mirror image, and average the probabilities.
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


class Segmenter:
    """A model with its weights, classes and preprocessing. `hyperseg_jax.load` makes one.

    Attributes:
        card: The architecture, the classes and the preprocessing.
        variables: The `params` and `batch_stats` of `HyperSeg(card.spec)`, as NumPy arrays.
        precision: Of the operands of its products.
    """

    usual_batch_size: int | None = None  # None leaves it to the device and the input's size.

    def __init__(
        self, card: ModelCard, variables: Variables, precision: Precision = "float32"
    ) -> None:
        self.card, self.variables, self.precision = card, variables, precision
        self.network = Network(card, variables, precision)

    @property
    def spec(self) -> ModelSpec:
        """The architecture."""
        return self.card.spec

    @property
    def stride(self) -> int:
        """What the sides of a batch for `logits` must be multiples of."""
        return self.spec.stride

    @property
    def class_names(self) -> tuple[str, ...]:
        """The name of each class index."""
        return self.card.labels.names

    @property
    def palette(self) -> tuple[Colour, ...]:
        """The colour of each class index."""
        return self.card.labels.palette

    def with_preprocessing(self, **changes: Any) -> "Segmenter":
        """The same model with other values of `size`, `fit`, `scale`, `mean` or `std`."""
        preprocessing = dataclasses.replace(self.card.preprocessing, **changes)
        card = dataclasses.replace(self.card, preprocessing=preprocessing)
        return Segmenter(card, self.variables, self.precision)

    def with_labels(self, labels: LabelSet) -> "Segmenter":
        """The same model with other names, colours or stored values for its classes."""
        renamed = copy.copy(self)
        renamed.card = dataclasses.replace(self.card, labels=labels)
        return renamed

    def logits(self, batch: Float[ArrayLike, "n h w 3"]) -> Float[Array, "n h w classes"]:
        """The logits of normalised images whose sides are multiples of `stride`."""
        batch = batch if isinstance(batch, Array) else np.asarray(batch)
        if batch.dtype.kind in "iub":
            raise HyperSegError(
                f"logits takes normalised floats, not {batch.dtype}. Pass 8-bit images through "
                "model.card.preprocessing.normalise first, or use predict."
            )
        return self.network("logits", batch.astype(np.float32))

    def predict(
        self,
        image: ImageSource,
        *,
        flip: bool = False,
        scales: Sequence[float] = (1.0,),
        window: Size | None = None,
    ) -> np.ndarray:
        """The class index of each pixel of a file, a PIL image or an HxWx3 uint8 array.

        The result is uint8, or int32 above 256 classes. See `Strategy` for the options.
        """
        return self._labels(self._read(image), Strategy(flip, scales, window))

    def predict_many(
        self,
        images: Iterable[ImageSource],
        *,
        flip: bool = False,
        scales: Sequence[float] = (1.0,),
        window: Size | None = None,
        batch_size: int | None = None,
    ) -> Iterator[np.ndarray]:
        """What `predict` gives for each image, in order, while later ones are read and run.

        `batch_size` is per device: by default 1 on a CPU, and up to 16 elsewhere. An image that
        cannot be read raises its error in its turn, which ends the iteration.
        """
        if isinstance(images, str | os.PathLike | Image.Image) or getattr(images, "ndim", 0) == 3:
            raise HyperSegError("predict_many takes several images. Pass a list, or use predict.")
        check_batch_size(batch_size)
        strategy, threads = Strategy(flip, scales, window), helper_threads()

        def prepare(image: ImageSource) -> tuple[np.ndarray, Request | None]:
            size = (pixels := self._read(image)).shape[:2]
            single = self.is_single_pass(size, strategy)
            return pixels, Request(fit_image(pixels, self.card), size) if single else None

        # Once the next image is taken, the caller may refill an array or close a PIL image.
        loaded = (self._read(x) if isinstance(x, Image.Image) else x for x in images)
        held = (x.copy() if isinstance(x, np.ndarray) else x for x in loaded)
        jobs = map_ahead(prepare, held, threads=threads, ahead=2 * threads)
        started = self.start_ahead(jobs, batch_size)
        return (wait() if callable(wait) else self._labels(x, strategy) for x, wait in started)

    def probabilities(
        self,
        image: ImageSource,
        *,
        flip: bool = False,
        scales: Sequence[float] = (1.0,),
        window: Size | None = None,
    ) -> np.ndarray:
        """Each class's probability at each pixel, as HxWxclasses float32."""
        pixels = self._read(image)
        whole = np.empty((*pixels.shape[:2], self.spec.num_classes), np.float32)
        for region, tile in self.probability_tiles(pixels, Strategy(flip, scales, window)):
            whole[region] = tile
        return whole

    def predict_with_confidence(
        self,
        image: ImageSource,
        *,
        flip: bool = False,
        scales: Sequence[float] = (1.0,),
        window: Size | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """What `predict` gives, and the float32 probability of each pixel's class."""
        pixels = self._read(image)
        tiles = self.probability_tiles(pixels, Strategy(flip, scales, window))
        labels, confidence = decide(tiles, pixels.shape[:2], self.spec.num_classes, True)
        assert confidence is not None
        return labels, confidence

    def probability_tiles(self, image: windows.Rows, strategy: Strategy) -> Tiles:
        """`probabilities` part by part, in reading order. Windows read a few rows at a time."""
        if not (window := self.window_for((image.shape[0], image.shape[1]), strategy)):
            return self._averaged(self.card, strategy, image[:])
        native = dataclasses.replace(self.card.preprocessing, fit="native")
        card = dataclasses.replace(self.card, preprocessing=native)
        of_window = functools.partial(self._averaged, card, strategy)
        return windows.slide(image, window, self.spec.num_classes, of_window)

    def start_ahead(
        self, jobs: Iterable[tuple[Tag, Request | None]], batch_size: int | None
    ) -> Iterator[tuple[Tag, Answer]]:
        """`batching.start_ahead` on this model's network."""
        batch_size = batch_size or self.usual_batch_size
        return batching.start_ahead(self.network, self.spec.output_stride, jobs, batch_size)

    def is_single_pass(self, size: Size, strategy: Strategy) -> bool:
        """Whether an image of `size` takes one run of the network, as `predict_fitted` makes."""
        return strategy == Strategy() and not self.window_for(size, strategy)

    def predict_fitted(self, fitted: Fitted, size: Size) -> np.ndarray:
        """`predict` for an image of `size` that `fit_image` has prepared, as on another thread."""
        if Request(fitted, size).output == "labels":
            return np.array(self.network("labels", fitted.pixels[None]))[0]
        return render_labels(self._view(fitted), size)

    def window_for(self, size: Size, strategy: Strategy) -> Size | None:
        """The window to use, in the image's pixels."""
        how, window = self.card.preprocessing, strategy.window
        if window:
            self.spec.check_size(window, "The window")
        elif how.fit == "native" and math.prod(scaled(size, how.scale)) > WINDOWS_ABOVE:
            window = DEFAULT_WINDOW
        if not window:
            return None
        return max(1, int(window[0] / how.scale)), max(1, int(window[1] / how.scale))

    def _read(self, image: ImageSource) -> np.ndarray:
        return read_image(image, self.card.preprocessing.bands)

    def _labels(self, pixels: np.ndarray, strategy: Strategy) -> np.ndarray:
        size = pixels.shape[0], pixels.shape[1]
        if self.is_single_pass(size, strategy):
            return self.predict_fitted(fit_image(pixels, self.card), size)
        return decide(self.probability_tiles(pixels, strategy), size, self.spec.num_classes, False)[
            0
        ]

    def _view(self, fitted: Fitted, mirrored: bool = False) -> View:
        scores = self.network("scores", fitted.pixels[None])
        return View(scores, self.spec.output_stride, fitted.content, mirrored)

    def _averaged(self, card: ModelCard, strategy: Strategy, x: np.ndarray) -> Tiles:
        views = [
            self._view(fit_image(x[:, ::-1] if mirrored else x, card, zoom), mirrored)
            for zoom in strategy.scales
            for mirrored in ((False, True) if strategy.flip else (False,))
        ]
        return render_probabilities(views, (x.shape[0], x.shape[1]))
