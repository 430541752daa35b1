"""The flags that say what `predict` writes."""

import argparse
import logging
from typing import TYPE_CHECKING

from hyperseg_jax.errors import HyperSegError, suggest

if TYPE_CHECKING:
    from hyperseg_jax.data.labels import LabelSet
    from hyperseg_jax.results.wanted import Wanted

_log = logging.getLogger(__name__)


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


def wanted_from(args: argparse.Namespace) -> "Wanted":
    """The results that the flags ask for, but for the classes of a cutout."""
    from hyperseg_jax.results.wanted import Wanted

    if args.max_frames is not None and args.max_frames < 1:
        raise HyperSegError(f"--max-frames is {args.max_frames}, but must be 1 or more.")
    kinds = set(Wanted().kinds if args.save is None else args.save.replace(",", " ").split())
    if args.confidence:
        kinds.add("confidence")
    if args.no_overlay:
        kinds.discard("overlay")
    if not kinds:
        raise HyperSegError("--save leaves nothing to write. Name a kind, such as --save=mask.")
    if args.keep and "cutout" not in kinds:
        raise HyperSegError("--keep chooses the classes of a cutout. Add cutout to --save.")
    return Wanted(frozenset(kinds), args.tolerance)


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
