"""The config sections `data` and `augment`: where a dataset is, how to read and augment it."""

import dataclasses
import math

from hyperseg_jax.errors import HyperSegError, suggest

FROM_MASKS = "from-masks"
"""The value of `data.classes` that disregards class files."""
FIRST_READING, READING_VERSION = 1, 2
"""Of the rules by which files are read. Raise the latter when the same files would give other
samples, and keep the former rules for the runs that began with them. Beyond what docs/datasets.md
lists, version 1 goes by the stated size alone for turned photos, and by the embedded picture in
labelme files."""
INSTANCE_MASK_HINT = "For instance masks, --mask-encoding=objects makes all objects one class."
ANNOTATION_LAYOUTS = ("labelme", "cvat", "via", "coco", "yolo")
"""Where a dataset has several that cover as many pictures, the first is read."""
CHOICES = {
    "layout": (
        "auto",
        "folder",
        "voc",
        "cityscapes",
        "camvid",
        "tfds",
        "scenes",
        *ANNOTATION_LAYOUTS,
        "nnunet",
        "mvtec",
    ),
    "mask_encoding": ("auto", "value", "colour", "objects"),
    "mask_frame": ("upright", "stored", "swapped", "stretched", "map"),
    "soft_masks": ("refuse", "snap", "keep"),
    "missing_masks": ("refuse", "background"),
    "boxes": ("auto", "fill"),
    "empty_masks": ("auto", "keep", "skip"),
    "holes": ("auto", "cut", "fill"),
    "embedded": ("auto", "use", "ignore"),
    "white_is_zero": ("auto", "stored", "shown"),
}
MAX_CROP = 16_384
MAX_SCALE = 64
RARE_LEFT_OPEN = -1.0  # Training chooses it from the data. Anywhere else it means 0.
DEFAULT_CACHE_GB = 64.0  # Cityscapes' training split takes 25.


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
        masks: The same for the masks, or the annotation files.
        mask_suffix: What a mask's name adds to its image's, such as "_mask".
        split_lists: The folder of lists such as train.txt, relative to `path`; or "none".
        classes: A class file, names separated by commas, or "from-masks".
        ignore: Mask values, #rrggbb colours or class names to ignore, separated by commas.
            255 is ignored as well, unless the list has the word "none".
        mask_encoding: Whether a mask's integers ("value") or its colours tell the classes apart,
            or they are instance masks whose "objects" are of one class.
        mask_frame: Whether masks were drawn on the "upright" image or on its "stored" pixels.
            Shapes whose file gives the stored size may be upright, with the sides "swapped" or
            the shapes "stretched" to them. "map" resamples a mask by its georeference.
        soft_masks: For JPEG or anti-aliased masks: "refuse", "snap" to the classes, or "keep".
        sbd_path: Where SBD is, if not in or beside `path`.
        tfds_dir: The TFDS data directory, if not TFDS's default.
        image_key: The TFDS feature that holds the image.
        mask_key: The TFDS feature that holds the mask.
        bands: One band, or three for red, green and blue, counted from 1: "4,3,2".
        value_range: The values that become black and white in images whose bit depth is over 8:
            "0,4095".
        missing_masks: Whether to "refuse" an image with no mask, or take it for "background".
        rename: New names for classes, as "OLD=NEW,OLD=NEW". Classes of one name are merged.
        boxes: "fill" takes the bounding boxes in annotations for areas of their class.
        class_attribute: The attribute of VIA's regions that holds their class.
        empty_masks: Whether to "keep" or "skip" the pictures in which nothing is labelled.
        holes: Whether to "cut" or "fill" a polygon that lies inside another of its object.
        embedded: Whether to "use" or "ignore" the picture inside a labelme file.
        white_is_zero: Whether masks with this tag are read as "stored" or as "shown".
        reading_version: The rules by which files are read. A run keeps those that it began with.
        sparse: Only some pixels are labelled. What no shape covers is unlabelled and not
            background, points and lines are labels, and training crops keep every one.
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
    bands: str = ""
    value_range: str = ""
    missing_masks: str = "refuse"
    rename: str = ""
    boxes: str = "auto"
    class_attribute: str = ""
    empty_masks: str = "auto"
    holes: str = "auto"
    embedded: str = "auto"
    white_is_zero: str = "auto"
    reading_version: int = READING_VERSION
    sparse: bool = False

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.type in (str, bool) and not isinstance(value, type(field.default)):
                rule = "a text" if field.type is str else "True or False"
                raise invalid(f"data.{field.name}", rule, value)
        for key, choices in CHOICES.items():
            if (value := getattr(self, key)) not in choices:
                raise HyperSegError(f"data.{key} cannot be '{value}'. {suggest(value, choices)}")
        for key in ("train_split", "val_split"):
            if not all(part.strip() for part in getattr(self, key).split("+")):
                rule = "a split's name, or several joined by '+'"
                raise invalid(f"data.{key}", rule, getattr(self, key))
        if not (within(self.val_fraction, 0, 0.5) and self.val_fraction > 0):
            raise invalid("data.val_fraction", "above 0 and at most 0.5", self.val_fraction)
        if self.reading_version not in range(FIRST_READING, READING_VERSION + 1):
            rule = f"from {FIRST_READING} to {READING_VERSION} in this release"
            raise invalid("data.reading_version", rule, self.reading_version)

    @property
    def skips_empty(self) -> bool:
        """Whether the pictures in which nothing is labelled are left out."""
        return self.empty_masks == "skip" or (self.sparse and self.empty_masks == "auto")

    @property
    def is_first_reading(self) -> bool:
        """Whether files are read as they were before there was a `reading_version`."""
        return self.reading_version == FIRST_READING


def within(value: object, low: float, high: float) -> bool:
    """Whether `value` is a number from `low` to `high`."""
    return isinstance(value, int | float) and math.isfinite(value) and low <= value <= high


def invalid(key: str, rule: str, value: object) -> HyperSegError:
    """The error for a setting that breaks its rule."""
    return HyperSegError(f"{key} must be {rule}, not {value!r}.")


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
