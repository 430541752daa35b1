"""Reads every pair of a dataset and reports what is there and what is wrong. It changes nothing.

No pixels are kept, so memory grows only by names and hashes, about 1 KiB a pair.
"""

import collections
from collections.abc import Sequence

import numpy as np

from hyperseg_jax.data.checking import sparsity
from hyperseg_jax.data.checking.facts import PairFacts, measure_pairs
from hyperseg_jax.data.checking.report import Remarks, Report
from hyperseg_jax.data.checking.unknown_codes import CodeAudit, colours_among_values
from hyperseg_jax.data.labels.decoder import Labelling
from hyperseg_jax.data.labels.named_classes import is_background
from hyperseg_jax.data.opened import Dataset
from hyperseg_jax.data.readers.source import Pair, Source
from hyperseg_jax.data.readers.splits import split_pairs, split_parts
from hyperseg_jax.data.sample import IGNORE
from hyperseg_jax.errors import HyperSegError, counted, summarise

_RARE_PIXELS = 16
_UNIONS = ("trainval", "train_aug")
"""Splits that repeat others by design."""


def check_dataset(dataset: Dataset, splits: Sequence[str] | None = None) -> Report:
    """Checks `splits`. By default it checks all, and the problems are those that stop training.

    With `skip_bad`, what can be skipped is a warning. Unchanged files are not decoded again.
    """
    check = _Check(dataset)
    options = dataset.options
    for name in dict.fromkeys(splits or (options.train_split, options.val_split)):
        try:
            check.needed[name] = split_pairs(dataset.source, name)
        except HyperSegError as error:
            if splits:
                raise
            check.fatal.append(str(error))
    check.read(list(check.needed), needed=True)
    if not splits:
        check.read(dataset.split_names, needed=False)
    return check.report(list(check.needed) if splits else dataset.split_names)


def usable_pairs(dataset: Dataset, pairs: list[Pair]) -> list[Pair]:
    """Those of `pairs` that have no problem, and at least one labelled pixel."""
    check = _Check(dataset)
    check.examine(pairs)
    return [pair for pair in pairs if pair in check.labelled]


