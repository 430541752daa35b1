"""Random scale, rotation, crop, flip and colour jitter.

The window is chosen first, and only the part of the picture that it shows is resampled.
"""

import math
from typing import NamedTuple

import numpy as np
from PIL import Image

from hyperseg_jax.data.feeding.jitter import jitter
from hyperseg_jax.data.feeding.options import Augmentation
from hyperseg_jax.data.feeding.rare import Spot, start_around
from hyperseg_jax.data.sample import IGNORE, Sample

Size = tuple[int, int]
_BICUBIC_REACH = 2


class Window(NamedTuple):
    """A rectangle of the scaled picture."""

    top: int
    left: int
    height: int
    width: int


def augment(
    sample: Sample, options: Augmentation, rng: np.random.Generator, spot: Spot | None = None
) -> Sample:
    """One training crop, over `spot` if given. Padding is black, and `IGNORE` in the label."""
    crop = Sample(
        np.empty((*options.crop, 3), np.uint8), np.empty(options.crop, np.int16), sample.name
    )
    augment_into(crop.image, crop.label, sample, options, rng, spot)
    return crop


def augment_into(
    crop_image: np.ndarray,
    crop_label: np.ndarray,
    sample: Sample,
    options: Augmentation,
    rng: np.random.Generator,
    spot: Spot | None = None,
) -> None:
    """`augment`, into arrays of the crop's size."""
    size = _scaled_size(sample, options, rng)
    top, height, down = _place(size[0], options.crop[0], options.random_crop, rng)
    left, width, across = _place(size[1], options.crop[1], options.random_crop, rng)
    if spot:
        top, left = (
            start_around(*axis, rng) for axis in zip(spot, size, options.crop, strict=True)
        )
    window = Window(top, left, height, width)
    angle = math.radians(rng.uniform(-options.rotate, options.rotate))

    region = _region_behind(window, size, angle) if angle else window
    image = _resize_image(sample.image, size, region)
    label = _resize_label(sample.label, size, region)
    if options.jitter:
        image = jitter(image, options.jitter, rng)
    if angle:
        image, label = _rotate(image, label, size, angle, region, window)
    if options.flip and rng.random() < 0.5:
        image, label = image.transpose(Image.Transpose.FLIP_LEFT_RIGHT), label[:, ::-1]

    if (height, width) != options.crop:
        crop_image[:], crop_label[:] = 0, IGNORE
    crop_image[down : down + height, across : across + width] = np.asarray(image)
    crop_label[down : down + height, across : across + width] = label


def _scaled_size(sample: Sample, options: Augmentation, rng: np.random.Generator) -> Size:
    factor = options.base_scale
    if rng.random() < options.scale_probability:
        factor *= rng.uniform(*options.scale)
    height, width = sample.label.shape
    return max(1, round(height * factor)), max(1, round(width * factor))


def _place(side: int, crop: int, anywhere: bool, rng: np.random.Generator) -> tuple[int, int, int]:
    """Along one axis: the window's start in the picture, its length, and its start in the crop."""
    shift = int(rng.integers(abs(side - crop) + 1))
    if side >= crop:
        return shift, crop, 0
    return 0, side, shift if anywhere else 0


def _resize_image(image: np.ndarray, size: Size, region: Window) -> Image.Image:
    """`region` of the image as it would be after a bicubic resize to `size`."""
    top, left, height, width = region
    if size == image.shape[:2]:
        return Image.fromarray(image[top : top + height, left : left + width])
    rows, y0, y1 = _source_span(top, height, image.shape[0], size[0])
    columns, x0, x1 = _source_span(left, width, image.shape[1], size[1])
    part = Image.fromarray(image[rows, columns])
    return part.resize((width, height), Image.Resampling.BICUBIC, box=(x0, y0, x1, y1))


def _source_span(start: int, length: int, old: int, new: int) -> tuple[slice, float, float]:
    """The source pixels that the filter reads, and the span's ends among them."""
    low, high = start * old / new, (start + length) * old / new
    margin = _BICUBIC_REACH * max(old / new, 1) + 1
    first = max(0, math.floor(low - margin))
    return slice(first, math.ceil(high + margin)), low - first, high - first


def _resize_label(label: np.ndarray, size: Size, region: Window) -> np.ndarray:
    """`region` of the label after a nearest-neighbour resize with half-pixel centres."""
    top, left, height, width = region
    if size == label.shape:
        return label[top : top + height, left : left + width]
    rows = (2 * np.arange(top, top + height) + 1) * label.shape[0] // (2 * size[0])
    columns = (2 * np.arange(left, left + width) + 1) * label.shape[1] // (2 * size[1])
    return label.take(rows, axis=0).take(columns, axis=1)


def _unrotate(x: float, y: float, size: Size, angle: float) -> tuple[float, float]:
    """Where a point of the picture lay before it was rotated about its centre."""
    cos, sin = math.cos(angle), math.sin(angle)
    x, y = x - size[1] / 2, y - size[0] / 2
    return cos * x - sin * y + size[1] / 2, sin * x + cos * y + size[0] / 2


def _region_behind(window: Window, size: Size, angle: float) -> Window:
    """The part of the picture that the rotation can bring into `window`; never empty."""
    corners = np.array(
        [
            _unrotate(window.left + x, window.top + y, size, angle)[::-1]
            for x in (0, window.width)
            for y in (0, window.height)
        ]
    )
    start = np.clip(np.floor(corners.min(axis=0)) - _BICUBIC_REACH, 0, np.subtract(size, 1))
    stop = np.clip(np.ceil(corners.max(axis=0)) + _BICUBIC_REACH, start + 1, size)
    return Window(*map(int, start), *map(int, stop - start))


def _rotate(
    image: Image.Image, label: np.ndarray, size: Size, angle: float, region: Window, window: Window
) -> tuple[Image.Image, np.ndarray]:
    """`window` of the rotated picture, from `region` of the picture before the rotation."""
    x, y = _unrotate(window.left, window.top, size, angle)
    cos, sin = math.cos(angle), math.sin(angle)
    mapping = ((window.width, window.height), Image.Transform.AFFINE)
    matrix = (cos, -sin, x - region.left, sin, cos, y - region.top)
    turned = Image.fromarray(label.astype(np.int32)).transform(*mapping, matrix, fillcolor=IGNORE)
    return image.transform(*mapping, matrix, Image.Resampling.BILINEAR), np.asarray(turned)
