"""Segment images, folders, videos or a camera."""

import argparse
import dataclasses
import gc
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from hyperseg_jax.cli import model_flags, process, save_flags
from hyperseg_jax.errors import HyperSegError, counted, needs_extra, summarise

if TYPE_CHECKING:
    from hyperseg_jax.inference.segmenter import Segmenter
    from hyperseg_jax.results.inputs import Input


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
    model_flags.add_model_flags(parser)
    parser.add_argument(
        "--output", required=True, metavar="DIR", type=Path, help="the folder for the results"
    )
    model_flags.add_inference_flags(parser)
    parser.add_argument(
        "--bands", metavar="R,G,B", help="three bands or one, from 1 (default: the model's)"
    )
    parser.add_argument(
        "--value-range", metavar="LOW,HIGH", help="black and white in images of over 8 bits"
    )
    save_flags.add_save_flags(parser)


def run(args: argparse.Namespace) -> int:
    """Exits with 1 if any input failed."""
    with process.starting_up():
        from tqdm import tqdm

        from hyperseg_jax.inference.batching import check_batch_size
        from hyperseg_jax.inference.stages import Stages
        from hyperseg_jax.results.image_files import segment_images
        from hyperseg_jax.results.inputs import find_inputs
        from hyperseg_jax.results.overwriting import refuse_overwriting
        from hyperseg_jax.results.painting import Painter
        from hyperseg_jax.results.totals import collect_totals
        from hyperseg_jax.results.wanted import FILES

    output, wanted = args.output, save_flags.wanted_from(args)
    if output.is_file():
        raise HyperSegError(f"--output: {output} is a file. Give a folder.")
    check_batch_size(args.batch_size)
    left_out: list[Path] = []
    inputs, problems = find_inputs(args.inputs, output, wanted, left_out)
    refuse_overwriting(inputs, overwrite=args.overwrite, wanted=wanted, output=output)
    model = _model(args)
    labels = model.card.labels
    if "cutout" in wanted:
        wanted = dataclasses.replace(wanted, keep=save_flags.kept_classes(args.keep, labels))
    stages = Stages(model, model_flags.strategy_from(args), "confidence" in wanted, args.batch_size)
    painter = Painter(labels, args.opacity, args.legend, args.mask_values == "dataset")

    images = [item for item in inputs if item.kind == "image"]
    failures: list[_Failure] = []
    try:
        with collect_totals(output, inputs, labels, wanted) as collect:
            work: Any = {"stages": stages, "painter": painter, "wanted": wanted, "collect": collect}
            results = segment_images(images, **work)
            for reason in tqdm(results, total=len(images), unit="image", disable=None, leave=False):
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
    model = model_flags.model_from(args)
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
    from tqdm import tqdm

    overlays = "overlay" in work["wanted"]
    # By default a video gets its overlay alone.
    masks = args.frame_masks or ("mask" in work["wanted"] and bool(args.save or not overlays))
    frames = 0
    with tqdm(desc=Path(item.source).name, unit="frame", disable=None, leave=False) as bar:

        def count(total: int | None) -> None:
            nonlocal frames
            frames += 1
            bar.total = args.max_frames or total
            bar.update()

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
            return _Failure(str(error), frames)
        finally:
            gc.collect()  # The codecs' buffers hang on reference cycles.
    return None