class _Check:
    """Running totals. Of each pair, only the size and a hash are kept."""

    def __init__(self, dataset: Dataset) -> None:
        self.dataset, self.source, self.options = dataset, dataset.source, dataset.options
        self.needed: dict[str, list[Pair]] = {}
        self.fatal: list[str] = []
        self.faults: list[str] = []
        self.warnings = list(self.source.warnings)
        self.bad: set[Pair] = set()
        self.digests: dict[Pair, str] = {}
        self.sizes: list[tuple[int, int]] = []
        self.train_areas: set[int] = set()
        self.train_labelled: list[tuple[int, float]] = []  # Each picture's count and share.
        self.rotated: list[str] = []
        self.empty: list[str] = []
        self.remarks = Remarks()
        self.tagged: set[float] = set()
        self.labelled: set[Pair] = set()
        self.parts_read: set[str] = set()
        # The last entry, which IGNORE indexes, counts the ignored pixels.
        self.pixels = np.zeros(len(dataset.labels.names) + 1, np.int64)
        self.train_pixels = np.zeros_like(self.pixels)
        self.train_borders = np.zeros_like(self.pixels)
        self.train_pictures = np.zeros_like(self.pixels)

    def read(self, splits: Sequence[str], needed: bool) -> None:
        """Adds the pairs of `splits` that have not been read yet."""
        parts = [part for name in splits for part in split_parts(self.source, name)]
        parts = [part for part in dict.fromkeys(parts) if part not in self.parts_read]
        self.parts_read.update(parts)
        pairs = dict.fromkeys(pair for part in parts for pair in self.source.splits[part])
        new = [pair for pair in pairs if pair not in self.digests and pair not in self.bad]
        strays = [text for part in parts for text in self.source.strays.get(part, ())]
        faults = list(dict.fromkeys(strays + self.examine(new)))
        if needed:
            self.faults += faults
        else:
            self.warnings += [f"Outside the splits that training uses: {text}" for text in faults]

    def examine(self, pairs: list[Pair]) -> list[str]:
        """Counts the good pairs, and returns the problems of the others."""
        labelling, options = self.dataset.labelling, self.options
        audit = CodeAudit(labelling, options.soft_masks, self.source.stray_share, options.sparse)
        training = set(self.needed.get(self.options.train_split, ()))
        faults = []
        for pair, facts in measure_pairs(self.source.location, pairs, self.source.reading):
            if (
                isinstance(facts, PairFacts)
                and facts.kind == "colour"
                and not audit.decoder.by_colour
            ):
                facts = colours_among_values(pair)
            if isinstance(facts, str):
                faults.append(facts)
                self.bad.add(pair)
            elif (classes := audit.classes(pair, facts)) is None:
                self.bad.add(pair)
            else:
                self._count(pair, facts, classes, pair in training)
        self.warnings += audit.warnings()
        return faults + audit.problems()

    def _count(self, pair: Pair, facts: PairFacts, classes: np.ndarray, is_training: bool) -> None:
        classes = np.maximum(classes, -1)
        np.add.at(self.pixels, classes, facts.pixels)
        self.pixels[-1] += facts.void
        if facts.nodata is not None and not self.source.reading.keep_nodata:
            self.tagged.add(facts.nodata)
        if is_training:
            np.add.at(self.train_pixels, classes, facts.pixels)
            np.add.at(self.train_borders, classes, facts.pixels - facts.solid)
            self.train_pictures[classes] += 1  # A repeated index counts once.
            self.train_areas.add(facts.size[0] * facts.size[1])
            if labelled := facts.pixels[classes >= 0].sum():
                self.train_labelled.append((labelled, labelled / facts.pixels.sum()))
        if (classes >= 0).any():
            self.labelled.add(pair)
        if facts.rotated:
            self.rotated.append(pair.name)
        if facts.kind != "blank" and is_empty(pair, facts, self.dataset.labelling):
            self.empty.append(pair.name)
        self.remarks.add(pair.name, facts.remarks)
        self.digests[pair] = facts.digest
        self.sizes.append(facts.size)

    def report(self, splits: Sequence[str]) -> Report:
        skip = self.options.skip_bad
        empty = self._empty_splits()
        problems = self.fatal + self.faults + (empty if skip or not self.faults else [])
        if skip and not (self.fatal or empty):
            problems = []
            self.warnings += [f"Skipped: {text}" for text in self.faults]
        sizes = np.array(self.sizes or [(0, 0)])
        (height, width), (tallest, widest) = np.median(sizes, axis=0), sizes.max(axis=0)
        counts = {
            name: sum(not (skip and pair in self.bad) for pair in split_pairs(self.source, name))
            for name in splits
        }
        borders = np.where(self.train_borders, self.train_borders, np.inf)
        thickness = (self.train_pixels / borders)[:-1]
        labelled, share = np.median(self.train_labelled or [(0, 1)], axis=0).tolist()
        doubts, guesses = self._sparsity(thickness, share)
        areas = sorted(self.train_areas)
        return Report(
            location=self.source.location,
            layout=self.source.layout,
            pairs=len(self.digests) + (0 if skip else len(self.bad)),
            splits=counts,
            classes=self.dataset.labels.names,
            class_pixels=tuple(self.pixels[:-1].tolist()),
            train_class_pixels=tuple(self.train_pixels[:-1].tolist()),
            ignored_pixels=int(self.pixels[-1]),
            median_size=(int(height), int(width)),
            largest_size=(int(tallest), int(widest)),
            problems=tuple(problems),
            warnings=(*self.warnings, *self._leaks(), *self._other_warnings(), *doubts),
            notes=(*self.dataset.notes, *self._nodata_notes(), *self.remarks.notes(), *guesses),
            bad_pairs=frozenset(self.bad),
            can_skip=bool(self.faults) and not (self.fatal or empty),
            thickness=() if self.options.sparse else tuple(thickness.tolist()),
            train_areas=(areas[0], areas[-1]) if areas else None,
            train_class_pictures=tuple(self.train_pictures[:-1].tolist()),
            sparse_labels=(round(labelled), share) if self.options.sparse and labelled else None,
        )

    def _sparsity(self, thickness: np.ndarray, share: float) -> tuple[list[str], list[str]]:
        """Warnings and notes."""
        names, pixels = self.dataset.labels.names, self.train_pixels[:-1]
        if self.options.sparse:
            return sparsity.with_the_option(names, pixels, share), []
        return sparsity.without_the_option(names, pixels, thickness, share, self.source.by_name)

    def _nodata_notes(self) -> list[str]:
        values = summarise([f"{value:g}" for value in sorted(self.tagged)])
        text = f"Pixels of the masks' no-data value {values} are ignored; --ignore=none keeps them."
        return [text] if values else []

    def _empty_splits(self) -> list[str]:
        texts = [
            f"The split '{name}' has no usable pair with a labelled pixel. "
            "Check its masks and --ignore, or choose another split."
            for name, pairs in self.needed.items()
            if self.labelled.isdisjoint(pairs)
        ]
        is_training = {self.options.train_split, self.options.val_split} <= self.needed.keys()
        if is_training and len(self.dataset.labels.names) < 2:
            texts.append(
                f"There is only one class, '{self.dataset.labels.names[0]}', so there is nothing "
                "to learn. Check that the masks mark both the objects and the background."
                + " With --sparse, the background needs labels of its own."
                * self.options.sparse
            )
        return texts

    def _leaks(self) -> list[str]:
        """Images with the same pixels in two splits."""
        used = (self.options.train_split, self.options.val_split)
        groups = {name: pairs for name, pairs in self.needed.items() if name in used}
        taken = {pair for pairs in groups.values() for pair in pairs}
        for name, pairs in self.source.splits.items():
            if name not in _UNIONS:
                groups.setdefault(name, [pair for pair in pairs if pair not in taken])
        first: dict[str, tuple[str, Pair]] = {}
        shared = collections.defaultdict(list)
        for name, pairs in groups.items():
            for pair in filter(self.digests.__contains__, pairs):
                other, duplicate = first.setdefault(self.digests[pair], (name, pair))
                if other != name:
                    both = pair.name if duplicate == pair else f"{duplicate.name} = {pair.name}"
                    shared[other, name].append(both)
        if self.options.train_split == self.options.val_split and self.train_pixels.any():
            return ["Training and validation use the same split, which inflates the scores."]
        return [
            f"The splits '{one}' and '{other}' have {len(names):,} of their images in common, "
            f"which inflates the scores: {summarise(names)}."
            for (one, other), names in shared.items()
        ]

    def _other_warnings(self) -> list[str]:
        texts = self.remarks.warnings()
        is_guess = (self.options.empty_masks, self.options.missing_masks) == ("auto", "refuse")
        if is_guess and not self.options.sparse:
            texts += mostly_empty(self.empty, len(self.digests))
        if self.rotated and self.options.mask_frame in ("upright", "map"):
            texts.append(
                "These images have an EXIF rotation and their masks none: "
                f"{summarise(self.rotated)}. The masks are taken to fit the upright images; "
                "if they fit the pixels as stored, use --mask-frame=stored."
            )
        if self.train_pixels.any():
            counts = list(zip(self.dataset.labels.names, self.train_pixels, strict=False))
            if absent := [name for name, pixels in counts if not pixels]:
                texts.append(f"These classes have no pixel to train on: {summarise(absent, 8)}.")
            if len(counts) > 1 and len(absent) == len(counts) - 1:
                texts.append(
                    "Only one class has pixels to train on, so a model would learn nothing. "
                    "Check the masks, --classes and --ignore."
                )
            rare = [name for name, pixels in counts if 0 < pixels < _RARE_PIXELS]
            if rare and not self.options.sparse:
                texts.append(
                    f"These classes have under {_RARE_PIXELS} pixels to train on: "
                    f"{summarise(rare, 8)}. If they are specks, leave them out with --ignore."
                )
        return texts


