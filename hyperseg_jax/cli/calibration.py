"""The pictures that `export --precision=int8` calibrates on, and those that it is judged on."""

import argparse
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hyperseg_jax.cli.data_flags import options_for_model
from hyperseg_jax.data.datasets import NoLabels, open_checked
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.export.native.calibrating import spread_over
from hyperseg_jax.inference.segmenter import Segmenter
from hyperseg_jax.results.inputs import find_inputs

_MOST_JUDGED = 100  # Of pictures without masks.
_log = logging.getLogger(__name__)


class Pictures(NamedTuple):
    calibration: Sequence[Any]
    judged: Sequence[Any]


def pictures_from(args: argparse.Namespace, model: Segmenter) -> Pictures:
    """The training and validation splits. Without --data, those of the model's own run."""
    options = options_for_model(args)
    if not options.path:
        raise HyperSegError(
            "int8 needs --data=DIR: a dataset or a folder of pictures, to calibrate."
        )
    try:
        dataset, report = open_checked(
            options, model.card.labels, None, model.card.preprocessing.bands
        )
    except NoLabels:
        return _without_masks(options.path, args.output)
    for text in (*report.notes, *report.warnings):
        _log.info("%s", text)
    training = dataset.split(options.train_split)
    images = [training[i].image for i in spread_over(len(training))]
    return Pictures(images, dataset.split(options.val_split))


def _without_masks(folder: str, output: Path) -> Pictures:
    """Every third picture is held out."""
    inputs, problems = find_inputs([folder], output)
    files = [item.source for item in inputs if item.kind == "image"]
    if problems or not files:
        raise HyperSegError(
            problems[0] if problems else f"{folder} holds no pictures. Check the path."
        )
    _log.info("%s has no masks, so int8 is judged by its agreement with float32.", folder)
    held = files[2::3] or files
    kept = [file for i, file in enumerate(files) if i % 3 != 2]
    return Pictures(kept, [held[i] for i in spread_over(len(held), _MOST_JUDGED)])
