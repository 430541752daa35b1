"""At which scale, and through how large a window, the teacher sees a dataset's pictures."""

import dataclasses
import math

import numpy as np
from PIL import Image

from hyperseg_jax.inference.fitting import Size, scaled
from hyperseg_jax.training.teaching.dinov2 import PATCH
from hyperseg_jax.training.teaching.head import CELL

_STUDENT_PIXELS = 10  # To the side of a patch.
_MOST_PATCHES = 42 * 42  # Attention costs their square.
_STRETCH = 1.2  # A picture that is no larger than the window by this factor is shrunk to fit.


@dataclasses.dataclass(frozen=True)
class Sight:
    """One shape for every pass, so that the teacher is compiled once.

    Attributes:
        grid: The window's rows and columns of patches.
        span: The window's height and width in the pictures' own pixels.
    """

    grid: Size
    span: Size

    @classmethod
    def choose(cls, usual_size: Size, student_scale: float) -> "Sight":
        """The usual picture is seen whole, if that takes few enough patches."""
        pixels = _STUDENT_PIXELS / student_scale
        rows, cols = (max(2, side) for side in scaled(usual_size, 1 / pixels))
        if rows * cols <= _MOST_PATCHES:
            return cls((rows, cols), usual_size)
        rows = min(rows, max(math.isqrt(_MOST_PATCHES), _MOST_PATCHES // cols))
        cols = min(cols, _MOST_PATCHES // rows)
        return cls((rows, cols), scaled((rows, cols), pixels))

    @property
    def input_size(self) -> Size:
        """The encoder's."""
        return scaled(self.grid, PATCH)

    def window_for(self, size: Size) -> Size:
        """The window on a picture of `size`, in its pixels."""
        height, width = (
            max(side, span) if side <= _STRETCH * span else span
            for side, span in zip(size, self.span, strict=True)
        )
        return height, width

    def inputs(self, window: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What a window shows, as the encoder's input and as the head's."""
        picture, sizes = Image.fromarray(window), (self.input_size, scaled(self.grid, CELL))
        large, small = (picture.resize(size[::-1], Image.Resampling.BICUBIC) for size in sizes)
        return np.asarray(large), np.asarray(small)
