"""The flags that name a model, and say how images are fed to it."""

import argparse
import re
from typing import TYPE_CHECKING

from hyperseg_jax.cli import process
from hyperseg_jax.errors import HyperSegError

if TYPE_CHECKING:
    from hyperseg_jax.inference.segmenter import Segmenter, Strategy


_NORMALISATIONS = {
    "imagenet": {"mean": (0.485, 0.456, 0.406), "std": (0.229, 0.224, 0.225)},
    "half": {"mean": (0.5, 0.5, 0.5), "std": (0.5, 0.5, 0.5)},
}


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
    group.add_argument("--flip", action="store_true", help="average with the mirror image")
    group.add_argument(
        "--scales", type=factors, default=(1.0,), help="average over scales, such as 0.75,1,1.25"
    )
    group.add_argument(
        "--window", type=size, metavar="HxW", help="slide blended windows over the unscaled image"
    )


def model_from(args: argparse.Namespace) -> "Segmenter":
    """The model that the flags describe."""
    process.start_jax()

    from hyperseg_jax.inference.loading import load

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
