"""Random brightness, contrast, saturation and hue.

The result is, bit for bit, that of Pillow's `ImageEnhance` and HSV conversions, which stored runs
were trained on. Most of it is looked up in tables that Pillow itself has filled.
"""

import functools
import threading
from collections.abc import Callable

import numpy as np
from PIL import Image, ImageEnhance, ImageStat

_LEVELS = Image.frombytes("L", (256, 1), bytes(range(256)))
_FEWEST_PIXELS_FOR_TABLES = 1 << 15  # The hue's tables take 128 MB, and about a second to fill.
_filling = threading.Lock()


def jitter(image: Image.Image, strength: float, rng: np.random.Generator) -> Image.Image:
    """The four changes in random order, with torchvision's ranges."""
    for step in rng.permutation(4):
        if step < len(_SCALINGS):
            image = _SCALINGS[step](image, rng.uniform(1 - strength, 1 + strength))
        else:
            image = shift_hue(image, round(255 * (rng.uniform(-1, 1) * min(strength, 0.5))) % 256)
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
