"""Segment images, folders, videos, a camera, or a dataset's split."""

import argparse
import dataclasses
import gc
import logging
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from hyperseg_jax import process
from hyperseg_jax.cli import flags
from hyperseg_jax.data.options import CHOICES, DataOptions
from hyperseg_jax.errors import HyperSegError, counted, needs_extra, suggest, summarise
from hyperseg_jax.terminal import ProgressBar, track

if TYPE_CHECKING:
    from hyperseg_jax.data.labels import LabelSet
    from hyperseg_jax.inference.segmenter import Segmenter
    from hyperseg_jax.results.outputs import Input, SaveOptions

_log = logging.getLogger(__name__)
_LIST_SUFFIXES = (".txt", ".csv", ".tsv", ".lst")
# The data flags that decide a split's pictures: the field of DataOptions, placeholder and help.
_DATA_FLAGS = (
    ("layout", None, "the reader to use (default: by what the folder holds)"),
    ("images", "FOLDER", "the images' folder inside the dataset; wildcards are allowed"),
    ("masks", "FOLDER", "the masks' folder, or the annotation files; wildcards are allowed"),
    ("mask_suffix", "TEXT", "what a mask's name adds to its image's, such as _mask"),
    ("split_lists", "FOLDER", "the folder of lists such as test.txt, or 'none'"),
    ("val_fraction", "SHARE", "how much training held out, if there is no 'val'"),
)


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
    parser.add_argument(
        "inputs",
        nargs="*",
        metavar="INPUT",
        help="a file, a folder, camera:0, or a .txt list of files",
    )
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
    _add_clean_up_flags(parser)
    _add_split_flags(parser)
    add_save_flags(parser)


def _add_clean_up_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("cleaning up the masks")
    group.add_argument(
        "--smooth", action="store_true", help="steady the masks of videos and cameras over time"
    )
    group.add_argument(
        "--min-area",
        type=int,
        default=0,
        metavar="PIXELS",
        help="fill smaller regions from those around them",
    )
    group.add_argument(
        "--min-confidence",
        type=float,
        default=0.0,
        metavar="P",
        help="drop the regions whose mean confidence is lower, from 0 to 1",
    )


def _add_split_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("a dataset's split, with or without labels")
    group.add_argument("--split", metavar="NAME", help="such as val or test")
    group.add_argument("--data", metavar="DIR", help="the dataset (default: the run's own)")
    for field, metavar, text in _DATA_FLAGS:
        group.add_argument(
            "--" + field.replace("_", "-"),
            type=float if field == "val_fraction" else str,
            choices=CHOICES.get(field),
            metavar=metavar,
            help=text,
        )


def run(args: argparse.Namespace) -> int:
    """Exits with 1 if any input failed."""
    with process.starting_up():
        from hyperseg_jax.inference.pipeline import Pipeline, check_batch_size
        from hyperseg_jax.inference.regions import RegionFilter
        from hyperseg_jax.results.image_files import segment_images
        from hyperseg_jax.results.outputs import FILES, refuse_overwriting
        from hyperseg_jax.results.painter import Painter
        from hyperseg_jax.results.writer import collect_totals

    output, regions = args.output, RegionFilter(args.min_area, args.min_confidence)
    wanted = dataclasses.replace(save_options_from(args), regions=regions)
    if output.is_file():
        raise HyperSegError(f"--output: {output} is a file. Give a folder.")
    check_batch_size(args.batch_size)
    left_out: list[Path] = []
    options = _data_options(args)
    model = _model(args) if options else None  # Its classes may decide how a dataset is read.
    inputs, problems = _inputs(args, wanted, left_out, options, model)
    images = [item for item in inputs if item.kind == "image"]
    if args.smooth and images:
        _remark_on_smoothing(len(images), are_all=len(images) == len(inputs))
    refuse_overwriting(inputs, overwrite=args.overwrite, wanted=wanted, output=output)
    model = model or _model(args)
    labels = model.card.labels
    if "cutout" in wanted:
        wanted = dataclasses.replace(wanted, keep=kept_classes(args.keep, labels))
    stages = Pipeline(model, flags.strategy_from(args), wanted.needs_confidence, args.batch_size)
    painter = Painter(labels, args.opacity, args.legend, args.mask_values == "dataset")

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


def _remark_on_smoothing(pictures: int, *, are_all: bool) -> None:
    if are_all:
        raise HyperSegError(
            "--smooth is for videos and cameras, but every input is a picture. Leave it out. If "
            "they are a video's frames, give the video, or use model.stream() in Python."
        )
    _log.info("--smooth applies to the videos, and not to the %s.", counted(pictures, "picture"))


def _data_options(args: argparse.Namespace) -> DataOptions | None:
    """None unless a split is asked for."""
    given = {field: getattr(args, field) for field in ("data", *(flag[0] for flag in _DATA_FLAGS))}
    if not args.split:
        for field in (field for field, value in given.items() if value is not None):
            raise HyperSegError(
                f"--{field.replace('_', '-')} needs --split=NAME, such as val or test. To segment "
                "every picture in a folder, give the folder as an INPUT."
            )
        if not args.inputs:
            raise HyperSegError("predict needs an INPUT, such as a file or a folder, or --split.")
        return None
    unset = dict.fromkeys(field.name for field in dataclasses.fields(DataOptions))
    options = flags.options_for_model(argparse.Namespace(model=args.model, **unset | given))
    if not options.path:
        raise HyperSegError(
            "--split needs --data=DIR. Only a run's work directory knows its own dataset."
        )
    return options


def _inputs(
    args: argparse.Namespace,
    wanted: "SaveOptions",
    left_out: list[Path],
    options: DataOptions | None,
    model: "Segmenter | None",
) -> tuple[list["Input"], list[str]]:
    """`find_inputs`, with the pictures of the lists and of the split."""
    from hyperseg_jax.results.outputs import find_inputs

    faults: list[str] = []
    lists = [n for n in args.inputs if n.lower().endswith(_LIST_SUFFIXES) and not Path(n).is_dir()]
    listed: list[Path] = []
    if lists or options:  # The dataset readers take a while to import.
        from hyperseg_jax.data.picture_lists import listed_pictures, split_pictures

        listed += [file for name in lists for file in listed_pictures(Path(name), faults)]
        if options and model:
            labels, bands = model.card.labels, model.card.preprocessing.bands
            listed += split_pictures(options, args.split, labels, bands, faults)
    names = [name for name in args.inputs if name not in lists]
    inputs, problems = find_inputs(names, args.output, wanted, left_out, listed)
    return inputs, faults + problems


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
                smooth=args.smooth,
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
    from hyperseg_jax.inference.regions import background_class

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
