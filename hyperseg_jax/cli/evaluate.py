"""Score a model on a dataset's split."""

import argparse
import logging
from pathlib import Path

from hyperseg_jax.cli import flags
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import user_path, write_json, write_text

_log = logging.getLogger(__name__)
_RESULT_MARKS = {"--json": b"miou", "--html": b"miou", "--suspects": b"suspicion"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_model_flags(parser)
    parser.add_argument(
        "--split",
        metavar="NAME",
        help="such as test, or all (default: val, or all of a new folder)",
    )
    parser.add_argument("--json", metavar="FILE", type=Path, help="also write the scores as JSON")
    parser.add_argument(
        "--html", metavar="FILE", type=Path, help="also write a report with advice and pictures"
    )
    parser.add_argument(
        "--suspects",
        metavar="FILE",
        type=Path,
        help="also write a CSV of the pictures, from the likeliest to have a wrong label",
    )
    parser.add_argument(
        "--against", metavar="M", help="a second model to compare with, such as an int8 export"
    )
    flags.add_inference_flags(parser)
    flags.add_data_flags(parser)


def run(args: argparse.Namespace) -> int:
    from hyperseg_jax.evaluation.inputs import open_split
    from hyperseg_jax.evaluation.suspects import suspects_csv
    from hyperseg_jax.report import write_unscored
    from hyperseg_jax.report.evaluation import run_evaluation
    from hyperseg_jax.report.page import render_page

    options = flags.options_for_model(args)
    if not (options.path or args.html):
        raise _no_data(args)
    if options.path and not args.data:
        _log.info("Scoring on the run's own data, %s.", options.path)
    own = {"model": args.against, "checkpoint": "best", "precision": "float32"}
    second = argparse.Namespace(**vars(args) | own | {"normalisation": None})
    _refuse_overwriting(args, second, options.path)
    model, against = flags.model_from(args), flags.model_from(second) if args.against else None
    asks_for_val = args.val_split or args.val_fraction or not args.data
    split = args.split or (options.val_split if asks_for_val else None)
    try:
        if not options.path:
            raise _no_data(args)
        inputs = open_split(model, options, split, lenient=bool(args.html))
    except HyperSegError as error:
        if args.html and not (args.data or args.split) and write_unscored(model, args.html, error):
            raise HyperSegError(f"{error}\n{args.html} has the run's curves alone.") from error
        raise
    evaluation = run_evaluation(
        inputs,
        page=bool(args.html),
        suspects=bool(args.suspects),
        against=against,
        batch_size=args.batch_size,
        strategy=flags.strategy_from(args),
    )
    print(evaluation.to_text())
    if args.json:
        write_json(args.json, evaluation.to_json())
    if args.suspects:
        write_text(args.suspects, suspects_csv(evaluation.suspects, evaluation.labels.names))
    if args.html:
        write_text(args.html, render_page(evaluation))
    return 0


def _no_data(args: argparse.Namespace) -> HyperSegError:
    return HyperSegError(
        f"eval needs --data=DIR, the dataset to score {args.model} on. "
        "Only the work directory of a run that trained on a folder knows its own."
    )


def _refuse_overwriting(args: argparse.Namespace, second: argparse.Namespace, data: str) -> None:
    """No output may be a model, another output or a file of the dataset but an earlier result."""
    taken: dict[Path, str] = {}
    for flag, mark in _RESULT_MARKS.items():
        if not (path := getattr(args, flag[2:])):
            continue
        for each in (args, second):
            flags.refuse_overwriting_model(each, flag, path)
        in_data = data and path.resolve().is_relative_to(user_path(data).resolve())
        if in_data and path.is_file() and mark not in path.read_bytes().lower():
            raise HyperSegError(f"{flag}: {path} is a file of the dataset. Choose another path.")
        other = taken.setdefault(path.resolve(), flag)
        if other != flag and (path.is_file() or not path.exists()):  # A pipe can take several.
            raise HyperSegError(f"{other} and {flag} are both {path}. Give each a file of its own.")
