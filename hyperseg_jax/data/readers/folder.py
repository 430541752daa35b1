"""Any folder of images and masks: the exports of labelme, CVAT and Roboflow, and people's own."""

import os
import shlex
from pathlib import Path

from hyperseg_jax.data.labels.class_files import descriptions_among, is_class_file
from hyperseg_jax.data.labels.decoder import listed_words
from hyperseg_jax.data.labels.named_classes import BACKGROUND, UNNAMED, name_classes, uncovered_code
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers.folder_faults import (
    add_strays,
    describe,
    no_pairs,
    orphaned_labels,
    refuse_other_labels,
)
from hyperseg_jax.data.readers.image_pairs import (
    Matching,
    PictureTree,
    is_array,
    match,
    match_pictures,
)
from hyperseg_jax.data.readers.mask_pairs import BlankPair, MaskSetPair, renumber_by_own_lists
from hyperseg_jax.data.readers.mask_sets import MaskSets, find_mask_sets
from hyperseg_jax.data.readers.source import FilePair, Source
from hyperseg_jax.data.readers.splits import settle_splits
from hyperseg_jax.data.readers.tree import Listing, is_negative, without_extension
from hyperseg_jax.errors import HyperSegError, counted, summarise


def read_folder(root: Path, options: DataOptions, listing: Listing | None = None) -> Source:
    """Pairs the pictures under `root`, and finds their splits and class files."""
    source, listing = Source("folder", str(root), {}), listing or Listing(root)
    source.class_files = [path for path in listing.files() if is_class_file(path)]
    tree, matching = _best_match(listing, options)
    if sets := _mask_sets(source, matching, options):
        matching = _add_sets(source, sets, options)
        used = _used_folders(matching) | _bare_cases(matching)
    else:
        _add_pairs(source, tree, matching, options)
        used = _used_folders(matching)
    if options.missing_masks == "background":
        used |= _add_negatives(source, matching, used, options)
    describe(source, matching, tree, used, options)
    add_strays(source, matching, used)
    settle_splits(source, listing, options)
    renumber_by_own_lists(source, options)
    if not (source.class_files or source.labels or options.is_first_reading):
        source.class_files = descriptions_among(listing.files())
    return source


def _best_match(listing: Listing, options: DataOptions) -> tuple[PictureTree, Matching]:
    """Arrays count only if they pair more: labelme exports each mask as PNG and as .npy."""
    has_arrays = any(is_array(path.name) for path in listing.files())
    tried, errors = [], []
    for with_arrays in (False, True)[: 1 + has_arrays]:
        tree = PictureTree(listing, with_arrays)
        try:
            tried.append((tree, _match(tree, options)))
        except HyperSegError as error:
            errors.append(error)
    if not tried:
        raise errors[-1]
    return max(
        tried, key=lambda found: (found[1].score, bool(found[1].lone_masks) > bool(found[1].pairs))
    )


def _match(tree: PictureTree, options: DataOptions) -> Matching:
    suffix = without_extension("x" + options.mask_suffix)[1:]
    usual = [picture for picture in tree.pictures() if picture.place.role != "other"]
    if not (options.images or options.masks):
        return match_pictures(usual, suffix)
    images = tree.chosen(options.images, "--images", "image") if options.images else []
    masks = tree.chosen(options.masks, "--masks", "mask") if options.masks else []
    image_paths, mask_paths = ({picture.path for picture in group} for group in (images, masks))
    if image_paths == mask_paths:
        return match_pictures(images, suffix)
    # One of the folders may lie inside the other.
    if image_paths < mask_paths:
        masks = [picture for picture in masks if picture.path not in image_paths]
    else:
        images = [picture for picture in images if picture.path not in mask_paths]
    taken = image_paths | mask_paths
    rest = [picture for picture in usual if picture.path not in taken]
    if not options.masks:
        return match_pictures(images + rest, suffix)
    return match(images or [p for p in rest if p.place.role != "mask"], masks, suffix)


