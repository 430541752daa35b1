"""Data in memory: arrays, or any object whose `__len__` and `__getitem__` give (image, mask).

The items become pairs like those of a folder, so they are checked, split and fed by the same code.
Masks hold class indices. -1 is ignored, and so is 255 unless it is a class: that is when there are
over 255 classes, or two whose training masks held only 0 and 255.

Anything but a list or a tuple may be random, so its items are never cached. Its `__getitem__` is
called by one thread at a time, which bounds the speed of a dataset that decodes files.
"""

import contextlib
import dataclasses
import functools
import os
import threading
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from PIL import Image

from hyperseg_jax.data.checking.check import leave_out_empty, usable_pairs
from hyperseg_jax.data.checking.facts import PairFacts, measure_pairs
from hyperseg_jax.data.checking.report import Report
from hyperseg_jax.data.datasets import STANDARD_LAYOUTS, checked, open_checked, open_dataset
from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.labels.decoder import Labelling, MaskDecoder
from hyperseg_jax.data.labels.label_set import MAX_CLASSES, index_table
from hyperseg_jax.data.labels.named_classes import BACKGROUND, UNNAMED, given_rows
from hyperseg_jax.data.opened import Dataset, Samples
from hyperseg_jax.data.options import FROM_MASKS, DataOptions
from hyperseg_jax.data.readers.source import DecodeOptions, Pair, ReadsPlainly, Source
from hyperseg_jax.data.readers.splits import ALL, hold_out, split_pairs, split_parts
from hyperseg_jax.data.readers.tfds import IMAGE_KEYS, MASK_KEYS
from hyperseg_jax.data.sample import IGNORE, Sample, Stored
from hyperseg_jax.errors import HyperSegError, counted, summarise
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.drawing import default_palette
from hyperseg_jax.media.masks import StoredMask
from hyperseg_jax.media.picture_files import check_size
from hyperseg_jax.media.pictures import Raster

_LOCATION = "The data in memory"
_BLACK_AND_WHITE = ((0, 0), (255, 1))
_GETITEM = threading.RLock()
"""One lock for all datasets, since two subsets may share one that is not thread-safe."""


def as_samples(data: Any, labels: LabelSet, argument: str = "data") -> Sequence[Sample]:
    """`data` as samples of the classes `labels`. Each item is checked when it is read.

    Errors call the data `argument`. A sequence of `Sample` is returned as it is.
    """
    if isinstance(data, Stored):
        return data
    items = _Items(data, argument, labels)
    if isinstance(items.fetch(0), Sample):
        return data
    return Samples(items.pairs(), MaskDecoder(index_table(len(labels.names))))


def open_training_data(
    options: DataOptions,
    data: Any,
    val_data: Any,
    class_names: Iterable[str] | None,
    *,
    labels: LabelSet | None = None,
    bands: Bands | None = None,
) -> tuple[Dataset, Report]:
    """As `open_checked`, where the training and the validation data may each be in memory.

    Args:
        options: The result has their `train_split` and `val_split`.
        data: In memory, a folder, or None for `options.path`.
        val_data: In memory, a folder, or None for the folder's own split or a held-out share.
        class_names: In the order of the masks' values, as `options.classes` would list them.
        labels: A model's classes. Data in memory takes them unless it has other `class_names`.
        bands: How that model reads images.
    """
    names = None if class_names is None else checked_names(class_names, options.classes)
    if val_data is not None and options.train_split == options.val_split:
        raise HyperSegError(
            f"data.train_split and data.val_split are both '{options.val_split}', so val_data "
            "would not be used. Leave out val_data, or those keys."
        )
    if data is None or _is_folder(data):
        options = _folder_options(options, data, names)
        if val_data is None:
            return open_checked(options, labels, bands=bands)
        dataset = _open_training_folder(options, labels, bands)
    else:
        dataset = _open_items(options, data, val_data, names, labels, bands)
    if val_data is not None and options.val_split not in dataset.source.splits:
        items = _Items(_open_validation(val_data, dataset), "val_data", dataset.labels)
        dataset.source.splits[options.val_split] = list(items.pairs())
    return checked(dataset)


