"""Write a model for another runtime, and check it there against the original."""

import argparse
import logging
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from hyperseg_jax.cli.flags import (
    add_data_flags,
    add_model_flags,
    add_scale_flag,
    data_overrides,
    model_from,
    options_for_model,
    refuse_overwriting_model,
)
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
_MOST_JUDGED = 100  # Of pictures without masks.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_flags(parser)
    add_scale_flag(parser)
    formats = "native", "web", "orbax", "stablehlo", "onnx", "torch"
    parser.add_argument("--format", required=True, choices=formats)
    parser.add_argument("--output", required=True, metavar="PATH", type=Path)
    parser.add_argument(
        "--precision",
        dest="stored_precision",
        choices=("float32", "int8"),
        default="float32",
        help="int8, for the native and web formats, is calibrated on --data and scored there",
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
    from hyperseg_jax.export import check_request, export_model
    from hyperseg_jax.export.web_export import MODEL_FILE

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
        pictures = pictures_from(args, model)
        options["pictures"] = pictures.calibration
    if rename:
        model = model.with_labels(model.card.labels.renamed(rename))
    checkers = export_model(model, args.format, args.output, **options)
    if is_int8:
        file = args.output / MODEL_FILE if args.format == "web" else args.output
        print(f"Wrote {file} ({file.stat().st_size / 1e6:.1f} MB).", flush=True)
        _judge(model, file, pictures.judged)
    elif checkers:
        print(f"Wrote {args.output}. It matches the model in {' and '.join(checkers)}.")
    else:
        print(f"Wrote {args.output}.")
    _say_how_to_feed(args, model)
    if args.format == "onnx" and "OpenVINO" not in checkers:
        print("It was not tried in OpenVINO, which is not installed.")
    return 0


def _judge(model: "Segmenter", path: Path, pictures: Sequence[Any]) -> None:
    from hyperseg_jax.evaluation.evaluate import compare
    from hyperseg_jax.export.native_export import native_bytes
    from hyperseg_jax.export.plan import trace_plan
    from hyperseg_jax.inference.loader import NativeSegmenter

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
    if args.format == "web":
        print("Put the folder on any static host. To try it, open http://localhost:8000 after:")
        folder = shlex.quote(f"--directory={args.output}")
        print(f"  python -m http.server --bind 127.0.0.1 {folder}")
    if args.format == "web" and args.stored_precision == "float32":
        print("With --precision=int8 the model is a smaller download, and runs faster.")
    if args.format in ("native", "web", "onnx", "stablehlo") and (bands := how.bands.describe()):
        print(f"Outside hyperseg-jax, first make 8-bit RGB of each picture, with {bands}.")


class CalibrationData(NamedTuple):
    calibration: Sequence[Any]
    judged: Sequence[Any]


def pictures_from(args: argparse.Namespace, model: "Segmenter") -> CalibrationData:
    """The training and validation splits. Without --data, those of the model's own run."""
    from hyperseg_jax.data.datasets import open_checked
    from hyperseg_jax.data.readers.folder_faults import NoLabels
    from hyperseg_jax.export.native_export import spread_over

    options = options_for_model(args)
    if not options.path:
        raise HyperSegError(
            "int8 needs --data=DIR: a dataset or a folder of pictures, to calibrate."
        )
    try:
        dataset, report = open_checked(
            options, model.card.labels, None, model.card.preprocessing.bands
        )
    except NoLabels:
        return _without_masks(options.path, args.output)
    for text in (*report.notes, *report.warnings):
        _log.info("%s", text)
    training = dataset.split(options.train_split)
    images = [training[i].image for i in spread_over(len(training))]
    return CalibrationData(images, dataset.split(options.val_split))


def _without_masks(folder: str, output: Path) -> CalibrationData:
    """Every third picture is held out."""
    from hyperseg_jax.export.native_export import spread_over
    from hyperseg_jax.results.outputs import find_inputs

    inputs, problems = find_inputs([folder], output)
    files = [item.source for item in inputs if item.kind == "image"]
    if problems or not files:
        raise HyperSegError(
            problems[0] if problems else f"{folder} holds no pictures. Check the path."
        )
    _log.info("%s has no masks, so int8 is judged by its agreement with float32.", folder)
    held = files[2::3] or files
    kept = [file for i, file in enumerate(files) if i % 3 != 2]
    return CalibrationData(kept, [held[i] for i in spread_over(len(held), _MOST_JUDGED)])
