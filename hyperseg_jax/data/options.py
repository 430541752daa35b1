"""The settings of the data layer: the config sections `data` and `augment`."""

import dataclasses
import math

from hyperseg_jax.errors import HyperSegError, suggest

FROM_MASKS = "from-masks"
"""The value of `data.classes` that disregards class files."""

CHOICES = {
    "layout": ("auto", "folder", "voc", "cityscapes", "camvid", "tfds", "scenes"),
    "mask_encoding": ("auto", "value", "colour"),
    "mask_frame": ("upright", "stored"),
    "soft_masks": ("refuse", "snap", "keep"),
}
MAX_CROP = 16_384
MAX_SCALE = 64


@dataclasses.dataclass(frozen=True)
class DataOptions:
    """Where a dataset is and how to read it. An empty text or "auto" leaves a choice to the reader.

    Attributes:
        path: A folder, "tfds:NAME", or "scenes" for generated pictures.
        layout: The reader to use.
        train_split: The split to train on; "train+val" joins two.
        val_split: The split to validate on.
        val_fraction: The share of "train" that is held out when there is no "val".
        skip_bad: Leave out the pairs that have problems instead of refusing to run.
        images: The folder of the images, relative to `path`; it may hold wildcards.
        masks: The same for the masks.
        mask_suffix: What a mask's name adds to its image's, such as "_mask".
        split_lists: The folder of lists such as train.txt, relative to `path`; or "none".
        classes: A class file, names separated by commas, or "from-masks".
        ignore: Mask values, #rrggbb colours or class names to ignore, separated by commas.
            255 is ignored as well, unless the list has the word "none".
        mask_encoding: Whether a mask's integers ("value") or its colours tell the classes apart.
        mask_frame: Whether masks were drawn on the "upright" image or on its "stored" pixels.
        soft_masks: For JPEG or anti-aliased masks: "refuse", "snap" to the classes, or "keep".
        sbd_path: Where SBD is, if not in or beside `path`.
        tfds_dir: The TFDS data directory, if not TFDS's default.
        image_key: The TFDS feature that holds the image.
        mask_key: The TFDS feature that holds the mask.
    """

    path: str = ""
    layout: str = "auto"
    train_split: str = "train"
    val_split: str = "val"
    val_fraction: float = 0.15
    skip_bad: bool = False
    images: str = ""
    masks: str = ""
    mask_suffix: str = ""
    split_lists: str = ""
    classes: str = ""
    ignore: str = ""
    mask_encoding: str = "auto"
    mask_frame: str = "upright"
    soft_masks: str = "refuse"
    sbd_path: str = ""
    tfds_dir: str = ""
    image_key: str = ""
    mask_key: str = ""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.type in (str, bool) and not isinstance(value, type(field.default)):
                rule = "a text" if field.type is str else "True or False"
                raise _invalid(f"data.{field.name}", rule, value)
        for key, choices in CHOICES.items():
            if (value := getattr(self, key)) not in choices:
                raise HyperSegError(f"data.{key} cannot be '{value}'. {suggest(value, choices)}")
        for key in ("train_split", "val_split"):
            if not all(part.strip() for part in getattr(self, key).split("+")):
                rule = "a split's name, or several joined by '+'"
                raise _invalid(f"data.{key}", rule, getattr(self, key))
        if not (_within(self.val_fraction, 0, 0.5) and self.val_fraction > 0):
            raise _invalid("data.val_fraction", "above 0 and at most 0.5", self.val_fraction)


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
    """

    crop: tuple[int, int] = (512, 512)
    random_crop: bool = True
    scale: tuple[float, float] = (1.0, 1.0)
    scale_probability: float = 0.5
    base_scale: float = 1.0
    flip: bool = True
    jitter: float = 0.0
    rotate: float = 0.0

    def __post_init__(self) -> None:
        crop, scale = self.crop, self.scale
        if not (_is_pair(crop, 1, MAX_CROP) and all(isinstance(side, int) for side in crop)):
            raise _invalid("augment.crop", f"(height, width), whole and from 1 to {MAX_CROP}", crop)
        if not (_is_pair(scale, 0, MAX_SCALE) and 0 < scale[0] <= scale[1]):
            raise _invalid("augment.scale", f"(low, high), 0 < low <= high <= {MAX_SCALE}", scale)
        if not (_within(self.base_scale, 0, MAX_SCALE) and self.base_scale > 0):
            raise _invalid("augment.base_scale", f"above 0, up to {MAX_SCALE}", self.base_scale)
        for key, most in (("scale_probability", 1), ("jitter", 1), ("rotate", 180)):
            if not _within(getattr(self, key), 0, most):
                raise _invalid(f"augment.{key}", f"from 0 to {most}", getattr(self, key))
        object.__setattr__(self, "crop", tuple(crop))
        object.__setattr__(self, "scale", tuple(scale))


def _within(value: object, low: float, high: float) -> bool:
    return isinstance(value, int | float) and math.isfinite(value) and low <= value <= high


def _is_pair(value: object, low: float, high: float) -> bool:
    is_two = isinstance(value, tuple | list) and len(value) == 2
    return is_two and all(_within(part, low, high) for part in value)  # type: ignore[attr-defined]


def _invalid(key: str, rule: str, value: object) -> HyperSegError:
    return HyperSegError(f"{key} must be {rule}, not {value!r}.")
