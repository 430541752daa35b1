"""Turns the values that a picture stores, of any bit depth and band count, into 8-bit RGB."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from hyperseg_jax.errors import HyperSegError, counted

Range = tuple[float, float]
_PIXEL_TAIL = 0.001
"""The share of a picture's pixels, at either end, that has no say in the range."""
_PICTURE_TAIL = 0.02
"""The same for a dataset's pictures."""
_FAR = 6
_NEAR = 2 * float(np.finfo(np.float32).eps)


@dataclasses.dataclass(frozen=True)
class Bands:
    """Which of a picture's bands a model sees, and how bright.

    Attributes:
        chosen: One band, or three for red, green and blue, counted from 1. If empty, the picture
            must be grey or RGB.
        range: The values that become 0 and 255 in pictures that are not 8-bit. If None, each
            picture is scaled from the first of 0-1 (floats), 8, 12 and 16 bits that holds it.
        legacy: With no range, scale as the models of format version 1 were trained: a single
            pixel can decide the bit depth, and 16-bit colour always spans 16 bits.
    """

    chosen: tuple[int, ...] = ()
    range: Range | None = None
    legacy: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "chosen", tuple(self.chosen))
        are_counted = all(isinstance(band, int) and band > 0 for band in self.chosen)
        if len(self.chosen) not in (0, 1, 3) or not are_counted:
            raise _bad_bands(",".join(map(str, self.chosen)))
        if self.range is not None:
            low, high = map(float, self.range)
            if not (low < high and math.isfinite(high - low)):
                raise _bad_range(f"{low:g},{high:g}")
            object.__setattr__(self, "range", (low, high))

    def overridden(self, bands: str = "", value_range: str = "") -> "Bands":
        """The same, but for what the texts of `--bands` and `--value-range` say."""
        try:
            chosen = tuple(map(int, bands.split(","))) if bands else self.chosen
        except ValueError:
            raise _bad_bands(bands) from None
        try:
            low, high = map(float, value_range.split(",")) if value_range else (0, 0)
        except ValueError:
            raise _bad_range(value_range) from None
        return Bands(chosen, (low, high) if value_range else self.range, self.legacy)

    def as_flags(self) -> str:
        """The inverse of `overridden`, for a command line."""
        flags = {"bands": self.chosen, "value-range": self.range or ()}
        lists = {flag: ",".join(f"{n:.10g}" for n in given) for flag, given in flags.items()}
        return " ".join(f"--{flag}={text}" for flag, text in lists.items() if text)

    def describe(self) -> str:
        """The same in words; empty if there is nothing to say."""
        words = [f"bands {','.join(map(str, self.chosen))}"] if self.chosen else []
        if self.range:
            words.append("values from {:.10g} (black) to {:.10g} (white)".format(*self.range))
        return ", ".join(words)

    def pick(self, count: int, name: str, colours: int = 0) -> tuple[int, ...]:
        """The bands to read of the `count` in a file, from 1.

        `colours` is 1 or 3 if the file says that it is grey or RGB, and the rest is alpha.
        """
        if max(self.chosen, default=0) > count:
            raise HyperSegError(
                f"{name} has {counted(count, 'band')}, so there is no band "
                f"{max(self.chosen)}. Give pictures with all the bands, or other --bands."
            )
        if self.chosen or (colours or count) in (1, 3):
            return self.chosen or tuple(range(1, (colours or count) + 1))
        example = "4,3,2" if count > 3 else "1,2,1"
        raise HyperSegError(
            f"{name} has {count} bands. Choose three as red, green and blue, or one as grey, "
            f"counted from 1: for example --bands={example} or --bands=1."
        )

    def fitted(self, values: np.ndarray, nodata: float | None, name: str) -> "Bands":
        """With a range for certain: if there is none, the one for the picture with `values`."""
        if self.range or values.dtype == np.uint8:
            return self
        if self.legacy and values.dtype == np.uint16 and values.shape[2] == 3:
            return dataclasses.replace(self, range=(127.5, 65407.5))  # Rounds to the high byte.
        valid = validity(values, None if self.shows(nodata) else nodata)
        low, high = value_span(values, valid, 0 if self.legacy else _PIXEL_TAIL) or (0, 0)
        if not (low >= 0 and high <= 65535):
            raise HyperSegError(
                f"{name} holds values from {low:g} to {high:g}, whose brightness is unknown. "
                "Say which are black and white with --value-range=LOW,HIGH."
            )
        whites = (1, 255, 4095, 65535) if values.dtype.kind == "f" else (255, 4095, 65535)
        return dataclasses.replace(self, range=(0, next(w for w in whites if high <= w)))

    def to_rgb(
        self, values: np.ndarray, nodata: float | None = None, name: str = "The image"
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """HxWx3 uint8 for the HxWx1 or HxWx3 `values` of the picked bands, and their `validity`.

        Windows of one picture need the same range: see `fitted`.
        """
        valid = validity(values, nodata)
        if values.dtype != np.uint8:
            values = _scaled(values, self.fitted(values, nodata, name).range or (0, 255))
            if valid is not None and not self.shows(nodata):
                values[~valid] = 0
        rgb = values if values.shape[2] == 3 else np.repeat(values, 3, axis=2)
        return np.ascontiguousarray(rgb), valid

    def shows(self, nodata: float | None) -> bool:
        """Whether the no-data value counts as a brightness, as it did for `legacy` models."""
        return self.legacy and nodata is not None and 0 <= nodata <= 65535


def validity(values: np.ndarray, nodata: float | None) -> np.ndarray | None:
    """Which pixels of HxWxB `values` are finite and not `nodata`; None if all are.

    0, and any 8-bit value, is also a true level of one band, so it must be in all of them.
    """
    gaps = ~np.isfinite(values).all(axis=2) if values.dtype.kind == "f" else None
    if nodata is not None and math.isfinite(nodata):
        tagged = is_nodata(values, nodata)
        in_all = nodata == 0 or values.dtype == np.uint8
        missing = tagged.all(axis=2) if in_all else tagged.any(axis=2)
        gaps = missing if gaps is None else gaps | missing
    return ~gaps if gaps is not None and gaps.any() else None


def is_nodata(values: np.ndarray, nodata: float) -> np.ndarray:
    """Which values GDAL takes for `nodata`. A tag is text, and often has too few digits.

    Floats may differ by a few units of float32's last place. Near the type's limit the sum below
    is infinite, so that a tag of -3.40282e+38 also marks the lowest float, as it does in GDAL.
    """
    if values.dtype.kind != "f":
        return values == float(np.trunc(nodata))
    with np.errstate(over="ignore", invalid="ignore"):
        tag = values.dtype.type(nodata)
        if not tag or values.dtype.itemsize < 4:
            return values == tag
        return (values == tag) | (np.abs(values - tag) < _NEAR * np.abs(values + tag))


def value_span(
    values: np.ndarray, valid: np.ndarray | None, tail: float = _PIXEL_TAIL
) -> Range | None:
    """The lowest and highest valid value, without a `tail` of at least a pixel at either end."""
    flat = (values if valid is None else values[valid]).ravel()
    if not flat.size:
        return None
    bands = values.shape[2]
    cut = math.ceil(tail * flat.size / bands) * bands if flat.size > 8 * bands else 0
    low, high = np.partition(flat, (cut, -1 - cut))[[cut, -1 - cut]]
    return float(low), float(high)


def common_range(spans: Sequence[Range]) -> Range:
    """One range for pictures with these spans: a usual one if they fill most of it."""
    lows, highs = np.array(spans).T
    middle = float(np.median((lows + highs) / 2))
    low, high = -_usual_end(-lows, -middle), _usual_end(highs, middle)
    for white in (1, 255, 1023, 4095, 16383, 65535):
        if low >= 0 and high <= white and high - low >= 0.9 * white:
            return 0, white
    if high == low:
        return low, low + max(1, abs(low))
    digits = 3 - math.floor(math.log10(high - low))
    return round(low, digits), round(high, digits)


def _usual_end(ends: np.ndarray, middle: float) -> float:
    """The greatest end but for the tail, and for any far beyond most: glare, or a fill value."""
    reach = np.quantile(ends, 0.75, method="higher") - middle
    usual = ends[ends <= middle + _FAR * reach] if reach > 0 else ends
    return float(np.quantile(usual, 1 - _PICTURE_TAIL, method="higher"))


def _scaled(values: np.ndarray, span: Range) -> np.ndarray:
    low, high = span
    exact = np.float32 if max(abs(low), abs(high)) < 1000 * (high - low) else np.float64
    with np.errstate(over="ignore", invalid="ignore"):
        levels: np.ndarray = values.astype(exact)
        levels -= exact(low)
        levels *= exact(255 / (high - low))
    np.fmin(np.fmax(levels, 0, out=levels), 255, out=levels)  # Unlike clip, these drop NaN.
    return np.rint(levels, out=levels).astype(np.uint8)


def _bad_bands(text: str) -> HyperSegError:
    return HyperSegError(
        f"--bands must be one band or three, counted from 1, such as 4,3,2; not '{text}'."
    )


def _bad_range(text: str) -> HyperSegError:
    return HyperSegError(f"--value-range must be LOW,HIGH, such as 0,4095; not '{text}'.")
