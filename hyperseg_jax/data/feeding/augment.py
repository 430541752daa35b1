"""Data augmentation: random scale, rotation, crop, flip, colour jitter and rare-class sampling.

The window is chosen first, and only the part of the picture that it shows is resampled. Only that
part is jittered too, so contrast is scaled about its mean and padding stays black. The authors'
release jitters the whole picture (VOC) or the padded crop (Cityscapes).

The Pillow steps here define the crops. Where it is built, `kernel.py` renders the same ones faster.
"""

import functools
import logging
import math
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageEnhance, ImageStat

from hyperseg_jax.data.feeding import kernel
from hyperseg_jax.data.feeding.kernel import CropPlan
from hyperseg_jax.data.feeding.sparse import labelled_spot, restore_labels
from hyperseg_jax.data.options import Augmentation
from hyperseg_jax.data.sample import IGNORE, Sample

Size = tuple[int, int]
_Box = tuple[float, float, float, float]
_JitterSteps = Sequence[tuple[int, float]]
_BICUBIC_REACH = 2
_LONGEST_IN_FIXED_POINT = 27_000  # Beyond it, Pillow may rotate a label unlike the kernel.
_LEVELS = Image.frombytes("L", (256, 1), bytes(range(256)))
_FEWEST_PIXELS_FOR_TABLES = 1 << 15  # The hue's tables take 128 MB, and about a second to fill.
_filling, _probing = threading.Lock(), threading.Lock()
_log = logging.getLogger(__name__)
Spot = tuple[float, float]
"""A place in a picture, as shares of its height and width."""
_TRIES = 8
_PREFERENCE = 0.5  # A class with a hundredth of the pixels is drawn ten times as often.


class CropWindow(NamedTuple):
    """A rectangle of the scaled picture."""

    top: int
    left: int
    height: int
    width: int


def augment(
    sample: Sample,
    options: Augmentation,
    rng: np.random.Generator,
    spot: Spot | None = None,
    *,
    sparse: bool = False,
) -> Sample:
    """One training crop, over `spot` if given. Padding is black, and `IGNORE` in the label.

    With `sparse`, the spot is by default a labelled pixel, and no label in view is dropped.
    """
    crop = Sample(
        np.empty((*options.crop, 3), np.uint8), np.empty(options.crop, np.int16), sample.name
    )
    augment_into(crop.image, crop.label, sample, options, rng, spot, sparse=sparse)
    return crop


def augment_into(
    crop_image: np.ndarray,
    crop_label: np.ndarray,
    sample: Sample,
    options: Augmentation,
    rng: np.random.Generator,
    spot: Spot | None = None,
    *,
    sparse: bool = False,
) -> None:
    """`augment`, into arrays of the crop's size."""
    if sparse and not spot:
        spot = labelled_spot(sample.label, rng)
    part, plan = _draw_plan(sample, options, rng, spot, sparse)
    fits = kernel.takes(sample, crop_image, crop_label, options.crop)
    is_too_long = plan.matrix and max(plan.scaled) > _LONGEST_IN_FIXED_POINT
    render = _render_in_kernel if fits and not is_too_long and uses_kernel() else _render_in_pillow
    render(part, sample.label, crop_image, crop_label, plan)
    if sparse:
        restore_labels(crop_label, sample.label, plan)


def uses_kernel() -> bool:
    """Whether the kernel is built, runs on this CPU, is wanted, and agrees with this Pillow."""
    with _probing:
        return kernel.is_available() and _kernel_matches_pillow()


@functools.cache
def _kernel_matches_pillow() -> bool:
    """Tries every step on noise. A Pillow that was compiled with FMA, for one, rounds otherwise."""
    rng = np.random.default_rng(0)
    image = rng.integers(256, size=(60, 80, 3), dtype=np.uint8)
    sample = Sample(image, image[..., 0].astype(np.int16), "")
    steps = (1, 0.8), (2, 1.2), (3, 77), (0, 1.1)  # Products with round factors show an FMA.
    for scale in (0.7, 1.3):
        options = Augmentation((48, 64), base_scale=scale, rotate=30)
        part, plan = _draw_plan(sample, options, rng, None)
        crops = [(np.empty((48, 64, 3), np.uint8), np.empty((48, 64), np.int16)) for _ in range(2)]
        for render, crop in zip((_render_in_kernel, _render_in_pillow), crops, strict=True):
            render(part, sample.label, *crop, plan._replace(jitter=steps))
        if not all(map(np.array_equal, *crops)):
            _log.warning(
                "The augmentation kernel is not in use, so crops take several times as long: this "
                "build of Pillow %s gives other pixels than it does. Pillow's wheels from 11.3 to "
                "13.0 give the same. HYPERSEG_KERNELS=off hides this message.",
                Image.__version__,
            )
            return False
    return True


