"""Report a model's size, memory and speed on this device, or its cost on a GPU that you name."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hyperseg_jax import process
from hyperseg_jax.cli import flags
from hyperseg_jax.cli.flags import add_config_flag, config_from, refuse_overwriting_model
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import write_json
from hyperseg_jax.gpu.cards import CARDS, MOST_CARDS, check_plugin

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
    parser.add_argument(
        "--gpu",
        metavar="CARD",
        help="instead, compile for an NVIDIA card that need not be here, and count what inference "
        f"and a config's training step would do on it: {', '.join(CARDS)}",
    )
    parser.add_argument(
        "--gpu-count", type=int, metavar="N", help="how many of them share the batch (default: 1)"
    )
    parser.add_argument("--json", metavar="FILE", type=Path, help="also write the figures as JSON")


def run(args: argparse.Namespace) -> int:
    if bool(args.config) == bool(args.model) or (args.training and args.model):
        raise HyperSegError("profile needs either --config or --model; --training needs --config.")
    if not 1 <= args.frames <= 100_000:
        raise HyperSegError(f"--frames is {args.frames}, but must be from 1 to 100,000.")
    if args.gpu_count is not None and not (args.gpu and args.config):
        raise HyperSegError("--gpu-count is for a training step, so it needs --gpu and --config.")
    if args.gpu_count is not None and not 1 <= args.gpu_count <= MOST_CARDS:
        raise HyperSegError(f"--gpu-count is {args.gpu_count}, but must be from 1 to {MOST_CARDS}.")
    refuse_overwriting_model(args, "--json", args.json)
    figures = _measure(args) if args.gpu is None else _count(args)
    if args.json:
        write_json(args.json, figures)
    return 0


def _measure(args: argparse.Namespace) -> dict[str, Any]:
    from hyperseg_jax.inference.profile import profile

    recipe, model = _untrained(args) if args.config else (None, flags.model_from(args))
    result = profile(model, args.frames)
    print(result.to_text(), flush=True)
    figures = result.to_json()
    if recipe and args.training:
        from hyperseg_jax.training.plan import training_bytes

        figures["training_bytes"] = needed = training_bytes(recipe, model.card)
        print(f"Training: {needed / 1e9:.2f} GB a device, at batch {recipe.train.batch_size}.")
    return figures


def _count(args: argparse.Namespace) -> dict[str, Any]:
    check_plugin(args.gpu)

    import jax

    jax.config.update("jax_platforms", "cpu")  # A card that is here may be busy.

    from hyperseg_jax.gpu.profile import NOT_TIMES, profile_inference, profile_training

    recipe, model = _untrained(args) if args.config else (None, flags.model_from(args))
    print(f"{NOT_TIMES} Compiling can take minutes.", flush=True)
    figures = {}
    if recipe:
        result = profile_training(recipe, model.card, args.gpu, args.gpu_count or 1)
        print(f"\n{result.to_text()}", flush=True)
        if not result.fits:
            print(
                "To need less, use more cards, train.accumulate, train.remat or a 16-bit "
                "train.precision."
            )
        figures["training"] = result.to_json()
    result = profile_inference(model.card, args.gpu, args.precision)
    print(f"\n{result.to_text()}")
    return figures | {"inference": result.to_json()}


def _untrained(args: argparse.Namespace) -> tuple["Recipe", "Segmenter"]:
    """The config's model with random weights. Its data is not read."""
    process.start_jax()

    from hyperseg_jax.inference.segmenter import Segmenter
    from hyperseg_jax.models.variables import initial_variables
    from hyperseg_jax.training.plan import without_dataset

    recipe, card = without_dataset(config_from(args, {"eval.size": args.size} if args.size else {}))
    return recipe, Segmenter(card, initial_variables(recipe.model, 0), args.precision)