def is_empty(pair: Pair, facts: PairFacts, labelling: Labelling) -> bool:
    """Whether it has no shape, or a mask of only background; if no class is so named, of 0."""
    if hasattr(pair, "shapes"):
        return not (pair.shapes or getattr(pair, "beneath", ()))
    if len(facts.codes) != 1:
        return False
    keys = facts.keys(labelling.decoder)
    classes = facts.codes if facts.kind == "classes" else labelling.decoder.look_up(keys)
    index, names = int(classes[0]), labelling.labels.names
    if any(map(is_background, names)):
        return index >= 0 and is_background(names[index])
    return index >= 0 and not np.any(keys)


def _is_unlabelled(pair: Pair, facts: PairFacts, labelling: Labelling) -> bool:
    """Whether all its pixels are ignored, and there is nothing else to say of it."""
    keys = facts.keys(labelling.decoder)
    classes = facts.codes if facts.kind == "classes" else labelling.decoder.look_up(keys)
    return bool((classes == IGNORE).all()) and not facts.remarks


def leave_out_empty(source: Source, labelling: Labelling, sparse: bool = False) -> None:
    """Removes the pairs in which nothing is labelled from every split.

    Among `sparse` labels, the background is a label like any other.
    """
    pairs, test = source.pairs(), _is_unlabelled if sparse else is_empty
    measured = measure_pairs(source.location, pairs, source.reading)
    empty = {
        p for p, facts in measured if isinstance(facts, PairFacts) and test(p, facts, labelling)
    }
    if len(empty) == len(pairs):
        flag = "--sparse" if sparse else "--empty-masks=skip"
        raise HyperSegError(
            f"Nothing is labelled in {source.location}, so {flag} leaves no picture. "
            "Check the masks."
        )
    if sparse and not empty:
        return
    for split in source.splits.values():
        split[:] = (pair for pair in split if pair not in empty)
    source.notes.append(f"Left out {counted(len(empty), 'picture')} in which nothing is labelled.")


def mostly_empty(names: list[str], total: int) -> list[str]:
    """A warning if the empty pictures, `names`, are most of the `total`."""
    text = (
        f"Most pictures have no shape or label, and count as all background: {len(names):,} of "
        f"{total:,}, such as {summarise(names[:3])}. If nobody labelled them, leave them out with "
        "--empty-masks=skip. If they show nothing, --empty-masks=keep ends this warning."
    )
    return [text] if 2 * len(names) > total else []
