"""Opens any dataset as splits of samples."""

import dataclasses
import functools
from collections.abc import Collection, Sequence
from typing import overload

from hyperseg_jax.data.check import check_dataset, usable_pairs
from hyperseg_jax.data.codes import colours_among_values
from hyperseg_jax.data.decoder import Decoder
from hyperseg_jax.data.labelling import Labelling, choose_labelling
from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers.layouts import read_source
from hyperseg_jax.data.report import Report
from hyperseg_jax.data.sample import Sample
from hyperseg_jax.data.source import Pair, Source
from hyperseg_jax.data.splits import hold_out, split_pairs
from hyperseg_jax.errors import HyperSegError


class Samples(Sequence[Sample]):
    """The samples of a split, decoded when they are indexed. It can be pickled."""

    def __init__(self, pairs: Sequence[Pair], decoder: Decoder) -> None:
        self.pairs = pairs
        self.decoder = decoder

    def __len__(self) -> int:
        return len(self.pairs)

    @overload
    def __getitem__(self, index: int) -> Sample: ...
    @overload
    def __getitem__(self, index: slice) -> "Samples": ...
    def __getitem__(self, index: int | slice) -> "Sample | Samples":
        if isinstance(index, slice):
            return Samples(self.pairs[index], self.decoder)
        pair = self.pairs[index]
        image, mask, _ = pair.read()
        if mask.kind == "colour" and not self.decoder.by_colour:
            raise HyperSegError(colours_among_values(pair))
        return Sample(image, self.decoder(mask), pair.name)


@dataclasses.dataclass(frozen=True)
class Dataset:
    """Pairs of images and masks, their splits, and how the masks become classes."""

    source: Source
    labelling: Labelling
    options: DataOptions
    skipped: frozenset[Pair] = frozenset()

    @property
    def labels(self) -> LabelSet:
        """The classes that the samples' labels index."""
        return self.labelling.labels

    @property
    def layout(self) -> str:
        """The reader that was used."""
        return self.source.layout

    @property
    def split_names(self) -> tuple[str, ...]:
        """The splits that have pairs."""
        return tuple(name for name, pairs in self.source.splits.items() if pairs)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was guessed, as sentences to print."""
        return tuple(dict.fromkeys(self.source.notes))

    def split(self, name: str) -> Samples:
        """The samples of a split, of several ("train+val"), or of "all"."""
        pairs = [pair for pair in split_pairs(self.source, name) if pair not in self.skipped]
        return Samples(pairs, self.labelling.decoder)

    def without(self, pairs: Collection[Pair]) -> "Dataset":
        """The same dataset with these pairs left out of every split."""
        return dataclasses.replace(self, skipped=self.skipped | frozenset(pairs))


def open_dataset(options: DataOptions, labels: LabelSet | None = None) -> Dataset:
    """Finds the pairs, classes and splits. With a model's `labels`, masks decode to those.

    Nothing is checked here: a code that no table has reads as ignored. `open_checked` reports it.
    """
    source = read_source(options, labels)
    if not source.pairs():
        strays = [text for texts in source.strays.values() for text in texts]
        raise HyperSegError(
            f"The split lists of {source.location} name none of its pairs. "
            + (f"{strays[0]} " if strays else "")
            + "To disregard the lists, use --split-lists=none."
        )
    labelling = choose_labelling(source, options, labels)
    dataset = Dataset(source, labelling, options)
    hold_out(source, options, functools.partial(usable_pairs, dataset))
    return dataset


def open_checked(
    options: DataOptions, labels: LabelSet | None = None, splits: Sequence[str] | None = None
) -> tuple[Dataset, Report]:
    """Opens a dataset and checks `splits`: by default, those for training and validation.

    Raises one error that lists the problems or, with `skip_bad`, leaves the bad pairs out.
    """
    dataset = open_dataset(options, labels)
    report = check_dataset(dataset, splits or (options.train_split, options.val_split))
    if report.problems:
        raise HyperSegError(report.refusal())
    return dataset.without(report.bad_pairs), report
