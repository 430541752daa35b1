"""Report what a dataset holds and what is wrong with it, without changing it."""

import argparse
from pathlib import Path

from hyperseg_jax.cli.flags import add_data_flags, data_overrides
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import write_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_data_flags(parser)
    parser.add_argument("--json", metavar="FILE", help="also write the report as JSON")
    parser.add_argument(
        "--sheet",
        metavar="FILE",
        help="write a .png or .jpg contact sheet of overlays and augmented samples",
    )


def run(args: argparse.Namespace) -> int:
    """Exits with 1 if training would refuse the dataset."""
    from hyperseg_jax.data.checking.check import check_dataset
    from hyperseg_jax.data.checking.preview import preview
    from hyperseg_jax.data.checking.report import failure_json
    from hyperseg_jax.data.datasets import open_dataset
    from hyperseg_jax.media.drawing import save_picture

    options = DataOptions(**data_overrides(args))
    _check_outputs(args, options)
    try:
        dataset = open_dataset(options)
    except HyperSegError as error:
        if args.json:
            write_json(args.json, failure_json(options.path, str(error)))
        raise
    report = check_dataset(dataset)
    print(report.to_text())
    if args.json:
        write_json(args.json, report.to_json())
    usable = dataset.without(report.bad_pairs)
    if args.sheet and usable.split("all"):
        save_picture(args.sheet, preview(usable))
        print(f"Wrote {args.sheet}.")
    elif args.sheet:
        print(f"{args.sheet} is not written: no pair is usable.")
    return 1 if report.problems else 0


def _is_report_or_new(path: Path) -> bool:
    from hyperseg_jax.data.labels.class_files import is_class_file

    if path.suffix != ".json" or is_class_file(path):
        return False
    return not path.is_file() or b'"class_pixels"' in path.read_bytes()


def _check_outputs(args: argparse.Namespace, options: DataOptions) -> None:
    """An output inside the dataset could replace one of its files, or be read as one later."""
    if args.sheet and Path(args.sheet).suffix.lower() not in (".png", ".jpg", ".jpeg"):
        raise HyperSegError(f"--sheet: {args.sheet} must end in .png or .jpg.")
    root = Path(options.path).expanduser().resolve()
    report = None if args.json and _is_report_or_new(Path(args.json)) else args.json
    for flag, path in (("--json", report), ("--sheet", args.sheet)):
        if path and options.path and Path(path).resolve().is_relative_to(root):
            raise HyperSegError(
                f"{flag}: {path} is inside the dataset, which check never changes. "
                "Choose a place outside it."
            )
