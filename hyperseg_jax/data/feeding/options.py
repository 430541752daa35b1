"""The config section `augment`."""

import dataclasses

from hyperseg_jax.data.options import invalid, within

MAX_CROP = 16_384
MAX_SCALE = 64
RARE_LEFT_OPEN = -1.0  # Training chooses it from the data. Anywhere else it means 0.
DEFAULT_CACHE_GB = 64.0  # Cityscapes' training split takes 25.


@dataclasses.dataclass(frozen=True)
class Augmentation:
    """How a sample becomes a training crop.

    Attributes:
        crop: The height and width of the result.
        random_crop: Where a picture smaller than the crop lies in it: anywhere, or (False) at the
            top left. Of a larger picture a random window is taken either way.
        scale: The range of a random factor on the picture's size.
        scale_probability: The share of the samples that get that factor.
        base_scale: A factor that all samples get.
        flip: Mirror half of the samples left to right.
        jitter: The strength of random brightness, contrast, saturation and hue.
        rotate: The largest random rotation, in degrees either way.
        rare: The share of the crops that are placed on a pixel of a class, most often a rare one.
    """

    crop: tuple[int, int] = (512, 512)
    random_crop: bool = True
    scale: tuple[float, float] = (1.0, 1.0)
    scale_probability: float = 0.5
    base_scale: float = 1.0
    flip: bool = True
    jitter: float = 0.0
    rotate: float = 0.0
    rare: float = 0.0

    def __post_init__(self) -> None:
        crop, scale = self.crop, self.scale
        if self.rare == RARE_LEFT_OPEN:
            object.__setattr__(self, "rare", 0.0)
        if not (_is_pair(crop, 1, MAX_CROP) and all(isinstance(side, int) for side in crop)):
            raise invalid("augment.crop", f"(height, width), whole and from 1 to {MAX_CROP}", crop)
        if not (_is_pair(scale, 0, MAX_SCALE) and 0 < scale[0] <= scale[1]):
            raise invalid("augment.scale", f"(low, high), 0 < low <= high <= {MAX_SCALE}", scale)
        if not (within(self.base_scale, 0, MAX_SCALE) and self.base_scale > 0):
            raise invalid("augment.base_scale", f"above 0, up to {MAX_SCALE}", self.base_scale)
        for key, most in (("scale_probability", 1), ("jitter", 1), ("rotate", 180), ("rare", 1)):
            if not within(getattr(self, key), 0, most):
                raise invalid(f"augment.{key}", f"from 0 to {most}", getattr(self, key))
        object.__setattr__(self, "crop", tuple(crop))
        object.__setattr__(self, "scale", tuple(scale))


def _is_pair(value: object, low: float, high: float) -> bool:
    is_two = isinstance(value, tuple | list) and len(value) == 2
    return is_two and all(within(part, low, high) for part in value)  # type: ignore[attr-defined]
