"""Segment images, folders, videos or a camera."""

import argparse
import gc
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from hyperseg_jax.cli import model_flags, process
from hyperseg_jax.errors import HyperSegError, needs_extra

if TYPE_CHECKING:
    from hyperseg_jax.inference.stages import Stages
    from hyperseg_jax.results.inputs import Input
    from hyperseg_jax.results.painting import Painter


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="a file, a folder, or camera:0")
    model_flags.add_model_flags(parser)
    parser.add_argument(
        "--output", required=True, metavar="DIR", type=Path, help="the folder for the results"
    )
    model_flags.add_inference_flags(parser)
    group = parser.add_argument_group("what is written")
    group.add_argument(
        "--opacity", type=float, default=0.5, help="of the overlay's colours, 0 to 1"
    )
    group.add_argument("--legend", action="store_true", help="name the classes in the overlay")
    group.add_argument("--no-overlay", action="store_true", help="write masks only")
    group.add_argument("--confidence", action="store_true", help="also write STEM_confidence.png")
    group.add_argument(
        "--mask-values",
        choices=("index", "dataset"),
        default="index",
        help="class indices (default), or what the dataset's own masks hold, as for a submission",
    )
    group.add_argument(
        "--frame-masks", action="store_true", help="write a mask for each video frame"
    )
    group.add_argument(
        "--overwrite", action="store_true", help="replace masks that predict did not write"
    )
    group.add_argument("--max-frames", type=int, metavar="N", help="stop a video after N frames")


def run(args: argparse.Namespace) -> int:
    """Exits with 1 if any input failed."""
    with process.starting_up():
        from tqdm import tqdm

        from hyperseg_jax.inference.stages import Stages
        from hyperseg_jax.results.image_files import refuse_overwriting, segment_images
        from hyperseg_jax.results.inputs import find_inputs
        from hyperseg_jax.results.painting import Painter

    output = args.output.expanduser()
    if output.is_file():
        raise HyperSegError(f"--output: {output} is a file. Give a folder.")
    if args.max_frames is not None and args.max_frames < 1:
        raise HyperSegError(f"--max-frames is {args.max_frames}, but must be 1 or more.")
    inputs, problems = find_inputs(args.inputs, output)
    refuse_overwriting(inputs, overwrite=args.overwrite)
    model = model_flags.model_from(args)
    stages = Stages(model, model_flags.strategy_from(args), args.confidence)
    painter = Painter(model.card.labels, args.opacity, args.legend, args.mask_values == "dataset")

    images = [item for item in inputs if item.kind == "image"]
    results = segment_images(images, stages, painter, overlays=not args.no_overlay)
    outcomes = list(tqdm(results, total=len(images), unit="image", disable=None, leave=False))
    outcomes += [_video(args, item, stages, painter) for item in inputs if item.kind != "image"]
    problems += filter(None, outcomes)
    print(f"Wrote the results for {outcomes.count(None):,} of {len(inputs):,} inputs to {output}.")
    for problem in problems:
        print(f"error: {problem}", file=sys.stderr)
    return 1 if problems else 0


def _video(
    args: argparse.Namespace, item: "Input", stages: "Stages", painter: "Painter"
) -> str | None:
    """None, or the reason why it failed."""
    from tqdm import tqdm

    with tqdm(desc=Path(item.source).name, unit="frame", disable=None, leave=False) as bar:

        def count(total: int | None) -> None:
            bar.total = args.max_frames or total
            bar.update()

        try:
            with needs_extra("video", f"{item.source}: video"):
                from hyperseg_jax.results.video_files import segment_video
            segment_video(
                item,
                stages,
                painter,
                overlays=not args.no_overlay,
                masks=args.frame_masks or args.no_overlay,
                max_frames=args.max_frames,
                on_frame=count,
            )
        except HyperSegError as error:
            return str(error)
        finally:
            gc.collect()  # The codecs' buffers hang on reference cycles.
    return None
