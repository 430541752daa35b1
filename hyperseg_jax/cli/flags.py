"""The flags that several commands share: the config, imports, the data, the model, and paths."""

import argparse
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hyperseg_jax import process
from hyperseg_jax.config import FlagText
from hyperseg_jax.data.options import CHOICES, FROM_MASKS, DataOptions
from hyperseg_jax.errors import HyperSegError

if TYPE_CHECKING:
    from ml_collections import ConfigDict

    from hyperseg_jax.inference.segmenter import Segmenter, Strategy

_OVERRIDE = re.compile(r"--(no)?config\.([^=]*)(?:=(.*))?", re.DOTALL)
# The field of DataOptions, its placeholder and its help. The flag is the field with dashes.
_FLAGS = (
    ("layout", None, "the reader to use (default: by what the folder holds)"),
    ("train_split", "NAME", "the split to train on; 'train+val' joins two"),
    ("val_split", "NAME", "the split to validate on"),
    ("val_fraction", "SHARE", "how much to hold out when there is no 'val' (default: 0.15)"),
    ("images", "FOLDER", "the images' folder inside the dataset; wildcards are allowed"),
    ("masks", "FOLDER", "the masks' folder, or the annotation files; wildcards are allowed"),
    ("mask_suffix", "TEXT", "what a mask's name adds to its image's, such as _mask"),
    ("split_lists", "FOLDER", "the folder of train.txt and val.txt, or 'none'"),
    ("classes", "FILE", f"a class file, names with commas between them, or '{FROM_MASKS}'"),
    (
        "ignore",
        "LIST",
        "values, #rrggbb colours or classes to ignore besides 255; 'none' keeps 255",
    ),
    (
        "mask_encoding",
        None,
        "whether the masks' integers or their colours are the classes, or number objects of one",
    ),
    (
        "mask_frame",
        None,
        "whether labels fit the upright image or, despite EXIF, its stored pixels; 'swapped' and "
        "'stretched' are upright shapes under the stored size; 'map' goes by the georeference",
    ),
    ("white_is_zero", None, "whether masks with this tag mean what they store or what is shown"),
    ("soft_masks", None, "what to do with JPEG or anti-aliased masks (default: refuse)"),
    ("missing_masks", None, "what an image with no mask means (default: refuse)"),
    ("empty_masks", None, "'skip' leaves out the pictures in which nothing is labelled"),
    ("rename", "OLD=NEW,...", "new names for classes; those of one name are merged"),
    ("boxes", None, "'fill' takes bounding boxes in annotations for areas of their class"),
    ("holes", None, "what a polygon inside another of its object does (default: by COCO's area)"),
    ("embedded", None, "what to do with the picture in a labelme file (default: use it if alike)"),
    ("class_attribute", "NAME", "the attribute of VIA's regions that holds their class"),
    ("bands", "R,G,B", "three bands of the images, or one, counted from 1, such as 4,3,2"),
    ("value_range", "LOW,HIGH", "black and white in images of over 8 bits (default: measured)"),
    ("sbd_path", "FOLDER", "where SBD is, if not beside VOCdevkit"),
    ("tfds_dir", "FOLDER", "where tfds:NAME is (default: $TFDS_DATA_DIR or ~/tensorflow_datasets)"),
    ("image_key", "KEY", "the TFDS feature that holds the image"),
    ("mask_key", "KEY", "the TFDS feature that holds the mask"),
    ("reading_version", "N", "1 reads files by the rules that earlier runs began with"),
)
_TYPES = {"val_fraction": float, "reading_version": int}
_NORMALISATIONS = {
    "imagenet": {"mean": (0.485, 0.456, 0.406), "std": (0.229, 0.224, 0.225)},
    "half": {"mean": (0.5, 0.5, 0.5), "std": (0.5, 0.5, 0.5)},
}
# An argument is a path if its type is `Path`, or if its placeholder has one of these words.
_PLACEHOLDERS = {"DIR", "FILE", "FOLDER", "INPUT", "M", "PATH"}
_INSIDE_THE_DATASET = {"images", "masks", "split_lists"}  # The readers see to these patterns.
_WRITTEN = {"html", "json", "output", "sheet", "suspects"}


def add_config_flag(parser: argparse.ArgumentParser, *, required: bool) -> None:
    """Adds `--config`."""
    parser.add_argument(
        "--config",
        required=required,
        metavar="FILE|PRESET",
        help="a config file, or a preset: custom (for your own data), demo, camvid_fast, "
        "camvid_cpu, voc, cityscapes_m, cityscapes_s, camvid_s or camvid_l. FILE:TEXT calls "
        "get_config(TEXT). Set any key with --config.KEY=VALUE, as in "
        "--config.train.steps=2000",
    )


