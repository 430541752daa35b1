"""Score a model on a dataset's split."""

import argparse
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hyperseg_jax.cli import model_flags
from hyperseg_jax.cli.data_flags import add_data_flags, data_overrides
from hyperseg_jax.cli.outputs import refuse_overwriting_model
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import write_json, write_text

if TYPE_CHECKING:
    from hyperseg_jax.data.datasets import Samples
    from hyperseg_jax.inference.segmenter import Segmenter

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    model_flags.add_model_flags(parser)
    parser.add_argument("--split", metavar="NAME", help="such as test, or all (default: val)")
    parser.add_argument("--json", metavar="FILE", type=Path, help="also write the scores as JSON")
    parser.add_argument(
        "--html", metavar="FILE", type=Path, help="also write a report with pictures"
    )
    parser.add_argument("--batch-size", type=int, default=1, metavar="N", help="images per device")
    model_flags.add_inference_flags(parser)
    add_data_flags(parser)


def run(args: argparse.Namespace) -> int:
    from tqdm import tqdm

    from hyperseg_jax.evaluation.evaluate import evaluate
    from hyperseg_jax.evaluation.protocol import describe_protocol
    from hyperseg_jax.evaluation.report import Gallery, html_report

    if not args.data:
        raise HyperSegError("eval needs --data=DIR, the dataset to score the model on.")
    for flag, path in (("--json", args.json), ("--html", args.html)):
        refuse_overwriting_model(args, flag, path)
        in_data = (
            path and path.is_file() and path.resolve().is_relative_to(Path(args.data).resolve())
        )
        if in_data and b"miou" not in path.read_bytes().lower():  # An earlier result may go.
            raise HyperSegError(f"{flag}: {path} is a file of the dataset. Choose another path.")
    model, strategy = model_flags.model_from(args), model_flags.strategy_from(args)
    model, split, samples = _open(args, model)
    gallery = Gallery(model.card.labels)
    with tqdm(total=len(samples), unit="image", disable=None, leave=False) as bar:

        def observe(*result: Any) -> None:
            bar.update()
            if args.html:
                gallery.consider(*result)

        scores = evaluate(
            model, samples, batch_size=args.batch_size, strategy=strategy, observer=observe
        )
    protocol = describe_protocol(model, strategy)
    print(f"{scores.to_text()}\nSplit: {split}. Protocol: {protocol}")
    if args.json:
        write_json(args.json, scores.to_json() | {"split": split, "protocol": protocol})
    if args.html:
        write_text(args.html, html_report(scores, gallery, f"{args.model} on {split}", protocol))
    return 0


def _open(args: argparse.Namespace, model: "Segmenter") -> tuple["Segmenter", str, "Samples"]:
    """The model with the dataset's class names if it had none, and the split's name and samples."""
    import dataclasses

    from hyperseg_jax.data.datasets import open_checked
    from hyperseg_jax.data.options import DataOptions
    from hyperseg_jax.formats.workdir import hold_out_options
    from hyperseg_jax.inference.segmenter import Segmenter

    options = DataOptions(**hold_out_options(Path(args.model).expanduser()) | data_overrides(args))
    split = args.split or options.val_split
    dataset, report = open_checked(options, model.card.labels, [split])
    for text in (*report.notes, *report.warnings):
        _log.info("%s", text)
    card = dataclasses.replace(model.card, labels=dataset.labels)
    return Segmenter(card, model.variables, model.precision), split, dataset.split(split)
