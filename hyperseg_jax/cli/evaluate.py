"""Score a model on a dataset's split."""

import argparse
import dataclasses
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hyperseg_jax.cli import flags
from hyperseg_jax.cli.flags import add_data_flags, options_for_model, refuse_overwriting_model
from hyperseg_jax.errors import HyperSegError, counted
from hyperseg_jax.files import user_path, write_json, write_text
from hyperseg_jax.terminal import ProgressBar

if TYPE_CHECKING:
    from hyperseg_jax.data.opened import Samples
    from hyperseg_jax.data.options import DataOptions
    from hyperseg_jax.inference.segmenter import Segmenter

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_model_flags(parser)
    parser.add_argument(
        "--split",
        metavar="NAME",
        help="such as test, or all (default: val, or all of a new folder)",
    )
    parser.add_argument("--json", metavar="FILE", type=Path, help="also write the scores as JSON")
    parser.add_argument(
        "--html", metavar="FILE", type=Path, help="also write a report with pictures"
    )
    flags.add_inference_flags(parser)
    add_data_flags(parser)


def run(args: argparse.Namespace) -> int:

    from hyperseg_jax.data.readers.splits import ALL
    from hyperseg_jax.evaluation.evaluate import describe_protocol, evaluate
    from hyperseg_jax.evaluation.report import Gallery, html_report

    options = _data_options(args)
    for flag, path in (("--json", args.json), ("--html", args.html)):
        refuse_overwriting_model(args, flag, path)
        data = Path(options.path).expanduser().resolve()
        in_data = path and path.is_file() and path.resolve().is_relative_to(data)
        if in_data and b"miou" not in path.read_bytes().lower():  # An earlier result may go.
            raise HyperSegError(f"{flag}: {path} is a file of the dataset. Choose another path.")
    model, strategy = flags.model_from(args), flags.strategy_from(args)
    split = args.split or options.val_split
    chosen = args.split or args.val_split or args.val_fraction
    is_whole = args.data and not chosen and _is_new_and_whole(options, Path(args.model), model)
    if is_whole:
        options = dataclasses.replace(options, val_split=(split := ALL))
    model, samples = _open(options, split, model)
    if is_whole:
        _log.info(
            "%s has no splits and is not known as the model's training data, so all %s are "
            "scored. --split=val scores only those that training would hold out.",
            *(options.path, counted(len(samples), "picture")),
        )
    gallery = Gallery(model.card.labels)
    with ProgressBar("Scoring", len(samples)) as bar:

        def observe(*result: Any) -> None:
            bar.advance()
            if args.html:
                gallery.consider(*result)

        scores = evaluate(
            model, samples, batch_size=args.batch_size, strategy=strategy, observer=observe
        )
    protocol = describe_protocol(model, strategy)
    name = args.model if model.step is None else f"{args.model}, step {model.step}"
    print(f"{scores.to_text()}\nModel: {name}.\nSplit: {split}. Protocol: {protocol}")
    if args.json:
        how = {"model": args.model, "step": model.step, "split": split, "protocol": protocol}
        write_json(args.json, scores.to_json() | how)
    if args.html:
        write_text(args.html, html_report(scores, gallery, f"{name} on {split}", protocol))
    return 0


def _data_options(args: argparse.Namespace) -> "DataOptions":
    """Without --data, the dataset of the model's run, read as it was in training."""
    options = options_for_model(args)
    if not options.path:
        raise HyperSegError(
            f"eval needs --data=DIR, the dataset to score {args.model} on. "
            "Only a run's work directory knows its own."
        )
    if not args.data:
        _log.info("Scoring on the run's own data, %s.", options.path)
    return options


def _is_new_and_whole(options: "DataOptions", run: Path, model: "Segmenter") -> bool:
    """Whether the data has no splits, and is not what `model` was trained on, nor a copy of it."""
    from hyperseg_jax.data.readers.layouts import read_source
    from hyperseg_jax.data.readers.source import names_digest
    from hyperseg_jax.formats.workdir import data_options

    own = data_options(run).get("path")
    if own and user_path(own).resolve() == user_path(options.path).resolve():
        return False
    source = read_source(options, model.card.labels)
    splits = [name for name, pairs in source.splits.items() if pairs]
    return len(splits) == 1 and names_digest(source) != model.card.data_names


def _open(options: "DataOptions", split: str, model: "Segmenter") -> tuple["Segmenter", "Samples"]:
    """The model with the dataset's class names if it had none, and the split's samples."""
    from hyperseg_jax.data.datasets import open_checked

    dataset, report = open_checked(
        options, model.card.labels, [split], bands=model.card.preprocessing.bands
    )
    for text in (*report.notes, *report.warnings):
        _log.info("%s", text)
    model = model.with_preprocessing(bands=dataset.bands).with_labels(dataset.labels)
    return model, dataset.split(split)
