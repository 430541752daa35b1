"""Write a dataset as the model sees it: as TensorFlow Datasets records, or as plain PNGs."""

import argparse
import os
import re
import shlex
from typing import TYPE_CHECKING

from hyperseg_jax.cli.flags import add_data_flags, data_overrides
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.errors import HyperSegError

if TYPE_CHECKING:
    from hyperseg_jax.data.opened import Dataset


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_data_flags(parser)
    parser.add_argument(
        "--format",
        choices=("tfds", "folder"),
        default="tfds",
        help="ArrayRecord files for cluster storage (default), or PNG images and masks",
    )
    parser.add_argument(
        "--output",
        metavar="DIR",
        required=True,
        help="the TFDS data directory to write into, or the new folder",
    )
    parser.add_argument("--name", help="the name of a new TFDS dataset (default: its folder's)")


def run(args: argparse.Namespace) -> int:
    """Checks every split, and then writes them all."""
    prepare = _prepare_folder if getattr(args, "format", "") == "folder" else _prepare_tfds
    prepare(args, DataOptions(**data_overrides(args)))
    return 0


def _prepare_tfds(args: argparse.Namespace, options: DataOptions) -> None:
    from hyperseg_jax.data.datasets import open_dataset
    from hyperseg_jax.data.readers.tfds import needs_array_record
    from hyperseg_jax.data.writers import target_folder, write_tfds

    with needs_array_record("Writing a TFDS dataset", "Use --format=folder."):
        import array_record.python.array_record_module  # noqa: F401
        import tensorflow_datasets  # noqa: F401

    name = args.name or _default_name(options.path)
    dataset = open_dataset(options)
    target_folder(args.output, name, dataset.source.location)
    target = write_tfds(_checked(dataset), args.output, name)
    print(f"Wrote {target}. Read it with --data={shlex.quote(str(target))}{_kept(options)}")
    print(f"or with --data=tfds:{name} --tfds-dir={shlex.quote(args.output)}{_kept(options)}")


def _prepare_folder(args: argparse.Namespace, options: DataOptions) -> None:
    from hyperseg_jax.data.datasets import open_dataset
    from hyperseg_jax.data.writers import output_folder, write_folder

    if args.name:
        raise HyperSegError("--name is for --format=tfds. Give the folder's name in --output.")
    output_folder(args.output, options.path or os.devnull)
    dataset = open_dataset(options)
    target = write_folder(_checked(dataset), args.output)
    print(f"Wrote {target}. Read it with --data={shlex.quote(str(target))}{_kept(options)}")
    if flags := dataset.bands.as_flags():
        print(f"A model trained on these PNGs needs {flags} to read the original files.")


def _kept(options: DataOptions) -> str:
    """The flags that the prepared dataset still needs."""
    return " --sparse" * options.sparse


def _checked(dataset: "Dataset") -> "Dataset":
    from hyperseg_jax.data.checking.check import check_dataset

    report = check_dataset(dataset, dataset.split_names)
    if report.problems:
        raise HyperSegError(report.refusal())
    print(report.to_text())
    return dataset.without(report.bad_pairs)


def _default_name(path: str) -> str:
    folder = os.path.basename(os.path.abspath(path.removeprefix("tfds:")))
    name = re.sub("[^a-z0-9]+", "_", folder.lower()).strip("_")
    return name if name[:1].isalpha() else f"dataset_{name}".rstrip("_")
