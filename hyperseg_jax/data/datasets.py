"""Opens any dataset as splits of samples."""

import dataclasses
import functools
import os
from collections.abc import Sequence

from hyperseg_jax.data.checking.check import check_dataset, leave_out_empty, usable_pairs
from hyperseg_jax.data.checking.facts import PairFacts, measure_pairs
from hyperseg_jax.data.checking.report import Report
from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.labels.class_map import choose_labelling
from hyperseg_jax.data.labels.decoder import KEEP_ALL, listed_words
from hyperseg_jax.data.opened import Dataset, Samples
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers.folder_faults import NoLabels
from hyperseg_jax.data.readers.layouts import read_source
from hyperseg_jax.data.readers.mask_pairs import resolve_white_is_zero
from hyperseg_jax.data.readers.source import MODEL_LABELLED, Source
from hyperseg_jax.data.readers.splits import hold_out
from hyperseg_jax.errors import HyperSegError, counted, summarise
from hyperseg_jax.media.bands import Bands, Range, common_range

__all__ = ["Dataset", "NoLabels", "Samples", "open_checked", "open_dataset"]
STANDARD_LAYOUTS = ("voc", "cityscapes", "camvid", "scenes")
"""Those that fix their classes, and whose pictures are all 8-bit."""


def open_dataset(
    options: DataOptions, labels: LabelSet | None = None, bands: Bands | None = None
) -> Dataset:
    """Finds the pairs, classes and splits. With a model's `labels`, masks decode to those.

    With a model's `bands`, images are read by those; otherwise a value range is chosen for them.
    Nothing is checked here: a code that no table has reads as ignored. `open_checked` reports it.
    """
    wanted = (bands or Bands()).overridden(options.bands, options.value_range)
    source = read_source(options, labels)
    keep = wanted.legacy or KEEP_ALL in listed_words(options.ignore)
    grids = options.mask_frame not in ("stored", "map") and not options.is_first_reading
    reading = source.reading.with_bands(wanted)
    source.reading = dataclasses.replace(reading, keep_nodata=keep, checks_grids=grids)
    resolve_white_is_zero(source, options)
    if not source.pairs():
        strays = [text for texts in source.strays.values() for text in texts]
        raise HyperSegError(
            f"The split lists of {source.location} name none of its pairs. "
            + (f"{strays[0]} " if strays else "")
            + "To disregard the lists, use --split-lists=none."
        )
    offers = [
        f"--layout={name} reads the {name} annotations instead of the masks."
        for name in source.other_layouts
    ]
    source.notes += offers
    if os.path.isfile(os.path.join(source.location, MODEL_LABELLED)):
        source.notes.append("These masks are model-labelled: a score on them is no true score.")
    try:
        labelling = choose_labelling(source, options, labels)
    except HyperSegError as error:
        raise HyperSegError(" ".join([str(error), *offers])) from None
    if options.skips_empty:
        leave_out_empty(source, labelling, options.sparse)
    if not source.reading.applied:
        _choose_value_range(source, may_choose=bands is None)
    elif wanted.describe() not in ("", source.reading.applied.describe()):
        source.warnings.append(
            f"The images were prepared with {source.reading.applied.describe()}, and cannot be "
            f"read with {wanted.describe()}. For that, prepare the dataset again."
        )
    dataset = Dataset(source, labelling, options)
    hold_out(source, options, functools.partial(usable_pairs, dataset))
    return dataset


def open_checked(
    options: DataOptions,
    labels: LabelSet | None = None,
    splits: Sequence[str] | None = None,
    bands: Bands | None = None,
) -> tuple[Dataset, Report]:
    """Opens a dataset and checks `splits`: by default, those for training and validation.

    Raises one error that lists the problems or, with `skip_bad`, leaves the bad pairs out.
    """
    return checked(open_dataset(options, labels, bands), splits)


def checked(dataset: Dataset, splits: Sequence[str] | None = None) -> tuple[Dataset, Report]:
    """The second half of `open_checked`."""
    options = dataset.options
    report = check_dataset(dataset, splits or (options.train_split, options.val_split))
    if report.problems:
        raise HyperSegError(report.refusal())
    return dataset.without(report.bad_pairs), report


def _choose_value_range(source: Source, may_choose: bool) -> None:
    """Gives pictures whose bit depth is over 8 one value range, and notes how they are read."""
    reading, fix = source.reading, ""
    is_known = source.layout in STANDARD_LAYOUTS or (source.layout == "tfds" and source.labels)
    if may_choose and not reading.bands.range and not is_known:
        measured = measure_pairs(source.location, source.pairs(), reading)
        if spans := {p.name: f.span for p, f in measured if isinstance(f, PairFacts) and f.span}:
            chosen = common_range(list(spans.values()))
            source.reading = reading.with_bands(dataclasses.replace(reading.bands, range=chosen))
            fix = " To set another range, use --value-range=LOW,HIGH."
            _warn_of_flat_images(source, spans, chosen)
    if words := source.reading.bands.describe():
        source.notes.append(f"Images are read with {words}.{fix}")


def _warn_of_flat_images(source: Source, spans: dict[str, Range], chosen: Range) -> None:
    """As when floats from 0 to 1 lie among 16-bit files. A few empty fields are usual."""
    low, high = chosen
    flat = [
        name
        for name, (darkest, brightest) in spans.items()
        if 100 * (min(brightest, high) - max(darkest, low)) < high - low
    ]
    if 10 * len(flat) > len(spans):
        source.warnings.append(
            f"Under 1% of the value range is used by {counted(len(flat), 'image')}, which will be "
            f"nearly flat: {summarise(flat, 3)}. Check that all images have the same units."
        )
