"""Score a model on a dataset's split."""

import argparse
import logging
from pathlib import Path

from hyperseg_jax.cli import flags
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import user_path, write_json, write_text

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
    flags.add_data_flags(parser)


def run(args: argparse.Namespace) -> int:
    from hyperseg_jax.evaluation.report import run_evaluation

    options = flags.options_for_model(args)
    if not options.path:
        raise HyperSegError(
            f"eval needs --data=DIR, the dataset to score {args.model} on. "
            "Only a run's work directory knows its own."
        )
    if not args.data:
        _log.info("Scoring on the run's own data, %s.", options.path)
    for flag, path in (("--json", args.json), ("--html", args.html)):
        flags.refuse_overwriting_model(args, flag, path)
        _refuse_overwriting_data(user_path(options.path), flag, path)
    model = flags.model_from(args)
    model.origin = args.model
    asks_for_val = args.val_split or args.val_fraction or not args.data
    evaluation = run_evaluation(
        model,
        options,
        pictures=bool(args.html),
        split=args.split or (options.val_split if asks_for_val else None),
        batch_size=args.batch_size,
        strategy=flags.strategy_from(args),
    )
    print(evaluation.to_text())
    if args.json:
        write_json(args.json, evaluation.to_json())
    if args.html:
        write_text(args.html, evaluation.to_html())
    return 0


def _refuse_overwriting_data(data: Path, flag: str, path: Path | None) -> None:
    in_data = path and path.is_file() and path.resolve().is_relative_to(data.resolve())
    if path and in_data and b"miou" not in path.read_bytes().lower():  # An earlier result may go.
        raise HyperSegError(f"{flag}: {path} is a file of the dataset. Choose another path.")
