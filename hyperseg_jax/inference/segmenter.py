"""A trained model, ready for images of any size."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import PathLike
from hyperseg_jax.formats.card import ModelCard
from hyperseg_jax.formats.sources import read_any
from hyperseg_jax.inference import windows
from hyperseg_jax.inference.fitting import Fitted, Size, fit_image, scaled
from hyperseg_jax.inference.network import Network, Precision
from hyperseg_jax.inference.rendering import View, render_labels, render_probabilities
from hyperseg_jax.media.colours import Colour
from hyperseg_jax.media.pictures import ImageSource, read_image
from hyperseg_jax.models.folding import Variables
from hyperseg_jax.models.spec import ModelSpec
from hyperseg_jax.ops.resize import label_dtype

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
        precision: "float32", or "bfloat16" for the encoder's matrix products.
    """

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
        pixels, strategy = read_image(image), Strategy(flip, scales, window)
        size = pixels.shape[0], pixels.shape[1]
        if not self.is_single_pass(size, strategy):
            return self._decide(pixels, strategy, with_confidence=False)[0]
        return self.predict_fitted(fit_image(pixels, self.card), size)

    def predict_with_confidence(
        self,
        image: ImageSource,
        *,
        flip: bool = False,
        scales: Sequence[float] = (1.0,),
        window: Size | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """What `predict` gives, and the float32 probability of each pixel's class."""
        return self._decide(read_image(image), Strategy(flip, scales, window), with_confidence=True)

    def is_single_pass(self, size: Size, strategy: Strategy) -> bool:
        """Whether an image of `size` takes one run of the network, as `predict_fitted` makes."""
        return strategy == Strategy() and not self._window(size, strategy)

    def predict_fitted(self, fitted: Fitted, size: Size) -> np.ndarray:
        """`predict` for an image of `size` that `fit_image` has prepared, as on another thread."""
        if size == fitted.content == fitted.pixels.shape[:2]:
            return np.array(self.network("labels", fitted.pixels[None]))[0]
        return render_labels(self._view(fitted), size)

    def _view(self, fitted: Fitted, mirrored: bool = False) -> View:
        scores = self.network("scores", fitted.pixels[None])
        return View(scores, self.spec.output_stride, fitted.content, mirrored)

    def _window(self, size: Size, strategy: Strategy) -> Size | None:
        """The window to use, in the image's pixels."""
        how, window = self.card.preprocessing, strategy.window
        if window:
            self.spec.check_size(window, "The window")
        elif how.fit == "native" and math.prod(scaled(size, how.scale)) > WINDOWS_ABOVE:
            window = DEFAULT_WINDOW
        if not window:
            return None
        return max(1, int(window[0] / how.scale)), max(1, int(window[1] / how.scale))

    def _probabilities(self, card: ModelCard, strategy: Strategy, x: np.ndarray) -> windows.Tiles:
        views = [
            self._view(fit_image(x[:, ::-1] if mirrored else x, card, zoom), mirrored)
            for zoom in strategy.scales
            for mirrored in ((False, True) if strategy.flip else (False,))
        ]
        return render_probabilities(views, (x.shape[0], x.shape[1]))

    def _decide(
        self, pixels: np.ndarray, strategy: Strategy, with_confidence: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        size, classes = (pixels.shape[0], pixels.shape[1]), self.spec.num_classes
        tiles: windows.Tiles
        if window := self._window(size, strategy):
            native = self.with_preprocessing(fit="native").card
            of_window = functools.partial(self._probabilities, native, strategy)
            tiles = windows.slide(pixels, window, classes, of_window)
        else:
            tiles = self._probabilities(self.card, strategy, pixels)
        labels = np.empty(size, label_dtype(classes))
        confidence = np.empty(size if with_confidence else 0, np.float32)
        for region, tile in tiles:
            labels[region] = best = tile.argmax(-1)
            if with_confidence:
                confidence[region] = np.take_along_axis(tile, best[..., None], -1)[..., 0]
        return labels, confidence


def load(
    model: PathLike, *, checkpoint: str | int = "best", precision: Precision = "float32"
) -> Segmenter:
    """Opens a model.

    Args:
        model: A work directory, an Orbax export, a `.pth` of the authors' release, or the name of
            a published checkpoint.
        checkpoint: For a work directory: "best", "last" or a step.
        precision: "bfloat16" is faster and less exact, and needs a CPU with AVX512-BF16.
    """
    return Segmenter(*read_any(model, checkpoint), precision)
