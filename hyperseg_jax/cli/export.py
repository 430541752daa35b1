"""Write a model for another runtime, and check it there against the original."""

import argparse
from pathlib import Path

from hyperseg_jax.cli.model_flags import add_model_flags, model_from
from hyperseg_jax.cli.outputs import refuse_overwriting_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_flags(parser)
    parser.add_argument("--format", required=True, choices=("orbax", "stablehlo", "onnx", "torch"))
    parser.add_argument("--output", required=True, metavar="PATH", type=Path)
    parser.add_argument(
        "--logits", action="store_true", help="make the graph return the logits too"
    )
    parser.add_argument(
        "--batch-size",
        type=int,
        default=0,
        metavar="N",
        help="fix the graph's batch (default: any)",
    )


def run(args: argparse.Namespace) -> int:
    from hyperseg_jax.export.exporting import export_model

    refuse_overwriting_model(args, "--output", args.output)
    model = model_from(args)
    checkers = export_model(
        model, args.format, args.output, batch_size=args.batch_size, logits=args.logits
    )
    print(f"Wrote {args.output}. It matches the model in {' and '.join(checkers)}.")
    if args.format in ("onnx", "stablehlo"):
        sides = args.batch_size or "batch", *model.card.preprocessing.size, 3
        print(f"It takes uint8 RGB images of shape ({', '.join(map(str, sides))}).")
    if args.format == "onnx" and "OpenVINO" not in checkers:
        print("It was not tried in OpenVINO, which is not installed.")
    return 0