def _draw_plan(
    sample: Sample,
    options: Augmentation,
    rng: np.random.Generator,
    spot: Spot | None,
    keeps_spot: bool = False,
) -> tuple[np.ndarray, CropPlan]:
    """The part of the image that a crop is made from, and how. Stored runs fix the draws' order."""
    size = _scaled_size(sample, options, rng)
    top, height, down = _place(size[0], options.crop[0], options.random_crop, rng)
    left, width, across = _place(size[1], options.crop[1], options.random_crop, rng)
    if spot:
        top, left = (
            start_around(*axis, rng) for axis in zip(spot, size, options.crop, strict=True)
        )
    window = CropWindow(top, left, height, width)
    angle = math.radians(rng.uniform(-options.rotate, options.rotate))
    if spot and keeps_spot and angle:
        window = _following(window, spot, size, angle)

    region = _region_behind(window, size, angle) if angle else window
    matrix = _rotation_matrix(size, angle, region, window) if angle else ()
    steps = _draw_jitter(options.jitter, rng) if options.jitter else []
    flips = options.flip and rng.random() < 0.5
    part, box = _source_part(sample.image, size, region)
    return part, CropPlan(box, size, region, (down, across, height, width), matrix, steps, flips)


def _render_in_kernel(
    part: np.ndarray,
    label: np.ndarray,
    out_image: np.ndarray,
    out_label: np.ndarray,
    plan: CropPlan,
) -> None:
    region = CropWindow(*plan.region)
    if _may_resize_vertically_first(part, region):
        part = np.asarray(_resize_image(part, plan.box, region))
        plan = plan._replace(box=_whole_box(region))
    kernel.render(part, label, out_image, out_label, plan)


def _render_in_pillow(
    part: np.ndarray,
    label: np.ndarray,
    out_image: np.ndarray,
    out_label: np.ndarray,
    plan: CropPlan,
) -> None:
    region, (down, across, height, width) = CropWindow(*plan.region), plan.placed
    image = _apply_jitter(_resize_image(part, plan.box, region), plan.jitter)
    label = _resize_label(label, plan.scaled, region)
    if plan.matrix:
        image, label = _rotate(image, label, plan.matrix, (height, width))
    if plan.flips:
        image, label = image.transpose(Image.Transpose.FLIP_LEFT_RIGHT), label[:, ::-1]
    if (height, width) != out_label.shape:
        out_image[:], out_label[:] = 0, IGNORE
    out_image[down : down + height, across : across + width] = np.asarray(image)
    out_label[down : down + height, across : across + width] = label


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


def _source_part(image: np.ndarray, size: Size, region: CropWindow) -> tuple[np.ndarray, _Box]:
    """The pixels that `region` is made from after a resize to `size`, and its box among them."""
    top, left, height, width = region
    if size == image.shape[:2]:
        return image[top : top + height, left : left + width], _whole_box(region)
    rows, y0, y1 = _source_span(top, height, image.shape[0], size[0])
    columns, x0, x1 = _source_span(left, width, image.shape[1], size[1])
    return image[rows, columns], (x0, y0, x1, y1)


def _whole_box(region: CropWindow) -> _Box:
    return 0, 0, region.width, region.height


def _resize_image(part: np.ndarray, box: _Box, region: CropWindow) -> Image.Image:
    image, size = Image.fromarray(part), (region.width, region.height)
    if image.size == size and box == _whole_box(region):
        return image
    return image.resize(size, Image.Resampling.BICUBIC, box)


