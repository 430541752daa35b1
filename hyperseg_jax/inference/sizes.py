"""The size and scale at which the network sees an image, and what the user is told of it."""

import dataclasses
import logging
import math
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from hyperseg_jax.card import MAX_INPUT_PIXELS, ModelCard, Preprocessing
from hyperseg_jax.errors import HyperSegError

Size = tuple[int, int]
_log = logging.getLogger(__name__)
# At its native scale, an input with more pixels than this is cut into windows of the default size.
WINDOWS_ABOVE = 2048 * 2048
DEFAULT_WINDOW = (768, 768)
_FAR = 2  # An image is far from a model's size if its sides are this many times larger or smaller.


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


def changed(how: Preprocessing, **changes: Any) -> Preprocessing:
    """`how` with other values. `scale` may be "auto"; a number fixes it.

    For a model that stores no range of sizes, "auto" aims at its median training picture, unless
    that is `DEFAULT_WINDOW`, which may have been only a window.
    """
    scale = changes.pop("scale", None)
    if scale == "auto":
        if not how.trained_pixels and how.size == DEFAULT_WINDOW:
            raise HyperSegError(
                "--scale=auto needs the size of the training pictures, which this model does not "
                "store. Give a number: their width over that of your pictures, times "
                f"{how.scale:g}."
            )
        changes |= {"fit": "native", "auto_scale": True, "trained_pixels": _usual_pixels(how)}
    elif isinstance(scale, str):
        raise HyperSegError(f"The scale is {scale!r}. Give a number, or 'auto'.")
    elif scale is not None:
        fixed = dataclasses.replace(how, scale=scale, auto_scale=False)
        # At half the scale, the model suits pictures with four times the pixels.
        suited = [max(1, round(n * (how.scale / scale) ** 2)) for n in how.trained_pixels or ()]
        how, changes = fixed, {"trained_pixels": suited or None} | changes
    return dataclasses.replace(how, **changes)


def needs_windows(how: Preprocessing, size: Size) -> bool:
    """Whether an image of `size` is too large for one pass."""
    return how.fit == "native" and math.prod(scaled(size, how.scale_for(size))) > WINDOWS_ABOVE


def remark(how: Preprocessing, size: Size) -> bool:
    """Logs that an image of `size` is rescaled, or that it should be. False if neither is so."""
    may_be_window = not how.trained_pixels and how.size == DEFAULT_WINDOW
    if how.fit != "native" or (may_be_window and needs_windows(how, size)):
        return False
    pixels, (least, most) = math.prod(size), _usual_pixels(how)
    times = math.sqrt(pixels / min(max(pixels, least), most))
    text = f"A picture of {size[0]}x{size[1]} is {times:.3g} times as large as the model's"
    if how.auto_scale and f"{times:.3g}" != "1":
        _log.info(
            "%s training pictures, so it is scaled to their size, as all such pictures will be. "
            "To keep their own scale, as for a large raster, use --scale=%g.",
            *(text, how.scale),
        )
    elif not how.auto_scale and not 1 / _FAR <= times <= _FAR:
        fix = f"{how.scale / times:.2g}" if may_be_window else "auto"
        _log.warning(
            "%s usual pictures. If its objects are so too, the mask will be poor: use --scale=%s.",
            *(text, fix),
        )
    else:
        return False
    return True


def _usual_pixels(how: Preprocessing) -> tuple[int, int]:
    """A model that stores no range has `size`, which was chosen from its median picture."""
    median = math.prod(scaled(how.size, 1 / how.scale))
    return how.trained_pixels or (median, median)
