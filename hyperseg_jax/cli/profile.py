"""Report a model's parameters, multiply-adds, memory and speed on this device."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from hyperseg_jax import process
from hyperseg_jax.cli import flags
from hyperseg_jax.cli.flags import add_config_flag, config_from, refuse_overwriting_model
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import write_json

if TYPE_CHECKING:
    from hyperseg_jax.config.options import Recipe
    from hyperseg_jax.inference.segmenter import Segmenter


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_flag(parser, required=False)
    flags.add_model_flags(parser, required=False)
    flags.add_precision_flag(parser)
    parser.add_argument("--frames", type=int, default=50, help="how many to time (default: 50)")
    parser.add_argument(
        "--training",
        action="store_true",
        help="also estimate the memory of the config's training step",
    )
    parser.add_argument("--json", metavar="FILE", type=Path, help="also write the figures as JSON")


def run(args: argparse.Namespace) -> int:
    if bool(args.config) == bool(args.model) or (args.training and args.model):
        raise HyperSegError("profile needs either --config or --model; --training needs --config.")
    if not 1 <= args.frames <= 100_000:
        raise HyperSegError(f"--frames is {args.frames}, but must be from 1 to 100,000.")
    refuse_overwriting_model(args, "--json", args.json)

    from hyperseg_jax.inference.profile import profile

    recipe, model = _untrained(args) if args.config else (None, flags.model_from(args))
    result = profile(model, args.frames)
    print(result.to_text(), flush=True)
    figures = result.to_json()
    if recipe and args.training:
        from hyperseg_jax.training.plan import training_bytes

        figures["training_bytes"] = needed = training_bytes(recipe, model.card)
        print(f"Training: {needed / 1e9:.2f} GB a device, at batch {recipe.train.batch_size}.")
    if args.json:
        write_json(args.json, figures)
    return 0


def _untrained(args: argparse.Namespace) -> tuple["Recipe", "Segmenter"]:
    """The config's model with random weights. Its data is not read."""
    process.start_jax()

    from hyperseg_jax.inference.segmenter import Segmenter
    from hyperseg_jax.models.variables import initial_variables
    from hyperseg_jax.training.plan import without_dataset

    recipe, card = without_dataset(config_from(args, {"eval.size": args.size} if args.size else {}))
    return recipe, Segmenter(card, initial_variables(recipe.model, 0), args.precision)