def _may_resize_vertically_first(part: np.ndarray, region: CropWindow) -> bool:
    """Pillow 12.2 and 13 do so with tall images, which rounds otherwise than the kernel's order."""
    height, width = part.shape[:2]
    lost_rows, lost_columns = height - region.height, width - region.width
    return lost_rows > 0 and (lost_rows > 2 * lost_columns or height > 100 * width)


def _source_span(start: int, length: int, old: int, new: int) -> tuple[slice, float, float]:
    """The source pixels that the filter reads, and the span's ends among them."""
    low, high = start * old / new, (start + length) * old / new
    margin = _BICUBIC_REACH * max(old / new, 1) + 1
    first = max(0, math.floor(low - margin))
    return slice(first, math.ceil(high + margin)), low - first, high - first


def _resize_label(label: np.ndarray, size: Size, region: CropWindow) -> np.ndarray:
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


def _following(window: CropWindow, spot: Spot, size: Size, angle: float) -> CropWindow:
    """The window, moved as the rotation moves the pixel at `spot`. It may leave the picture."""
    row, column = (math.floor(share * side) for share, side in zip(spot, size, strict=True))
    x, y = _unrotate(column + 0.5, row + 0.5, size, -angle)
    top, left = window.top + math.floor(y) - row, window.left + math.floor(x) - column
    return window._replace(top=top, left=left)


def _region_behind(window: CropWindow, size: Size, angle: float) -> CropWindow:
    """The part of the picture that the rotation can bring into `window`; never empty."""
    corners = [
        _unrotate(window.left + x, window.top + y, size, angle)
        for x in (0, window.width)
        for y in (0, window.height)
    ]
    xs, ys = zip(*corners, strict=True)
    (top, height), (left, width) = _span_over(ys, size[0]), _span_over(xs, size[1])
    return CropWindow(top, left, height, width)


def _span_over(places: Sequence[float], side: int) -> tuple[int, int]:
    start = min(max(math.floor(min(places)) - _BICUBIC_REACH, 0), side - 1)
    return start, min(max(math.ceil(max(places)) + _BICUBIC_REACH, start + 1), side) - start


def _rotation_matrix(
    size: Size, angle: float, region: CropWindow, window: CropWindow
) -> tuple[float, ...]:
    """From `window` of the rotated picture to `region` of the picture before the rotation."""
    x, y = _unrotate(window.left, window.top, size, angle)
    cos, sin = math.cos(angle), math.sin(angle)
    return cos, -sin, x - region.left, sin, cos, y - region.top


def _rotate(
    image: Image.Image, label: np.ndarray, matrix: tuple[float, ...], size: Size
) -> tuple[Image.Image, np.ndarray]:
    mapping = ((size[1], size[0]), Image.Transform.AFFINE, matrix)
    turned = Image.fromarray(label.astype(np.int32)).transform(*mapping, fillcolor=IGNORE)
    return image.transform(*mapping, Image.Resampling.BILINEAR), np.asarray(turned)


def jitter(image: Image.Image, strength: float, rng: np.random.Generator) -> Image.Image:
    """Colour jitter: brightness, contrast, saturation and hue in random order, as torchvision's.

    The result is, bit for bit, that of Pillow's `ImageEnhance` and HSV conversions, which stored
    runs were trained on. Most of it is looked up in tables that Pillow itself has filled.
    """
    return _apply_jitter(image, _draw_jitter(strength, rng))


def _draw_jitter(strength: float, rng: np.random.Generator) -> _JitterSteps:
    """Each step's index in `_SCALINGS` and its factor, or the next index and the hue's shift."""
    return [
        (step, rng.uniform(1 - strength, 1 + strength))
        if step < len(_SCALINGS)
        else (step, round(255 * (rng.uniform(-1, 1) * min(strength, 0.5))) % 256)
        for step in rng.permutation(4).tolist()
    ]


def _apply_jitter(image: Image.Image, steps: _JitterSteps) -> Image.Image:
    for step, amount in steps:
        is_hue = step == len(_SCALINGS)
        image = shift_hue(image, int(amount)) if is_hue else _SCALINGS[step](image, amount)
    return image


def _brightness(image: Image.Image, factor: float) -> Image.Image:
    return _scale_about(image, 0, factor)


