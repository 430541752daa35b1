"""Segment images, folders, videos or a camera."""

import argparse
import dataclasses
import gc
import logging
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from hyperseg_jax import process
from hyperseg_jax.cli import flags
from hyperseg_jax.errors import HyperSegError, counted, needs_extra, suggest, summarise
from hyperseg_jax.terminal import ProgressBar, track

if TYPE_CHECKING:
    from hyperseg_jax.data.labels import LabelSet
    from hyperseg_jax.inference.segmenter import Segmenter
    from hyperseg_jax.results.outputs import Input, SaveOptions

_log = logging.getLogger(__name__)


class _Failure(NamedTuple):
    """Why an input failed, and for a video, how many of its frames were done by then."""

    reason: str
    frames: int = 0

    def describe(self, totals: list[str]) -> str:
        if not (self.frames and totals):
            return self.reason
        part = f"the first {counted(self.frames, 'frame')} of this video"
        return f"{self.reason} {' and '.join(totals)} cover{'s' * (len(totals) == 1)} {part}."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="a file, a folder, or camera:0")
    flags.add_model_flags(parser)
    parser.add_argument(
        "--output", required=True, metavar="DIR", type=Path, help="the folder for the results"
    )
    flags.add_inference_flags(parser)
    parser.add_argument(
        "--bands", metavar="R,G,B", help="three bands or one, from 1 (default: the model's)"
    )
    parser.add_argument(
        "--value-range", metavar="LOW,HIGH", help="black and white in images of over 8 bits"
    )
    add_save_flags(parser)


def run(args: argparse.Namespace) -> int:
    """Exits with 1 if any input failed."""
    with process.starting_up():
        from hyperseg_jax.inference.pipeline import check_batch_size
        from hyperseg_jax.inference.stages import Stages
        from hyperseg_jax.results.image_files import segment_images
        from hyperseg_jax.results.outputs import FILES, find_inputs, refuse_overwriting
        from hyperseg_jax.results.painter import Painter
        from hyperseg_jax.results.writer import collect_totals

    output, wanted = args.output, save_options_from(args)
    if output.is_file():
        raise HyperSegError(f"--output: {output} is a file. Give a folder.")
    check_batch_size(args.batch_size)
    left_out: list[Path] = []
    inputs, problems = find_inputs(args.inputs, output, wanted, left_out)
    refuse_overwriting(inputs, overwrite=args.overwrite, wanted=wanted, output=output)
    model = _model(args)
    labels = model.card.labels
    if "cutout" in wanted:
        wanted = dataclasses.replace(wanted, keep=kept_classes(args.keep, labels))
    stages = Stages(model, flags.strategy_from(args), "confidence" in wanted, args.batch_size)
    painter = Painter(labels, args.opacity, args.legend, args.mask_values == "dataset")

    images = [item for item in inputs if item.kind == "image"]
    failures: list[_Failure] = []
    try:
        with collect_totals(output, inputs, labels, wanted) as collect:
            work: Any = {"stages": stages, "painter": painter, "wanted": wanted, "collect": collect}
            results = segment_images(images, **work)
            for reason in track(results, "Segmenting", len(images)):
                failures += [_Failure(reason)] if reason else []
            for item in (item for item in inputs if item.kind != "image"):
                failures += filter(None, [_video(args, item, work)])
    except HyperSegError as error:  # A file for all inputs has failed, and so has each of them.
        problems += dict.fromkeys([*(failure.reason for failure in failures), str(error)])
    else:
        totals = [name for kind, name in FILES.items() if kind in wanted]
        problems += (failure.describe(totals) for failure in failures)
        done = len(inputs) - len(failures)
        print(f"Wrote the results for {done:,} of {len(inputs):,} inputs to {output}.")
    if left_out:
        print(_describe_left_out(left_out))
    for problem in problems:
        print(f"error: {problem}", file=sys.stderr)
    return 1 if problems else 0


def _model(args: argparse.Namespace) -> "Segmenter":
    model = flags.model_from(args)
    if args.bands or args.value_range:
        bands = model.card.preprocessing.bands.overridden(args.bands or "", args.value_range or "")
        model = model.with_preprocessing(bands=bands)
    return model.with_labels(model.card.labels.renamed(args.rename)) if args.rename else model


