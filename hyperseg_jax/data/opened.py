"""An opened dataset, and its splits as sequences of samples."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import overload

from hyperseg_jax.data.checking.unknown_codes import colours_among_values
from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.labels.decoder import Labelling, MaskDecoder
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers.source import DecodeOptions, Pair, Source
from hyperseg_jax.data.readers.splits import split_pairs
from hyperseg_jax.data.sample import Sample, Stored
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.bands import Bands


class Samples(Stored):
    """The samples of a split, decoded when they are indexed. It can be pickled."""

    def __init__(
        self,
        pairs: Sequence[Pair],
        decoder: MaskDecoder,
        reading: DecodeOptions | None = None,
        is_sparse: bool = False,
    ) -> None:
        self.pairs = pairs
        self.decoder = decoder
        self.reading = reading or DecodeOptions()
        self.is_sparse = is_sparse

    def with_bands(self, bands: Bands) -> "Samples":
        """The same samples, with their images read as a model with these `bands` expects."""
        return Samples(self.pairs, self.decoder, self.reading.with_bands(bands), self.is_sparse)

    def is_volatile(self, index: int) -> bool:
        return getattr(self.pairs[index], "is_volatile", False)

    def __len__(self) -> int:
        return len(self.pairs)

    @overload
    def __getitem__(self, index: int) -> Sample: ...
    @overload
    def __getitem__(self, index: slice) -> "Samples": ...
    def __getitem__(self, index: int | slice) -> "Sample | Samples":
        if isinstance(index, slice):
            return Samples(self.pairs[index], self.decoder, self.reading, self.is_sparse)
        pair = self.pairs[index]
        raster, mask = self.reading(pair)
        if mask.kind == "colour" and not self.decoder.by_colour:
            raise HyperSegError(colours_among_values(pair))
        return Sample(raster.rgb(self.reading.bands), self.decoder(mask), pair.name)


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
    def bands(self) -> Bands:
        """How the images become 8-bit RGB. A model that is trained on them stores it."""
        return self.source.reading.applied or self.source.reading.bands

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
        return Samples(pairs, self.labelling.decoder, self.source.reading, self.options.sparse)

    def without(self, pairs: Collection[Pair]) -> "Dataset":
        """The same dataset with these pairs left out of every split."""
        return dataclasses.replace(self, skipped=self.skipped | frozenset(pairs))