def _contrast(image: Image.Image, factor: float) -> Image.Image:
    return _scale_about(image, int(ImageStat.Stat(image.convert("L")).mean[0] + 0.5), factor)


def _saturation(image: Image.Image, factor: float) -> Image.Image:
    return ImageEnhance.Color(image).enhance(factor)


_SCALINGS: tuple[Callable[[Image.Image, float], Image.Image], ...] = (
    _brightness,
    _contrast,
    _saturation,
)


def _scale_about(image: Image.Image, grey: int, factor: float) -> Image.Image:
    table = Image.blend(Image.new("L", _LEVELS.size, grey), _LEVELS, factor)
    return image.point(list(table.tobytes()) * 3)


def shift_hue(image: Image.Image, shift: int) -> Image.Image:
    """Adds 0 to 255 to the hue, of which 256 make a turn."""
    if image.width * image.height < _FEWEST_PIXELS_FOR_TABLES:
        hues = [(level + shift) % 256 for level in range(256)]
        return image.convert("HSV").point(hues + 2 * list(range(256))).convert("RGB")
    with _filling:
        to_hsv, to_rgb = _hue_tables()
    colours = np.frombuffer(image.tobytes("raw", "RGBX"), "<u4")
    index = np.bitwise_and(colours, 0xFFFFFF, dtype=np.intp)
    hsv = to_hsv.take(index, mode="wrap")  # "wrap" spares NumPy a pass to check the indices.
    hsv += np.uint32(shift << 24)  # The hue is the top byte, so it wraps by itself.
    np.right_shift(hsv, 8, out=index)
    return Image.frombytes("RGB", image.size, to_rgb.take(index, mode="wrap").data, "raw", "RGBX")


@functools.cache
def _hue_tables() -> tuple[np.ndarray, np.ndarray]:
    """From each 0xBBGGRR to 0xHHSSVV00, and from each 0xHHSSVV to 0xBBGGRR."""
    to_hsv, to_rgb = np.zeros((2, 256, 256, 256, 4), np.uint8)
    triples = np.empty((256, 256, 3), np.uint8)
    triples[..., 1], triples[..., 0] = np.indices((256, 256))
    for top in range(256):
        triples[..., 2] = top
        rgb = Image.frombytes("RGB", (256, 256), triples.tobytes())
        hsv = Image.frombytes("HSV", (256, 256), triples[..., ::-1].tobytes())
        to_hsv[top, ..., :0:-1] = np.asarray(rgb.convert("HSV"))
        to_rgb[top, ..., :3] = np.asarray(hsv.convert("RGB"))
    return to_hsv.view("<u4").ravel(), to_rgb.view("<u4").ravel()


def _draw_class(class_pixels: Sequence[int], rng: np.random.Generator) -> int:
    """One of the classes that have pixels."""
    pixels = np.asarray(class_pixels, float)
    odds = np.where(pixels > 0, np.maximum(pixels, 1) ** -_PREFERENCE, 0)
    return int(rng.choice(len(odds), p=odds / odds.sum()))


def find_spot(
    label_of: Callable[[int], np.ndarray],
    first: int,
    count: int,
    class_pixels: Sequence[int],
    rng: np.random.Generator,
) -> tuple[int, Spot | None]:
    """A picture's index and a pixel of a drawn class in it. Failing that, `first` and None.

    After picture `first`, a few others of the `count` are tried.
    """
    wanted = _draw_class(class_pixels, rng)
    for index in (first, *rng.integers(count, size=_TRIES - 1).tolist()):
        matches = label_of(index) == wanted
        if len(rows := np.flatnonzero(matches.any(axis=1))):
            counts = np.count_nonzero(matches[rows], axis=1)
            y = rng.choice(rows, p=counts / counts.sum())
            x = rng.choice(np.flatnonzero(matches[y]))
            return index, ((y + 0.5) / matches.shape[0], (x + 0.5) / matches.shape[1])
    return first, None


def start_around(share: float, side: int, crop: int, rng: np.random.Generator) -> int:
    """Along one axis, where a crop starts that holds the place at `share` of `side`."""
    return int(np.clip(share * side - rng.uniform(0.15, 0.85) * crop, 0, max(0, side - crop)))
