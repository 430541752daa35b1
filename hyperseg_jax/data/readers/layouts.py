"""Chooses the reader for a dataset."""

import os
from pathlib import Path

from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.labels.label_set import CAMVID_RELEASE
from hyperseg_jax.data.options import ANNOTATION_LAYOUTS, DataOptions
from hyperseg_jax.data.readers import paper_datasets
from hyperseg_jax.data.readers.annotations.formats import annotation_files, read_annotations
from hyperseg_jax.data.readers.annotations.yolo import looks_like_labels
from hyperseg_jax.data.readers.folder import read_folder
from hyperseg_jax.data.readers.folder_faults import NoPairsError
from hyperseg_jax.data.readers.mask_pairs import BlankPair
from hyperseg_jax.data.readers.mask_sets import find_mvtec, read_mvtec
from hyperseg_jax.data.readers.nnunet import find_nnunet, read_nnunet
from hyperseg_jax.data.readers.scenes import read_scenes
from hyperseg_jax.data.readers.source import Source
from hyperseg_jax.data.readers.tfds import is_tfds, read_tfds
from hyperseg_jax.data.readers.tree import Listing
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import user_path
from hyperseg_jax.media.discovery import is_our_output

_HOW_TO_GET = {
    "cityscapes": paper_datasets.HOW_TO_GET_CITYSCAPES,
    "camvid": paper_datasets.HOW_TO_GET_CAMVID,
}
_FOLDER_OPTIONS = ("images", "masks", "mask_suffix", "split_lists")
_MOST_SNIFFED = 200


def read_source(options: DataOptions, wanted: LabelSet | None) -> Source:
    """Finds the pairs. `wanted` are a model's classes, which select CamVid's protocol."""
    layout = _layout(options)
    if layout in ("scenes", "tfds", "voc", "cityscapes"):
        _refuse_folder_options(options, layout)
    if layout == "scenes":
        return read_scenes()
    if layout == "tfds":
        return read_tfds(options)
    root = _root(options)
    if layout == "voc":
        return paper_datasets.read_voc(root, options)
    if layout == "cityscapes":
        return paper_datasets.read_cityscapes(root)
    return _read_listed(Listing(root), layout, options, wanted)


def _read_listed(
    listing: Listing, layout: str, options: DataOptions, wanted: LabelSet | None
) -> Source:
    """The layouts that are told apart by their files."""
    if layout == "auto" and not _has_folder_options(options):
        layout = _by_folders(listing, options, wanted)
    if layout in ("nnunet", "mvtec"):
        _refuse_folder_options(options, layout)
        return (read_nnunet if layout == "nnunet" else read_mvtec)(listing, options)
    if layout in ANNOTATION_LAYOUTS:
        if source := read_annotations(listing, options):
            return source
        raise HyperSegError(f"{listing.root} holds no {layout} annotations. Try --layout=auto.")
    try:
        if layout == "auto":
            source = _masks_or_annotations(listing, options)
        else:
            source = read_folder(listing.root, options, listing)
    except HyperSegError as error:
        if layout != "camvid":
            raise
        raise HyperSegError(f"{error} {paper_datasets.HOW_TO_GET_CAMVID}") from None
    if layout == "camvid" or (layout == "auto" and _wants_camvid(source, options, wanted)):
        return paper_datasets.as_camvid(source, wanted)
    return source


def _by_folders(listing: Listing, options: DataOptions, wanted: LabelSet | None) -> str:
    """MVTec's "test" can also be read as a plain folder, with one class for all defects."""
    is_plain = "test" in options.train_split or (wanted is not None and not wanted.named)
    if find_mvtec(listing) and not is_plain:
        return "mvtec"
    return "nnunet" if find_nnunet(listing) else "auto"


