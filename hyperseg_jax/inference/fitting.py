"""Turns an image of any size into one of the few input sizes that the network is compiled for."""

from typing import NamedTuple

import numpy as np
from PIL import Image

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.formats.card import MAX_INPUT_PIXELS, ModelCard

Size = tuple[int, int]


class Fitted(NamedTuple):
    """A network input. The picture fills its top left `content`; the rest is padding."""

    pixels: np.ndarray
    content: Size


def fit_image(image: np.ndarray, card: ModelCard, zoom: float = 1.0) -> Fitted:
    """Resizes and pads `image` as the card says, at `zoom` times the usual scale."""
    content, canvas = _sizes((image.shape[0], image.shape[1]), card, zoom)
    if canvas[0] * canvas[1] > MAX_INPUT_PIXELS:
        raise HyperSegError(
            f"The network's input would be {canvas[0]}x{canvas[1]}, over the limit of "
            f"{MAX_INPUT_PIXELS:,} pixels. Use smaller scales, or windows (--window)."
        )
    if content != image.shape[:2]:
        # The width first. Left to itself, each release of Pillow rounds in an order of its own.
        picture = Image.fromarray(image).resize((content[1], len(image)), Image.Resampling.BILINEAR)
        image = np.asarray(picture.resize(content[::-1], Image.Resampling.BILINEAR))
    if content != canvas:
        margins = (0, canvas[0] - content[0]), (0, canvas[1] - content[1]), (0, 0)
        # Black is the VOC protocol. Elsewhere a mirror image disturbs the global pooling less.
        black = card.preprocessing.fit == "pad"
        image = np.pad(image, margins) if black else np.pad(image, margins, "symmetric")
    return Fitted(image, content)


def _sizes(size: Size, card: ModelCard, zoom: float) -> tuple[Size, Size]:
    """The size of the picture in the input, and the input's."""
    how, stride = card.preprocessing, card.spec.stride
    if how.fit == "native":
        content = scaled(size, how.scale_for(size) * zoom)
        return content, (_rung(content[0], stride), _rung(content[1], stride))
    frame = scaled(how.size, zoom)
    canvas = -(-frame[0] // stride) * stride, -(-frame[1] // stride) * stride
    if how.fit == "resize":
        return frame, canvas
    return scaled(size, min(zoom, frame[0] / size[0], frame[1] / size[1])), canvas


def scaled(size: Size, factor: float) -> Size:
    """`size` times `factor`, rounded, and at least 1×1."""
    return max(1, round(size[0] * factor)), max(1, round(size[1] * factor))


def _rung(side: int, stride: int) -> int:
    """Rounds up to 1..8, 10, 12, 14, 16, 20, 24, ... strides: four sizes to each doubling."""
    cells = -(-side // stride)
    step = 1 << max(0, (cells - 1).bit_length() - 3)
    return -(-cells // step) * step * stride
