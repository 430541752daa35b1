"""A trained model, ready for images of any size."""

import copy
import dataclasses
import functools
import os
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float
from PIL import Image

from hyperseg_jax.card import ModelCard, Preprocessing
from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.inference import pipeline, sizes
from hyperseg_jax.inference.network import Network, Precision
from hyperseg_jax.inference.pipeline import (
    ForwardPass,
    PassResult,
    Pipeline,
    Prepared,
    RuntimeStream,
    Strategy,
    Tag,
    check_batch_size,
)
from hyperseg_jax.inference.regions import RegionFilter
from hyperseg_jax.inference.sizes import Fitted, Size, fit_image
from hyperseg_jax.inference.smoothing import Smooth
from hyperseg_jax.inference.stream import Stream
from hyperseg_jax.inference.tiles import Rows, ScoreMap, Tiles, render_probabilities, slide
from hyperseg_jax.media.drawing import Colour
from hyperseg_jax.media.pictures import ImageSource, as_rgb, check_order
from hyperseg_jax.models.spec import ModelSpec
from hyperseg_jax.models.variables import Variables

_REMARKING = threading.Lock()


class Segmenter:
    """A model with its weights, classes and preprocessing. `hyperseg_jax.load` makes one.

    Attributes:
        card: The architecture, the classes and the preprocessing.
        variables: The `params` and `batch_stats` of `HyperSeg(card.spec)`, as NumPy arrays.
        precision: Of the operands of its GEMMs and convolutions.
        origin: The path or name that it was loaded from, if any.
        step: The training step that it was saved at, if it comes from a run.
        quiet: It says nothing of the pictures' sizes: it has once, or the user has chosen a scale.
    """

    usual_batch_size: int | None = None  # None leaves it to the device and the input's size.
    origin: str | None = None
    step: int | None = None
    quiet = False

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
        """The same model with other values of `size`, `fit`, `scale`, `mean` or `std`.

        `scale="auto"` brings each image into the range of sizes of the training pictures.
        """
        other = self._fed(sizes.changed(self.card.preprocessing, **changes))
        if "scale" in changes:
            other.quiet = changes["scale"] != "auto"
        return other

    def at_fixed_scale(self) -> "Segmenter":
        """The same model for rasters, whose pixels are as large on the ground as in training."""
        return self.with_preprocessing(scale=self.card.preprocessing.scale)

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
        order: str = "rgb",
        min_area: int = 0,
        min_confidence: float = 0.0,
    ) -> np.ndarray:
        """The class index of each pixel of a file, a PIL image or an HxWx3 or HxW uint8 array.

        The result is uint8, or int32 above 256 classes. OpenCV's frames need `order="bgr"`.
        `flip` and `scales` are test-time augmentation, and `window` slides windows: see `Strategy`.
        `min_area` and `min_confidence` drop regions: see `RegionFilter`.
        """
        regions = RegionFilter(min_area, min_confidence)
        stages = Pipeline(self, Strategy(flip, scales, window), min_confidence > 0)
        return regions.apply(*stages.predict(self._read(image, order))[1:], self.card.labels)[0]

    def predict_many(
        self,
        images: Iterable[ImageSource],
        *,
        flip: bool = False,
        scales: Sequence[float] = (1.0,),
        window: Size | None = None,
        order: str = "rgb",
        batch_size: int | None = None,
        smooth: bool = False,
        min_area: int = 0,
        min_confidence: float = 0.0,
    ) -> Iterator[np.ndarray]:
        """What `predict` gives for each image, in order, while later ones are read and run.

        `batch_size` is per device: by default 1 on a CPU, and up to 16 elsewhere. An image that
        cannot be read raises its error in its turn, which ends the iteration. With `smooth`, the
        images are a video's frames, and get what a new `stream` would give them.
        """
        if isinstance(images, str | os.PathLike | Image.Image) or getattr(images, "ndim", 0) == 3:
            raise HyperSegError("predict_many takes several images. Pass a list, or use predict.")
        check_batch_size(batch_size)
        check_order(order)
        regions, strategy = RegionFilter(min_area, min_confidence), Strategy(flip, scales, window)
        stages = Pipeline(self, strategy, min_confidence > 0, batch_size)
        stages = stages.smoothing() if smooth else stages
        # Once the next image is taken, the caller may refill an array or close a PIL image.
        loaded = (self._read(x, order) if isinstance(x, Image.Image) else x for x in images)
        held = (copy.deepcopy(x) if hasattr(x, "shape") else x for x in loaded)
        started = stages.run(held, lambda x: (None, stages.prepare(self._read(x, order))))
        return (regions.apply(*finish()[1:], self.card.labels)[0] for _, finish in started)

    def stream(
        self,
        *,
        flip: bool = False,
        scales: Sequence[float] = (1.0,),
        window: Size | None = None,
        min_area: int = 0,
        min_confidence: float = 0.0,
    ) -> Stream:
        """A state for one video or camera, whose `predict` smooths the masks over time."""
        stages = Pipeline(self, Strategy(flip, scales, window))
        return Stream(stages, RegionFilter(min_area, min_confidence))

    def probabilities(
        self,
        image: ImageSource,
        *,
        flip: bool = False,
        scales: Sequence[float] = (1.0,),
        window: Size | None = None,
        order: str = "rgb",
    ) -> np.ndarray:
        """Each class's probability at each pixel, as HxWxclasses float32."""
        pixels = self._read(image, order)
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
        order: str = "rgb",
        min_area: int = 0,
        min_confidence: float = 0.0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """What `predict` gives, and the float32 probability of each pixel's class."""
        stages = Pipeline(self, Strategy(flip, scales, window), confidence=True)
        regions = RegionFilter(min_area, min_confidence)
        _, labels, confidence = stages.predict(self._read(image, order))
        labels, confidence = regions.apply(labels, confidence, self.card.labels)
        assert confidence is not None
        return labels, confidence

    def probability_tiles(
        self, image: Rows, strategy: Strategy, smooth: Smooth | None = None
    ) -> Tiles:
        """`probabilities` part by part, in reading order. Windows read a few rows at a time."""
        size = image.shape[0], image.shape[1]
        if not (window := self.window_for(size, strategy)):
            return self._averaged(self.card, strategy, smooth, image[:])
        scale = self._window_scale(size, strategy)
        native = sizes.changed(self.card.preprocessing, fit="native", scale=scale)
        card = dataclasses.replace(self.card, preprocessing=native)
        of_window = functools.partial(self._averaged, card, strategy, smooth)
        return slide(image, window, self.spec.num_classes, of_window)

    def start_ahead(
        self, jobs: Iterable[tuple[Tag, ForwardPass | None]], batch_size: int | None
    ) -> Iterator[tuple[Tag, PassResult]]:
        """`pipeline.start_ahead` on this model's network."""
        batch_size = batch_size or self.usual_batch_size
        return pipeline.start_ahead(self.network, self.spec.output_stride, jobs, batch_size)

    def is_single_pass(self, size: Size, strategy: Strategy) -> bool:
        """Whether an image of `size` takes one run of the network."""
        return strategy == Strategy() and not self.window_for(size, strategy)

    def predict_fitted(self, fitted: Fitted, size: Size) -> np.ndarray:
        """`predict` for an image of `size` that `fit_image` has prepared, as on another thread."""
        return Pipeline(self).infer(Prepared(fitted.pixels, fitted, size)).labels

    def runtime_labels(self, image: np.ndarray, strategy: Strategy) -> np.ndarray | None:
        """The labels, if the C++ runtime runs this model and can do the whole pipeline itself."""
        return None

    def runtime_stream(self, strategy: Strategy) -> RuntimeStream | None:
        """In that case too, a new stream of the runtime's."""
        return None

    def window_for(self, size: Size, strategy: Strategy) -> Size | None:
        """The window to use, in the image's pixels."""
        if window := strategy.window:
            self.spec.check_size(window, "The window")
        else:
            self._remark_on(size)
            if not sizes.needs_windows(self.card.preprocessing, size):
                return None
            window = sizes.DEFAULT_WINDOW
        scale = self._window_scale(size, strategy)
        return max(1, int(window[0] / scale)), max(1, int(window[1] / scale))

    def _window_scale(self, size: Size, strategy: Strategy) -> float:
        """Windows are asked for on rasters, whose scale does not follow from its size."""
        how = self.card.preprocessing
        return how.scale if strategy.window else how.scale_for(size)

    def _remark_on(self, size: Size) -> None:
        with _REMARKING:
            self.quiet = self.quiet or sizes.remark(self.card.preprocessing, size)

    def _fed(self, how: Preprocessing) -> "Segmenter":
        """A copy that is fed in another way. Of all that, the network knows the normalisation."""
        other, own = copy.copy(self), self.card.preprocessing
        other.card = dataclasses.replace(self.card, preprocessing=how)
        if (how.mean, how.std) != (own.mean, own.std):
            other.network = Network(other.card, self.variables, self.precision)
        return other

    def _read(self, image: ImageSource, order: str = "rgb") -> np.ndarray:
        return as_rgb(image, self.card.preprocessing.bands, order)

    def _averaged(
        self, card: ModelCard, strategy: Strategy, smooth: Smooth | None, x: np.ndarray
    ) -> Tiles:
        """Test-time augmentation: the mean probabilities of a pass for each scale and flip."""
        passes = []
        for zoom in strategy.scales:
            for mirrored in (False, True) if strategy.flip else (False,):
                pixels, content = fit_image(x[:, ::-1] if mirrored else x, card, zoom)
                scores = self.network("scores", pixels[None])
                view = ScoreMap(scores, self.spec.output_stride, content, mirrored)
                passes.append(smooth(view, pixels) if smooth else view)
        return render_probabilities(passes, (x.shape[0], x.shape[1]))