def _mask_sets(source: Source, matching: Matching, options: DataOptions) -> MaskSets | None:
    """Where each image has one mask, the masks' folders are classes only if `--classes` says so."""
    if options.mask_suffix:
        return None
    if not matching.is_complete and (sets := find_mask_sets(matching)):
        return sets
    images, masks = (
        {os.path.dirname(pair[side].path) for pair in matching.pairs} for side in (0, 1)
    )
    if len(masks) <= len(images) or not (sets := find_mask_sets(matching, is_wanted=True)):
        return None
    names = sorted({name for masks in sets.sets.values() for _, name in masks})
    if set(names) <= set(listed_words(options.classes)):
        return sets
    if len(names) > 1:
        flag = f"--classes={shlex.quote(','.join([BACKGROUND, *names]))}"
        source.warnings.append(
            f"The masks' folders are read alike. If each is a class, use {flag}."
        )
    return None


def _add_pairs(source: Source, tree: PictureTree, matching: Matching, options: DataOptions) -> None:
    if not matching.pairs:
        raise no_pairs(tree, matching)
    if not options.masks:
        refuse_other_labels(matching)
    for image, mask in matching.pairs:
        pair = FilePair(image.name, image.path, mask.path, options.mask_frame)
        source.splits.setdefault(image.place.split or mask.place.split, []).append(pair)


def _add_sets(source: Source, found: MaskSets, options: DataOptions) -> Matching:
    names = sorted({name or UNNAMED for masks in found.sets.values() for _, name in masks})
    codes = name_classes(source, options, dict.fromkeys(names), names)
    rest = uncovered_code(codes, options)
    for image, masks in found.sets.items():
        layers = tuple((mask.path, codes[name or UNNAMED]) for mask, name in masks)
        pair = MaskSetPair(image.name, image.path, layers, options.mask_frame, rest=rest)
        source.splits.setdefault(image.place.split or masks[0][0].place.split, []).append(pair)
        found.rest.pairs += [(image, mask) for mask, _ in masks]
    kind = "one object" if len(names) == 1 else f"one class: {summarise(names)}"
    source.notes.append(
        f"An image's mask files are merged, and each shows {kind}. Where two overlap, the smaller "
        "one wins."
    )
    return found.rest


def _used_folders(matching: Matching) -> set[str]:
    groups = (*matching.pairs, *(images + masks for images, masks in matching.rivals))
    return {os.path.dirname(picture.path) for group in groups for picture in group}


def _bare_cases(matching: Matching) -> set[str]:
    """Where each image has a folder of its own, those of the images that have no mask."""
    paired = [Path(image.path).parent for image, _ in matching.pairs]
    kinds = {(folder.parent.parent, folder.name) for folder in paired}
    folders = (Path(image.path).parent for image in matching.lone_images)
    return {str(folder) for folder in folders if (folder.parent.parent, folder.name) in kinds}


def _add_negatives(
    source: Source, matching: Matching, used: set[str], options: DataOptions
) -> set[str]:
    """Returns their folders. Copies, and splits with no mask at all, stay left out."""
    stems = {image.stem for image, _ in matching.pairs}
    splits = set(source.splits)
    negatives = [
        image
        for image in matching.lone_images
        if os.path.dirname(image.path) in used
        or (image.place.split in splits and (image.stem not in stems or is_negative(image.name)))
    ]
    lost = {m.place.split: m.path for m in matching.lone_masks if os.path.dirname(m.path) in used}
    for split, mask in () if options.is_first_reading else lost.items():
        if doubtful := [image.path for image in negatives if image.place.split == split]:
            source.strays.setdefault(split, []).append(orphaned_labels(doubtful, mask))
            negatives = [image for image in negatives if image.place.split != split]
    for image in negatives:
        source.splits.setdefault(image.place.split, []).append(BlankPair(image.name, image.path))
    matching.lone_images = []
    if negatives:
        source.notes.append(
            f"Took {counted(len(negatives), 'image')} with no mask as all background."
        )
    return {os.path.dirname(image.path) for image in negatives}
