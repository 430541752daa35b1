"""Opens any dataset as splits of samples."""

import functools
from collections.abc import Sequence

from hyperseg_jax.data.checking.check import check_dataset, usable_pairs
from hyperseg_jax.data.checking.report import Report
from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.labels.choosing import choose_labelling
from hyperseg_jax.data.opened import Dataset, Samples
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers.layouts import read_source
from hyperseg_jax.data.readers.splits import hold_out
from hyperseg_jax.errors import HyperSegError

__all__ = ["Dataset", "Samples", "open_checked", "open_dataset"]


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
