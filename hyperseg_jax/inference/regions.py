"""The connected components of a label map, and dropping those that are small or unsure.

SciPy is imported where it is used, since most predictions need none and it slows the start.
"""

import dataclasses
import numbers

import numpy as np

from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.sample import IGNORE
from hyperseg_jax.errors import HyperSegError


def background_class(labels: LabelSet) -> int | None:
    """The class that is named as the background, if one is."""
    names = [name.strip("_ ").casefold() for name in labels.names]
    return names.index("background") if "background" in names else None


def find_regions(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's region, from 1, and each region's class. Region 0 is where there is no data."""
    from scipy import ndimage

    regions, classes = np.zeros(labels.shape, np.int32), [-1]
    for index, box in enumerate(ndimage.find_objects(np.add(labels, 1, dtype=np.int32))):
        if box is not None:
            own, count = ndimage.label(inside := labels[box] == index)
            np.add(own, len(classes) - 1, out=regions[box], where=inside)
            classes += [index] * count
    return regions, np.array(classes)


@dataclasses.dataclass(frozen=True)
class RegionFilter:
    """Which 4-connected regions are dropped. It is false if none are.

    Attributes:
        min_area: A region of fewer pixels is filled from the nearest larger ones.
        min_confidence: A region whose mean confidence is lower then becomes background, or
            `IGNORE` if no class is called that.
    """

    min_area: int = 0
    min_confidence: float = 0.0

    def __post_init__(self) -> None:
        area, confidence = self.min_area, self.min_confidence
        if not (isinstance(area, numbers.Integral) and area >= 0):
            raise HyperSegError(
                f"The minimum area is {area!r}, but must be a whole number of pixels, such as 100."
            )
        if not (isinstance(confidence, numbers.Real) and 0 <= confidence <= 1):
            raise HyperSegError(
                f"The minimum confidence is {confidence!r}, but must be from 0 to 1, such as 0.8."
            )

    def __bool__(self) -> bool:
        return self.min_area > 1 or self.min_confidence > 0

    def apply(
        self, labels: np.ndarray, confidence: np.ndarray | None, classes: LabelSet
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """New labels, and their confidence, which is 0 where they have changed.

        The labels keep their type, unless unsure regions are to be `IGNORE`. What is so stays so.
        """
        if not self:
            return labels, confidence
        result, background = labels.copy(), background_class(classes)
        regions, _ = find_regions(labels)
        if (small := self._small(regions)).any():
            _fill_from_nearest(result, small[regions])
            regions, _ = find_regions(result)
        # What is small now has no neighbour to join.
        dropped = self._small(regions) & (background is not None)
        if self.min_confidence:
            assert confidence is not None
            own = result == labels  # The confidence of the others is in another class.
            means = _means(regions[own], confidence[own], len(dropped))
            dropped[1:] |= means[1:] < self.min_confidence
            if background is None:
                result = result.astype(np.promote_types(result.dtype, np.int16))
        if dropped.any():
            result[dropped[regions]] = IGNORE if background is None else background
        return result, None if confidence is None else confidence * (result == labels)

    def _small(self, regions: np.ndarray) -> np.ndarray:
        small = np.bincount(regions.ravel()) < self.min_area
        small[0] = False
        return small


def _means(regions: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    pixels = np.bincount(regions, minlength=count)
    return np.bincount(regions, values, count) / np.maximum(pixels, 1)


def _fill_from_nearest(labels: np.ndarray, holes: np.ndarray) -> None:
    """Gives each pixel of `holes` the nearest class outside them, in place.

    By the taxicab distance, what a region gains stays 4-connected to it.
    """
    from scipy import ndimage

    numbered, _ = ndimage.label(holes)
    for number, box in enumerate(ndimage.find_objects(numbered), 1):
        around = tuple(slice(max(0, side.start - 1), side.stop + 1) for side in box)
        part, hole = labels[around], numbered[around] == number
        rim = ndimage.binary_dilation(hole) & ~hole & (part != IGNORE)
        if rim.any():
            nearest = ndimage.distance_transform_cdt(~rim, "taxicab", False, True)
            part[hole] = part[tuple(nearest[:, hole])]
