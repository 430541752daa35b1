"""The items of data in memory, checked and converted to the arrays that files give.

Masks hold class indices. -1 is ignored, and so is 255 unless it is a class: that is when there are
over 255 classes, or two whose training masks held only 0 and 255.

Anything but a list or a tuple may be random, so its items are never cached. Its `__getitem__` is
called by one thread at a time, which bounds the speed of a dataset that decodes files.
"""

import contextlib
import dataclasses
import os
import threading
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from PIL import Image

from hyperseg_jax.data.checking.facts import PairFacts
from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.labels.label_set import MAX_CLASSES
from hyperseg_jax.data.opened import Samples
from hyperseg_jax.data.readers.source import ReadsPlainly
from hyperseg_jax.data.readers.tfds import IMAGE_KEYS, MASK_KEYS
from hyperseg_jax.data.sample import IGNORE
from hyperseg_jax.errors import HyperSegError, summarise
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.masks import StoredMask
from hyperseg_jax.media.picture_files import check_size
from hyperseg_jax.media.pictures import Raster

_GETITEM = threading.RLock()
"""One lock for all datasets, since two subsets may share one that is not thread-safe."""


def is_folder(data: Any) -> bool:
    """Whether a user's `data` is a path, and not the data itself."""
    return isinstance(data, str | os.PathLike)


def class_of_255(labels: LabelSet) -> int:
    """The class of a mask's pixels of value 255, or `IGNORE`."""
    if len(labels.names) > 255:
        return 255
    return 1 if len(labels.names) == 2 and (255, 1) in labels.values else IGNORE