def _masks_or_annotations(listing: Listing, options: DataOptions) -> Source:
    """Masks are preferred, unless they are JPEGs, predictions, or most pictures lack one."""
    try:
        source = read_folder(listing.root, options, listing)
    except HyperSegError as error:
        if annotated := read_annotations(listing, options):
            return annotated
        if isinstance(error, NoPairsError):
            raise error.explained(listing.files()) from None
        raise
    if _are_doubtful(source):
        try:
            return read_annotations(listing, options) or source
        except HyperSegError as error:
            source.warnings.append(f"The annotations are not used: {error}")
    elif not options.masks:
        formats = annotation_files(listing.files()[:_MOST_SNIFFED])
        texts = (path for path in listing.files() if path.suffix.lower() == ".txt")
        # A data.yaml may describe the masks.
        source.other_layouts = [
            f for f in formats if f != "yolo" or any(map(looks_like_labels, texts))
        ]
    return source


def _are_doubtful(source: Source) -> bool:
    """Whether the masks are predictions, JPEGs, or pair up with few of the images."""
    pairs = source.pairs()
    masks = [Path(pair.mask_name) for pair in pairs if not isinstance(pair, BlankPair)]
    lone = sum(map(len, source.strays.values())) + len(pairs) - len(masks)
    return (
        len(masks) <= lone
        or masks[0].suffix.lower() in (".jpg", ".jpeg")
        or is_our_output(masks[0])
    )


def _has_folder_options(options: DataOptions) -> bool:
    return any(getattr(options, key) for key in _FOLDER_OPTIONS)


def _layout(options: DataOptions) -> str:
    """Stays "auto" for a plain folder, whose files are yet to be looked at."""
    if options.path == "scenes" and not os.path.isdir("scenes"):
        return "scenes"
    if options.layout == "scenes" and options.path in ("", "scenes"):
        return "scenes"
    if is_tfds(options.path) and options.layout != "folder":
        return "tfds"
    if options.layout not in ("auto", "scenes"):
        return options.layout
    root = _root(options)
    if options.classes or _has_folder_options(options):
        return "auto"
    if paper_datasets.is_cityscapes(root):
        return "cityscapes"
    return "voc" if paper_datasets.is_voc(root) else "auto"


def _root(options: DataOptions) -> Path:
    root = user_path(options.path)
    if options.path and os.path.isdir(root):
        return root
    if not options.path:
        fault = "No dataset is given."
    elif os.path.isfile(root) and root.suffix.lower() in (".json", ".xml", ".yaml", ".yml"):
        raise HyperSegError(
            f"{root} is a file. Pass the folder that holds it and the pictures as --data=DIR, and "
            "it is found. To choose among several annotation files, add --masks=FILE."
        )
    elif os.path.exists(root):
        fault = f"{root} is a file, not a folder; an archive must be unpacked first."
    else:
        fault = f"The dataset folder {root} does not exist."
    fix = _HOW_TO_GET.get(options.layout, "Pass a folder of images and their labels as --data=DIR.")
    raise HyperSegError(
        f"{fault} {paper_datasets.how_to_get_voc(options) if options.layout == 'voc' else fix}"
    )


def _wants_camvid(source: Source, options: DataOptions, wanted: LabelSet | None) -> bool:
    """Not if the user or the model has other classes for these frames."""
    fits = (
        wanted is None
        or set(wanted.names) <= set(CAMVID_RELEASE.names)
        or (wanted.is_numbered and len(wanted.names) in (11, 12))
    )
    return (
        fits
        and not options.classes
        and source.labels is None
        and paper_datasets.is_camvid(source)
        and not paper_datasets.is_relabelled(source)
    )


def _refuse_folder_options(options: DataOptions, layout: str) -> None:
    has_frames = layout in ("tfds", "nnunet", "mvtec")
    for key in _FOLDER_OPTIONS if has_frames else (*_FOLDER_OPTIONS, "mask_frame"):
        if getattr(options, key) != getattr(DataOptions, key):
            raise HyperSegError(
                f"data.{key} has no meaning in the layout '{layout}'. "
                "Drop it, or use --layout=folder."
            )