def _describe_left_out(files: list[Path]) -> str:
    kinds: dict[str, list[Path]] = {}
    for path in files:
        kinds.setdefault(path.suffix.lower() or "other", []).append(path)
    parts = [
        f"{len(own):,} {kind} files" if own[1:] else str(own[0]) for kind, own in kinds.items()
    ]
    return f"Left out, as neither images nor videos: {summarise(parts, 10)}."


def _video(args: argparse.Namespace, item: "Input", work: dict[str, Any]) -> _Failure | None:
    overlays = "overlay" in work["wanted"]
    # By default a video gets its overlay alone.
    masks = args.frame_masks or ("mask" in work["wanted"] and bool(args.save or not overlays))
    with ProgressBar(Path(item.source).name, unit="frames") as bar:

        def count(total: int | None) -> None:
            bar.total = args.max_frames or total
            bar.advance()

        try:
            with needs_extra("video", f"{item.source}: video"):
                from hyperseg_jax.results.video_files import segment_video
            segment_video(
                item,
                overlays=overlays,
                masks=masks,
                max_frames=args.max_frames,
                on_frame=count,
                **work,
            )
        except HyperSegError as error:
            return _Failure(str(error), bar.done)
        finally:
            gc.collect()  # The codecs' buffers hang on reference cycles.
    return None


def add_save_flags(parser: argparse.ArgumentParser) -> None:
    """Adds `--save`, and the flags that shape each kind of result."""
    group = parser.add_argument_group("what is written")
    group.add_argument(
        "--save",
        metavar="KINDS",
        help="any of mask, overlay, confidence, probabilities, polygons, coco, cutout and table, "
        "with commas between them (default: mask,overlay)",
    )
    group.add_argument(
        "--tolerance",
        type=float,
        default=1.0,
        metavar="PIXELS",
        help="how far simplifying may move a polygon's edge (default: 1)",
    )
    group.add_argument(
        "--keep", metavar="CLASSES", help="what a cutout shows (default: all but the background)"
    )
    group.add_argument("--rename", metavar="OLD=NEW,...", help="other names for classes")
    group.add_argument(
        "--opacity", type=float, default=0.5, help="of the overlay's colours, 0 to 1"
    )
    group.add_argument("--legend", action="store_true", help="name the classes in the overlay")
    group.add_argument("--no-overlay", action="store_true", help="write no overlay")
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
        "--overwrite", action="store_true", help="replace labels that predict did not write"
    )
    group.add_argument("--max-frames", type=int, metavar="N", help="stop a video after N frames")


def save_options_from(args: argparse.Namespace) -> "SaveOptions":
    """The results that the flags ask for, but for the classes of a cutout."""
    from hyperseg_jax.results.outputs import SaveOptions

    if args.max_frames is not None and args.max_frames < 1:
        raise HyperSegError(f"--max-frames is {args.max_frames}, but must be 1 or more.")
    kinds = set(SaveOptions().kinds if args.save is None else args.save.replace(",", " ").split())
    if args.confidence:
        kinds.add("confidence")
    if args.no_overlay:
        kinds.discard("overlay")
    if not kinds:
        raise HyperSegError("--save leaves nothing to write. Name a kind, such as --save=mask.")
    if args.keep and "cutout" not in kinds:
        raise HyperSegError("--keep chooses the classes of a cutout. Add cutout to --save.")
    return SaveOptions(frozenset(kinds), args.tolerance)


def kept_classes(text: str | None, labels: "LabelSet") -> tuple[int, ...]:
    """The classes that `--keep` names or numbers."""
    from hyperseg_jax.results.regions import background_class

    indices = {str(i): i for i in range(len(labels.names))}
    indices |= {name: i for i, name in enumerate(labels.names)}
    if not text:
        if (background := background_class(labels)) is None:
            _log.info(
                "No class is called background, so cutouts hide %s. See --keep.", labels.names[0]
            )
        return tuple(i for i in range(len(labels.names)) if i != (background or 0))
    words = [text] if text in indices else [word.strip() for word in text.split(",")]
    for word in words:
        if word not in indices:
            raise HyperSegError(
                f"--keep: there is no class '{word}'. {suggest(word, labels.names)}"
            )
    return tuple(indices[word] for word in words)
