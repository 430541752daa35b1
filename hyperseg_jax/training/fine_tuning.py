"""Reads a dataset for fine-tuning: as the first model's classes, if it has those."""

import logging

from hyperseg_jax.data.checking.report import Report
from hyperseg_jax.data.datasets import open_checked
from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.opened import Dataset
from hyperseg_jax.data.options import FROM_MASKS, DataOptions
from hyperseg_jax.errors import HyperSegError, summarise

_log = logging.getLogger(__name__)
_STANDARD_LAYOUTS = ("voc", "cityscapes", "camvid", "scenes")


def with_classes_of(model: LabelSet, options: DataOptions) -> tuple[Dataset, Report] | None:
    """The data as `model`'s classes. None if it has others, or half of the model's at most."""
    if model.is_numbered or options.classes == FROM_MASKS:
        return None
    try:
        dataset, report = open_checked(options, model)
    except HyperSegError as error:  # A fault of the data itself is met again in its own reading.
        cause = " ".join(str(error).split("\n")[:2]).split(". ")[0]
        _log.info("The data does not read as the first model's classes: %s.", cause)
        return None
    present = sum(map(bool, report.class_pixels))
    if dataset.layout in _STANDARD_LAYOUTS or 2 * present <= len(model.names):
        return None
    # --skip-bad must not skip the masks that hold a new class.
    if report.bad_pairs and len(open_checked(options)[1].bad_pairs) < len(report.bad_pairs):
        return None
    _log.info(
        "The classes are those of the first model: %s. If the masks mean others, name them with "
        "--classes.",
        summarise(model.names, 12),
    )
    return dataset, report