class Items:
    """The user's data. Until it has `labels`, masks keep their values."""

    def __init__(self, data: Any, argument: str, labels: LabelSet | None = None) -> None:
        self.data, self.argument, self.labels = data, argument, labels
        self.is_stacked = _is_stacked(data, argument)
        self.length = len(data[0]) if self.is_stacked else _length(data, argument)
        self.is_volatile = type(data) not in (list, tuple, Samples)
        if not self.length:
            raise HyperSegError(f"{argument} is empty. Give at least one (image, mask) pair.")

    def pairs(self) -> list["ItemPair"]:
        names = [f"{self.argument}[{index}]" for index in range(self.length)]
        if isinstance(self.data, Samples):
            names = [f"{self.argument}/{pair.name}" for pair in self.data.pairs]
        return [ItemPair(name, self, index) for index, name in enumerate(names)]

    def fetch(self, index: int) -> Any:
        try:
            return [part[index] for part in self.data] if self.is_stacked else self.data[index]
        except Exception as error:  # The user's code may raise anything.
            raise HyperSegError(
                f"{self.argument}[{index}] raised {type(error).__name__}: {error}. Make "
                f"__getitem__ give an (image, mask) pair for each index below {self.length:,}."
            ) from error

    def arrays(self, index: int, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Copies, if the data might write the next item into the same buffers."""
        with contextlib.nullcontext() if isinstance(self.data, Samples) else _GETITEM:
            image, mask = _unpack(self.fetch(index), name)
            image, mask = _to_numpy(image, name, "image"), _to_numpy(mask, name, "mask")
            return (np.array(image), np.array(mask)) if self.is_volatile else (image, mask)


@dataclasses.dataclass(eq=False, slots=True)
class ItemPair(ReadsPlainly):
    """One item. It has no fingerprint, so its `facts` are never cached on disk."""

    name: str
    items: Items
    index: int
    facts: PairFacts | str | None = None

    @property
    def mask_name(self) -> str:
        return f"The mask of {self.name}"

    @property
    def is_volatile(self) -> bool:
        return self.items.is_volatile

    def fingerprint(self) -> str:
        return ""

    def load(self, bands: Bands) -> tuple[Raster, StoredMask]:
        image, mask = self.items.arrays(self.index, self.name)
        mask = _index_mask(mask, self.name)
        image = _channels_last(image, mask.shape, bands, self.name)
        return Raster(image, self.name), StoredMask(self._classes(mask), "classes")

    def set_labels(self, labels: LabelSet, skip_bad: bool) -> None:
        """Turns the mask values in `facts` into these classes."""
        self.items.labels = labels
        if isinstance(self.facts, PairFacts):
            try:
                self.facts = dataclasses.replace(self.facts, codes=self._classes(self.facts.codes))
            except HyperSegError as error:
                if not skip_bad:
                    raise
                self.facts = str(error)

    def _classes(self, values: np.ndarray) -> np.ndarray:
        """A new int16 array."""
        labels = self.items.labels
        count, white = (len(labels.names), class_of_255(labels)) if labels else (MAX_CLASSES, 255)
        is_white = values == 255
        if (wrong := ((values < IGNORE) | (values >= count)) & ~is_white).any():
            span = f"0 to {count - 1}, for {summarise(labels.names)}" if labels else "0"
            raise HyperSegError(
                f"{self.mask_name} holds the label {int(values[wrong][0])}, but class indices "
                f"count from {span}. Correct the mask, with -1 for pixels to ignore, or train "
                "with a name for every class in class_names."
            )
        if white == 1 and is_white.any() and (values == 1).any():
            raise HyperSegError(
                f"{self.mask_name} holds both 1 and 255, but 255 is the second class, as the "
                "training masks held only 0 and 255. Use -1 for pixels to ignore."
            )
        classes = values.astype(np.int16, order="C")
        classes[is_white] = white
        return classes


def _is_stacked(data: Any, argument: str) -> bool:
    """Whether it is `(images, masks)`: two arrays with a batch axis."""
    if not (isinstance(data, tuple | list) and len(data) == 2):
        return False
    if not all(hasattr(part, "shape") for part in data):
        return False
    images, masks = (tuple(part.shape) for part in data)
    if min(len(images), len(masks)) < 3 or images[0] != masks[0]:
        raise HyperSegError(
            f"{argument} is two arrays of the shapes {images} and {masks}. Pass NxHxWx3 images "
            "and as many NxHxW masks, or a list of pairs: [(image, mask)] for one picture."
        )
    return True


def _length(data: Any, argument: str) -> int:
    if isinstance(data, Mapping):
        fix = "Pass one of its splits, or (images, masks)."
    elif is_folder(data):
        fix = "Open the folder with open_dataset, and pass one of its splits."
    elif hasattr(data, "__getitem__") and hasattr(data, "__len__"):
        try:
            return len(data)
        except Exception as error:  # The user's code may raise anything.
            raise HyperSegError(
                f"len({argument}) raised {type(error).__name__}: {error}. Make it give the "
                "number of (image, mask) pairs."
            ) from error
    elif hasattr(data, "dataset"):
        fix = "Pass its .dataset: batching and shuffling are done here."
    else:
        fix = f"Pass list({argument})." if isinstance(data, Iterable) else "Pass a list of them."
    raise HyperSegError(
        f"{argument} is a {type(data).__name__}, but must have __len__ and a __getitem__ that "
        f"gives (image, mask) pairs by position. {fix}"
    )


def _unpack(item: Any, name: str) -> tuple[Any, Any]:
    if isinstance(item, Mapping):
        image = next((key for key in (*IMAGE_KEYS, "pixel_values") if key in item), None)
        mask = next((key for key in MASK_KEYS if key in item), None)
        if image and mask:
            return item[image], item[mask]
        raise HyperSegError(
            f"{name} has the keys {summarise(list(map(str, item)), 8)}. Call two of them 'image' "
            "and 'mask', or give (image, mask) pairs."
        )
    is_tuple = isinstance(item, tuple | list)
    if is_tuple and (len(item) == 2 or (len(item) == 3 and isinstance(item[2], str))):
        return item[0], item[1]
    raise HyperSegError(
        f"{name} is a {type(item).__name__}{f' of {len(item)}' if is_tuple else ''}, not an "
        "(image, mask) pair. For separate lists, pass list(zip(images, masks))."
    )


def _to_numpy(value: Any, name: str, role: str) -> np.ndarray:
    """From PIL, NumPy, JAX or PyTorch. EXIF tags are not applied: the pixels count as they are."""
    try:
        if isinstance(value, Image.Image):
            if role == "image" and value.mode != "RGB" and value.mode[0] not in "IF":
                value = value.convert("RGBA").convert("RGB")  # A palette may have transparency.
            return np.asarray(value)
        array = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise HyperSegError(
            f"The {role} of {name} cannot be read ({error}). Give an array or a PIL image."
        ) from error
    if array.dtype.kind not in "buif" or array.ndim < 2:
        raise HyperSegError(
            f"The {role} of {name} is a {type(value).__name__} of the shape {array.shape}. Give "
            "an array or a PIL image, with a value for each pixel."
        )
    return array


def _index_mask(mask: np.ndarray, name: str) -> np.ndarray:
    """HxW whole numbers. A single channel is dropped, and so are three equal ones."""
    if mask.ndim == 3 and 1 in (mask.shape[0], mask.shape[2]):
        mask = mask[0] if mask.shape[0] == 1 else mask[..., 0]
    elif mask.shape[2:] == (3,) and (mask == mask[..., :1]).all():
        mask = mask[..., 0]
    if mask.ndim != 2:
        fix = "Map each colour to its class index."
        if mask.ndim > 3:
            fix = "Give single pictures, not batches."
        elif mask.max(initial=0) <= 1:
            fix = f"If it is one-hot, pass mask.argmax({0 if len(mask) < mask.shape[2] else -1})."
        raise HyperSegError(
            f"The mask of {name} has the shape {mask.shape}, but must be HxW class indices. {fix}"
        )
    check_size(mask.shape[0], mask.shape[1], f"The mask of {name}")
    if mask.dtype.kind == "f" and not (np.isfinite(mask).all() and (mask == mask.round()).all()):
        raise HyperSegError(
            f"The mask of {name} holds fractions or NaN, not class indices. Do not scale it, as "
            "ToTensor does, and resize it only with nearest-neighbour interpolation."
        )
    return mask


def _channels_last(image: np.ndarray, size: tuple[int, ...], bands: Bands, name: str) -> np.ndarray:
    """HxWx1 or HxWx3. Other bit depths and channel counts need `bands`; 8-bit RGB ignores them."""
    if image.dtype != np.uint8 and not bands.range:
        fix = "Convert it with .astype('uint8'), or for a higher bit depth set data.value_range."
        if image.dtype.kind == "f":
            fix = "Leave out ToTensor and Normalize, or scale it back: the model normalises it."
        raise HyperSegError(
            f"The image of {name} is {image.dtype}, but must be uint8 from 0 to 255. {fix}"
        )
    shape, image = image.shape, np.atleast_3d(image)
    if image.shape[:2] != size and image.shape[1:] == size:
        image = np.moveaxis(image, 0, 2)
    if image.shape[:-1] != size:
        raise HyperSegError(
            f"The image of {name} has the shape {shape}, but its mask {size}. Give an HxWx3 "
            "image and an HxW mask, cropped and resized together."
        )
    channels = image.shape[2]
    if bands.chosen and not (image.dtype == np.uint8 and channels == 3):
        return image[..., [band - 1 for band in bands.pick(channels, f"The image of {name}")]]
    if channels not in (1, 3):
        raise HyperSegError(
            f"The image of {name} has {channels} channels. Give RGB or grey, as image[..., :3] "
            "is for RGBA, or choose channels with data.bands."
        )
    return np.repeat(image, 3, axis=2) if channels == 1 and image.dtype == np.uint8 else image
