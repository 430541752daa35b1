"""Write a model for another runtime, and check it there against the original."""

import argparse
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hyperseg_jax.cli.data_flags import add_data_flags, data_overrides
from hyperseg_jax.cli.model_flags import add_model_flags, add_scale_flag, model_from
from hyperseg_jax.cli.outputs import refuse_overwriting_model
from hyperseg_jax.errors import HyperSegError, counted

if TYPE_CHECKING:
    from hyperseg_jax.inference.segmenter import Segmenter

_FEEDING = {
    "resize": "Stretch each image to that height and width.",
    "pad": "Shrink an image only if it is larger, and pad it with black, right and bottom.",
    "native": "It works best at {scale:g} times an image's own size; --size sets another shape.",
    "auto": "It works best on whole pictures of about that size: shrink larger ones to it.",
}

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_flags(parser)
    add_scale_flag(parser)
    formats = "native", "orbax", "stablehlo", "onnx", "torch"
    parser.add_argument("--format", required=True, choices=formats)
    parser.add_argument("--output", required=True, metavar="PATH", type=Path)
    parser.add_argument(
        "--precision",
        dest="stored_precision",
        choices=("float32", "int8"),
        default="float32",
        help="int8, for the native format, is calibrated on --data and scored there",
    )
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
    add_data_flags(parser)


def run(args: argparse.Namespace) -> int:
    from hyperseg_jax.export.exporting import check_request, export_model

    is_int8, flags = args.stored_precision == "int8", data_overrides(args)
    rename = flags.pop("rename", None)
    if flags and not is_int8:
        raise HyperSegError(
            "Only --precision=int8 reads data. Add it, or leave the data flags out."
        )
    refuse_overwriting_model(args, "--output", args.output)
    options = {"batch_size": args.batch_size, "logits": args.logits}
    options["precision"] = args.stored_precision
    model = model_from(args)
    check_request(model, args.format, args.output, **options)
    if is_int8:
        from hyperseg_jax.cli.calibration import pictures_from

        pictures = pictures_from(args, model)
        options["pictures"] = pictures.calibration
    if rename:
        model = model.with_labels(model.card.labels.renamed(rename))
    checkers = export_model(model, args.format, args.output, **options)
    if is_int8:
        print(f"Wrote {args.output} ({args.output.stat().st_size / 1e6:.1f} MB).", flush=True)
        _judge(model, args.output, pictures.judged)
    else:
        print(f"Wrote {args.output}. It matches the model in {' and '.join(checkers)}.")
    _say_how_to_feed(args, model)
    if args.format == "onnx" and "OpenVINO" not in checkers:
        print("It was not tried in OpenVINO, which is not installed.")
    return 0


def _judge(model: "Segmenter", path: Path, pictures: Sequence[Any]) -> None:
    from hyperseg_jax.evaluation.comparing import compare
    from hyperseg_jax.export.native.writing import native_bytes
    from hyperseg_jax.export.plan import trace_plan
    from hyperseg_jax.inference.native import NativeSegmenter

    _log.info("Comparing it with float32 on %s.", counted(len(pictures), "picture"))
    original = NativeSegmenter(native_bytes(model.card, trace_plan(model)))
    comparison = compare(original, NativeSegmenter(path), pictures)
    print(comparison.to_text(), flush=True)
    if comparison.warning:
        _log.warning("%s", comparison.warning)


def _say_how_to_feed(args: argparse.Namespace, model: "Segmenter") -> None:
    how = model.card.preprocessing
    if args.format in ("onnx", "stablehlo"):
        sides = args.batch_size or "batch", *how.size, 3
        print(f"It takes uint8 RGB images of shape ({', '.join(map(str, sides))}).")
        is_auto = how.fit == "native" and how.auto_scale
        print(_FEEDING["auto" if is_auto else how.fit].format(scale=how.scale))
    if args.format == "stablehlo":
        print("JAX promises to load it for 6 months. Keep the run or an Orbax export as well.")
    if args.format == "native":
        print("predict takes it as --model. Without JAX, it runs in the package hyperseg-runtime:")
        print("  pip install ./runtime in a clone, or pip install 'git+URL#subdirectory=runtime'")
    if args.format in ("native", "onnx", "stablehlo") and (bands := how.bands.describe()):
        print(f"Outside hyperseg-jax, first make 8-bit RGB of each picture, with {bands}.")
