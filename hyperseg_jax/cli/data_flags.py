"""The flags that say where a dataset is and how to read it."""

import argparse
from pathlib import Path
from typing import Any

from hyperseg_jax.data.options import CHOICES, FROM_MASKS, DataOptions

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


def add_data_flags(parser: argparse.ArgumentParser) -> None:
    """Adds `--data`, `--skip-bad`, and a flag to override each guess."""
    group = parser.add_argument_group("data")
    group.add_argument("--data", metavar="DIR", help="a dataset's folder, tfds:NAME, or 'scenes'")
    group.add_argument(
        "--skip-bad",
        action="store_true",
        default=None,
        help="leave out the pairs that have problems instead of stopping",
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
    given = {"path": args.data, "skip_bad": args.skip_bad}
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