def split_overrides(argv: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Separates the overrides, whose names argparse cannot know, from the other arguments.

    They are ordered by each key's last flag, as in `ml_collections.config_flags`.
    """
    others, words = [], list(argv)
    overrides: dict[str, str] = {}
    while words and words[0] != "--":
        if not (match := _OVERRIDE.fullmatch(word := words.pop(0))):
            others.append(word)
            continue
        is_negated, key, text = match.groups()
        if is_negated and text is not None:
            raise HyperSegError(f"--noconfig.{key} takes no value. Write --config.{key}={text}.")
        if text is None and not is_negated and words and not words[0].startswith("--"):
            text = words.pop(0)
        value = FlagText(str(not is_negated) if text is None else text)
        value.is_bare = text is None
        if isinstance(previous := overrides.pop(key, None), FlagText):
            value.earlier = (*previous.earlier, previous)
        overrides[key] = value
    return others + words, overrides


def config_from(args: argparse.Namespace, more: Mapping[str, Any] | None = None) -> "ConfigDict":
    """The config that the command line describes, with `more` keys set."""
    from hyperseg_jax.config.loader import load_config

    return load_config(args.config or {}, {**args.overrides, **(more or {})})


def add_import_flag(parser: argparse.ArgumentParser) -> None:
    """Adds `--import`."""
    parser.add_argument(
        "--import",
        dest="imports",
        action="append",
        metavar="FILE|MODULE",
        help="run this Python code first, so that it can register backbones; may be repeated",
    )


def run_imports(args: argparse.Namespace) -> None:
    """Imports what `--import` names, each once, however often this is called."""
    if targets := getattr(args, "imports", None):
        from hyperseg_jax.config.user_code import import_code

        for target in targets:
            import_code(target)


def add_data_flags(parser: argparse.ArgumentParser) -> None:
    """Adds `--data`, `--skip-bad`, `--sparse`, and a flag to override each guess."""
    group = parser.add_argument_group("data")
    group.add_argument("--data", metavar="DIR", help="a dataset's folder, tfds:NAME, or 'scenes'")
    group.add_argument(
        "--skip-bad",
        action="store_true",
        default=None,
        help="leave out the pairs that have problems instead of stopping",
    )
    group.add_argument(
        "--sparse",
        action=argparse.BooleanOptionalAction,
        help="the labels are clicks, lines or strokes: pixels that they do not cover are "
        "unlabelled, and not background",
    )
    for field, metavar, text in _FLAGS:
        group.add_argument(
            "--" + field.replace("_", "-"),
            type=_TYPES.get(field, str),
            choices=CHOICES.get(field),
            metavar=metavar,
            help=text,
        )


def data_overrides(args: argparse.Namespace) -> dict[str, Any]:
    """The fields of `DataOptions` that the flags set."""
    given = {"path": args.data, "skip_bad": args.skip_bad, "sparse": getattr(args, "sparse", None)}
    given |= {field: getattr(args, field) for field, _, _ in _FLAGS}
    return {field: value for field, value in given.items() if value is not None}


def options_for_model(args: argparse.Namespace) -> DataOptions:
    """The flags over what --model's run stored: all of it, or with --data only its hold-out."""
    from hyperseg_jax.formats import workdir

    model = Path(args.model)
    stored = (
        workdir.hold_out_options(model, args.data) if args.data else workdir.data_options(model)
    )
    return DataOptions(**stored | data_overrides(args))


def size(text: str) -> tuple[int, int]:
    """Parses HxW."""
    if not (match := re.fullmatch(r"(\d{1,6})[x×,](\d{1,6})", text.strip().lower())):
        raise argparse.ArgumentTypeError(f"'{text}' is not HEIGHTxWIDTH, such as 512x1024")
    return int(match[1]), int(match[2])


def factors(text: str) -> tuple[float, ...]:
    """Parses numbers with commas between them."""
    return tuple(float(part) for part in text.split(","))


def scale(text: str) -> float | str:
    """Parses a number, or "auto"."""
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is neither a number nor auto") from None


def add_scale_flag(parser: argparse._ActionsContainer) -> None:
    """Adds `--scale`."""
    parser.add_argument(
        "--scale",
        type=scale,
        metavar="X|auto",
        help="run at this multiple of the image's own size; auto: at the training pictures' size",
    )


def add_model_flags(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    """Adds `--model`, and the flags that go with it in every command."""
    parser.add_argument(
        "--model",
        required=required,
        metavar="M",
        help="a work directory, an Orbax export, a .hsg export, a .pth of the authors' release, "
        "or one of voc_l, cityscapes_m, cityscapes_s and camvid_s",
    )
    parser.add_argument(
        "--checkpoint", default="best", help="of a work directory: best (default), last or a step"
    )
    parser.add_argument(
        "--size", type=size, metavar="HxW", help="the network's input size (default: the model's)"
    )
    parser.add_argument(
        "--normalisation",
        choices=_NORMALISATIONS,
        help="for a .pth, which does not store it: ImageNet's mean and std, or 0.5 for both",
    )
    parser.set_defaults(fit=None, scale=None, precision="float32")


def add_precision_flag(parser: argparse.ArgumentParser) -> None:
    """Adds `--precision`."""
    parser.add_argument(
        "--precision",
        choices=("float32", "tf32", "bfloat16", "float16"),
        default="float32",
        help="the others are less exact, and are for GPUs; bfloat16 also for CPUs with AVX512-BF16",
    )


def add_inference_flags(parser: argparse.ArgumentParser) -> None:
    """Adds the flags that `predict` and `eval` share."""
    add_precision_flag(parser)
    parser.add_argument(
        "--batch-size",
        type=int,
        metavar="N",
        help="images per device (default: 1 on a CPU, and up to 16 on a GPU, by their size)",
    )
    group = parser.add_argument_group("how images are fed (default: as the model was trained)")
    group.add_argument(
        "--fit",
        choices=("resize", "pad", "native"),
        help="stretch to --size; shrink and pad to it; or keep the image's own scale",
    )
    add_scale_flag(group)
    group.add_argument(
        "--flip", action="store_true", help="test-time augmentation: average with the mirror image"
    )
    group.add_argument(
        "--scales",
        type=factors,
        default=(1.0,),
        help="likewise over these scales, such as 0.75,1,1.25",
    )
    group.add_argument(
        "--window", type=size, metavar="HxW", help="slide blended windows over the unscaled image"
    )


def model_from(args: argparse.Namespace) -> "Segmenter":
    """The model that the flags describe."""
    process.start_jax()

    from hyperseg_jax.inference.loader import load

    if args.scale is not None and (args.size or args.fit not in (None, "native")):
        raise HyperSegError("--scale sets the input's size by itself. Leave out --size and --fit.")
    if args.size and args.fit == "native":
        raise HyperSegError("--fit=native follows each image's own size. Leave out --size.")
    model = load(args.model, checkpoint=args.checkpoint, precision=args.precision)
    fit = "native" if args.scale is not None else args.fit
    if args.size and not fit and model.card.preprocessing.fit == "native":
        fit = "resize"
    changes = {"size": args.size, "fit": fit, "scale": args.scale}
    changes |= _NORMALISATIONS.get(args.normalisation, {})
    return model.with_preprocessing(**{k: v for k, v in changes.items() if v is not None})


def strategy_from(args: argparse.Namespace) -> "Strategy":
    """The flips, scales and windows that the flags ask for."""
    from hyperseg_jax.inference.segmenter import Strategy

    return Strategy(args.flip, args.scales, args.window)


def refuse_overwriting_model(args: argparse.Namespace, flag: str, output: Path | None) -> None:
    """Refuses an `output` that is the model's file, or one of its run's own."""
    if not (output and args.model and output.exists()):
        return
    from hyperseg_jax.formats import workdir

    model, target = Path(args.model).resolve(), output.resolve()
    own = [model / name for name in (workdir.CHECKPOINTS, workdir.CONFIG, "card", "variables")]
    if target == model or any(target.is_relative_to(path) for path in own):
        raise HyperSegError(f"{flag}: {output} is part of the model itself. Choose another path.")


def settle_paths(args: argparse.Namespace, actions: Iterable[argparse.Action]) -> None:
    """Expands `~`, which a shell leaves alone after `=`, and follows an output that is a link."""
    for action in actions:
        words = set(re.findall("[A-Z]+", str(action.metavar)))
        is_path = action.type is Path or words & _PLACEHOLDERS
        if is_path and action.dest not in _INSIDE_THE_DATASET:
            value = _settled(getattr(args, action.dest), action.dest in _WRITTEN)
            setattr(args, action.dest, value)


def _settled(value: Any, written: bool) -> Any:
    if isinstance(value, list):
        return [_settled(item, written) for item in value]
    if not isinstance(value, str | Path):
        return value
    path = os.path.expanduser(value)
    if written and os.path.islink(path) and (os.path.isfile(path) or not os.path.exists(path)):
        path = os.path.realpath(path)  # An atomic write would replace the link itself.
    return type(value)(path)
