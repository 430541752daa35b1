"""Choose the pictures that are most worth labelling, from folders and videos."""

import argparse

from hyperseg_jax.cli.flags import add_data_flags, data_overrides
from hyperseg_jax.errors import counted


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help="folders, videos or pictures")
    parser.add_argument("--count", type=int, required=True, metavar="N", help="how many to choose")
    parser.add_argument(
        "--output",
        metavar="DIR",
        required=True,
        help="a new folder for the pictures, a contact sheet and a list",
    )
    parser.add_argument(
        "--candidates",
        type=int,
        metavar="N",
        help="how many frames to compare, evenly spread (default: 500, or 4 times --count)",
    )
    parser.add_argument(
        "--encoder",
        metavar="hf:OWNER/NAME|DIR",
        help="the DINOv2 that describes them (default: hf:facebook/dinov2-small)",
    )
    add_data_flags(parser)
    parser.epilog = "With --data, the pictures are those that add most to that dataset."


def run(args: argparse.Namespace) -> int:
    """Chooses, writes, and says what to do next."""
    from hyperseg_jax.training.active_learning import select_pictures
    from hyperseg_jax.training.active_learning.output import LISTING, SHEET

    options = data_overrides(args) | ({"encoder": args.encoder} if args.encoder else {})
    data = options.pop("path", None)
    pictures = select_pictures(
        args.inputs, args.count, args.output, data=data, candidates=args.candidates, **options
    )
    print(f"Wrote {counted(len(pictures), 'picture')} to {pictures[0].path.parent}.")
    print(f"Beside that folder, {SHEET} shows them and {LISTING} lists them, most useful first.")
    return 0
