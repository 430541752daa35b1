"""Write a model for another runtime, and check it there against the original."""

import argparse
from pathlib import Path

from hyperseg_jax.cli.model_flags import add_model_flags, model_from
from hyperseg_jax.cli.outputs import refuse_overwriting_model

_FEEDING = {
    "resize": "Stretch each image to that height and width.",
    "pad": "Shrink an image only if it is larger, and pad it with black, right and bottom.",
    "native": "It works best at {scale:g} times an image's own size; --size sets another shape.",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_flags(parser)
    parser.add_argument(
        "--format", required=True, choices=("native", "orbax", "stablehlo", "onnx", "torch")
    )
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
        how = model.card.preprocessing
        sides = args.batch_size or "batch", *how.size, 3
        print(f"It takes uint8 RGB images of shape ({', '.join(map(str, sides))}).")
        print(_FEEDING[how.fit].format(scale=how.scale))
    if args.format == "onnx" and "OpenVINO" not in checkers:
        print("It was not tried in OpenVINO, which is not installed.")
    return 0