def _is_folder(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def checked_names(class_names: Any, configured: str = "") -> tuple[str, ...]:
    """A user's list of names. It must not contradict the `configured` value of `data.classes`."""
    example = 'such as ["soil", "leaf"] for masks of 0 and 1'
    is_list = isinstance(class_names, Iterable)
    if not is_list or isinstance(class_names, str | bytes | Mapping | set | frozenset):
        raise HyperSegError(
            f"class_names must be a list, {example}, not a {type(class_names).__name__}."
        )
    names = tuple(class_names)
    for index, name in enumerate(names):
        if not (isinstance(name, str) and name.strip()):
            raise HyperSegError(f"class_names[{index}] is {name!r}. Give texts, {example}.")
    if len(set(names)) < len(names):
        twice = next(name for index, name in enumerate(names) if name in names[:index])
        raise HyperSegError(f"class_names has '{twice}' twice. Give each class its own name.")
    if len(names) < 2:
        raise HyperSegError(
            f"class_names has {counted(len(names), 'name')}. Name every class, and the "
            f"background too, {example}."
        )
    if configured not in ("", ",".join(names)):
        raise HyperSegError("Both class_names and data.classes name the classes. Leave one out.")
    return tuple(map(str, names))


def _folder_options(options: DataOptions, path: Any, names: Sequence[str] | None) -> DataOptions:
    if with_comma := [name for name in names or () if "," in name]:
        raise HyperSegError(
            f"class_names: for a folder, '{with_comma[0]}' cannot hold a comma. Remove it, or "
            "name a class file in data.classes instead."
        )
    return dataclasses.replace(
        options,
        path=options.path if path is None else os.fspath(path),
        classes=",".join(names) if names else options.classes,
    )


def _open_training_folder(
    options: DataOptions, labels: LabelSet | None, bands: Bands | None
) -> Dataset:
    """The folder with nothing held out, and without the validation split that it may have."""
    dataset = open_dataset(dataclasses.replace(options, val_split=ALL), labels, bands)
    source, train = dataset.source, options.train_split
    strays = [text for part in split_parts(source, train) for text in source.strays.get(part, ())]
    source.splits[train], source.strays[train] = split_pairs(source, train), strays
    source.splits.pop(options.val_split, None)
    source.strays.pop(options.val_split, None)
    return dataclasses.replace(dataset, options=options)


def _open_validation(val_data: Any, training: Dataset) -> Any:
    """Data in memory as it is, or all of a folder as samples of the training classes."""
    if not _is_folder(val_data):
        return val_data
    own = training.options
    options = dataclasses.replace(
        own,
        path=os.fspath(val_data),
        layout="auto" if own.layout in STANDARD_LAYOUTS else own.layout,
        train_split="train",
        val_split=ALL,
        split_lists="",
        classes=FROM_MASKS if own.classes == FROM_MASKS else "",
    )
    try:
        dataset, report = open_checked(options, training.labels, [ALL], training.bands)
    except HyperSegError as error:
        raise HyperSegError(f"val_data: {error}") from None
    training.source.notes += [f"val_data: {text}" for text in report.notes]
    training.source.warnings += [f"val_data: {text}" for text in report.warnings]
    return dataset.split(ALL)


def _open_items(
    options: DataOptions,
    data: Any,
    val_data: Any,
    names: Sequence[str] | None,
    model: LabelSet | None,
    bands: Bands | None,
) -> Dataset:
    """Reads each item once. Its facts are kept, so that later passes agree even if it is random."""
    for key, fix in (("ignore", "Set those pixels to -1"), ("rename", "Use class_names")):
        if getattr(options, key):
            raise HyperSegError(f"data.{key} is for folders, not data in memory. {fix} instead.")
    parts = {options.train_split: _Items(data, "data").pairs()}
    if val_data is not None and not _is_folder(val_data):
        parts[options.val_split] = _Items(val_data, "val_data").pairs()
    reading = DecodeOptions((bands or Bands()).overridden(options.bands, options.value_range))
    splits: dict[str, list[Pair]] = {name: list(pairs) for name, pairs in parts.items()}
    source = Source("memory", _LOCATION, splits, reading=reading)
    pairs = [pair for part in parts.values() for pair in part]
    _measure(pairs, reading, options.skip_bad)
    values = _values(parts[options.train_split]), _values(pairs)
    labels = _choose_labels(names or _configured_names(options), model, *values, source.notes)
    for pair in pairs:
        pair.set_labels(labels, options.skip_bad)
    labelling = Labelling(labels, MaskDecoder(index_table(len(labels.names))), "the masks")
    if options.skips_empty:
        leave_out_empty(source, labelling, options.sparse)
    dataset = Dataset(source, labelling, options)
    if val_data is None and options.train_split != options.val_split:
        source.splits = {"train": source.splits[options.train_split]}
        usual = DataOptions(val_fraction=options.val_fraction)
        hold_out(source, usual, functools.partial(usable_pairs, dataset))
        train, val = source.splits.values()
        source.splits = {options.train_split: train, options.val_split: val}
    return dataset


def _measure(pairs: Sequence["_ItemPair"], reading: DecodeOptions, skip_bad: bool) -> None:
    """Stops at the first bad item, unless those are skipped: the rest are likely as bad."""
    with contextlib.closing(measure_pairs(_LOCATION, pairs, reading)) as measured:
        for pair, (_, facts) in zip(pairs, measured, strict=True):
            if isinstance(facts, str) and not skip_bad:
                reading(pair)  # Raises the error again, with the traceback of the user's code.
                raise HyperSegError(facts)
            pair.facts = facts
    if not any(isinstance(pair.facts, PairFacts) for pair in pairs):
        raise HyperSegError(f"No item can be read. {pairs[0].facts}")


def _values(pairs: Sequence["_ItemPair"]) -> set[int]:
    codes = (pair.facts.codes for pair in pairs if isinstance(pair.facts, PairFacts))
    return {code for found in codes for code in found.tolist() if code >= 0}


def _configured_names(options: DataOptions) -> list[str] | None:
    if options.classes in ("", FROM_MASKS):
        return None
    rows = given_rows("", options.classes, [])[0]
    if any(row.value not in (None, index) for index, row in enumerate(rows)):
        raise HyperSegError(
            f"data.classes: {options.classes} gives the classes values of their own, but masks in "
            "memory hold class indices. Pass class_names instead."
        )
    return [row.name for row in rows]


def _choose_labels(
    names: Sequence[str] | None,
    model: LabelSet | None,
    in_training: set[int],
    in_all: set[int],
    notes: list[str],
) -> LabelSet:
    """The named classes, or else the model's, or else one for each index up to the highest."""
    is_binary = in_training == {0, 255}
    if model and (names is None or tuple(names) == model.names):
        labels = model
    elif is_binary and len(names or (0, 1)) == 2:
        two = tuple(names or (BACKGROUND, UNNAMED))
        labels = LabelSet(two, default_palette(2), _BLACK_AND_WHITE, named=bool(names))
        notes.append(f"The masks hold only 0 and 255: '{two[0]}' and '{two[1]}'.")
    else:
        listed = tuple(names or _numbered_names(in_all - {255}, notes))
        count = len(listed)
        labels = LabelSet(listed, default_palette(count), index_table(count), named=bool(names))
    if _class_of_255(labels) == IGNORE and is_binary:
        raise HyperSegError(
            "The masks of data hold only 0 and 255, and 255 is ignored with the classes "
            f"{summarise(labels.names)}. If it marks the objects, pass mask > 0."
        )
    if _class_of_255(labels) == IGNORE and 255 in in_all:
        notes.append("Pixels of value 255 are ignored.")
    return labels


def _numbered_names(values: set[int], notes: list[str]) -> list[str]:
    count = max(values, default=0) + 1
    if count > min(2 * len(values) + 1, MAX_CLASSES):
        raise HyperSegError(
            f"The masks of data hold {summarise(list(map(str, sorted(values))), 8)}, which do not "
            "look like class indices. Renumber them from 0 or, if they are, pass class_names."
        )
    notes.append(f"The classes are numbered from 0 to {count - 1}. To name them, pass class_names.")
    return [f"class_{index}" for index in range(count)]


def _class_of_255(labels: LabelSet) -> int:
    if len(labels.names) > 255:
        return 255
    return 1 if len(labels.names) == 2 and (255, 1) in labels.values else IGNORE


class _Items:
    """The user's data. Until it has `labels`, masks keep their values."""

    def __init__(self, data: Any, argument: str, labels: LabelSet | None = None) -> None:
        self.data, self.argument, self.labels = data, argument, labels
        self.is_stacked = _is_stacked(data, argument)
        self.length = len(data[0]) if self.is_stacked else _length(data, argument)
        self.is_volatile = type(data) not in (list, tuple, Samples)
        if not self.length:
            raise HyperSegError(f"{argument} is empty. Give at least one (image, mask) pair.")

    def pairs(self) -> list["_ItemPair"]:
        names = [f"{self.argument}[{index}]" for index in range(self.length)]
        if isinstance(self.data, Samples):
            names = [f"{self.argument}/{pair.name}" for pair in self.data.pairs]
        return [_ItemPair(name, self, index) for index, name in enumerate(names)]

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
class _ItemPair(ReadsPlainly):
    """One item. It has no fingerprint, so its `facts` are never cached on disk."""

    name: str
    items: _Items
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
        count, white = (len(labels.names), _class_of_255(labels)) if labels else (MAX_CLASSES, 255)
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
    elif _is_folder(data):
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
