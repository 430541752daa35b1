"""Write a dataset as a TensorFlow Datasets dataset (ArrayRecord), for cluster storage."""

import argparse
import os
import re
import shlex

from hyperseg_jax.cli.data_flags import add_data_flags, data_overrides
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.errors import HyperSegError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_data_flags(parser)
    parser.add_argument(
        "--output", metavar="DIR", required=True, help="the TFDS data directory to write into"
    )
    parser.add_argument("--name", help="the name of the new dataset (default: its folder's)")


def run(args: argparse.Namespace) -> int:
    """Checks every split, and then writes them all."""
    from hyperseg_jax.data.checking.check import check_dataset
    from hyperseg_jax.data.datasets import open_dataset
    from hyperseg_jax.data.prepare import target_folder, write_tfds

    options = DataOptions(**data_overrides(args))
    name = args.name or _default_name(options.path)
    dataset = open_dataset(options)
    target_folder(args.output, name, dataset.source.location)
    report = check_dataset(dataset, dataset.split_names)
    if report.problems:
        raise HyperSegError(report.refusal())
    print(report.to_text())
    target = write_tfds(dataset.without(report.bad_pairs), args.output, name)
    print(f"Wrote {target}. Read it with --data={shlex.quote(str(target))}")
    print(f"or with --data=tfds:{name} --tfds-dir={shlex.quote(args.output)}")
    return 0


def _default_name(path: str) -> str:
    folder = os.path.basename(os.path.abspath(path.removeprefix("tfds:")))
    name = re.sub("[^a-z0-9]+", "_", folder.lower()).strip("_")
    return name if name[:1].isalpha() else f"dataset_{name}".rstrip("_")
