"""Any folder of images and masks: the exports of labelme, CVAT and Roboflow, and people's own."""

import os
import shlex
from pathlib import Path

from hyperseg_jax.data.labels.class_files import is_class_file
from hyperseg_jax.data.labels.named import UNNAMED, name_classes
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers import naming
from hyperseg_jax.data.readers.folder_faults import no_pairs, refuse_other_labels, rivalry
from hyperseg_jax.data.readers.mask_pairs import BlankPair, MaskSetPair
from hyperseg_jax.data.readers.mask_sets import MaskSets, find_mask_sets
from hyperseg_jax.data.readers.own_lists import renumber_by_own_lists
from hyperseg_jax.data.readers.pairing import Matching, match, match_pictures
from hyperseg_jax.data.readers.picture_tree import PictureTree, is_array
from hyperseg_jax.data.readers.source import FilePair, Source
from hyperseg_jax.data.readers.split_lists import settle_splits
from hyperseg_jax.data.readers.tree import Listing, normal
from hyperseg_jax.errors import HyperSegError, summarise

_NEGATIVES = "--missing-masks=background"


def read_folder(root: Path, options: DataOptions, listing: Listing | None = None) -> Source:
    """Pairs the pictures under `root`, and finds their splits and class files."""
    source, listing = Source("folder", str(root), {}), listing or Listing(root)
    source.class_files = [path for path in listing.files() if is_class_file(path)]
    tree, matching = _best_match(listing, options)
    if not matching.is_complete and not options.mask_suffix and (sets := find_mask_sets(matching)):
        matching = _add_sets(source, sets, options)
        used = _used_folders(matching) | _bare_cases(matching)
    else:
        _add_pairs(source, tree, matching, options)
        used = _used_folders(matching)
    if options.missing_masks == "background":
        used |= _add_negatives(source, matching, used)
    _describe(source, matching, tree, used, options)
    _add_strays(source, matching, used)
    settle_splits(source, listing, options)
    renumber_by_own_lists(source, options)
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
    suffix = naming.without_extension("x" + options.mask_suffix)[1:]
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
    for image, masks in found.sets.items():
        layers = tuple((mask.path, codes[name or UNNAMED]) for mask, name in masks)
        pair = MaskSetPair(image.name, image.path, layers, options.mask_frame)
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


def _add_negatives(source: Source, matching: Matching, used: set[str]) -> set[str]:
    """Returns their folders. Copies, and splits with no mask at all, stay left out."""
    stems = {image.stem for image, _ in matching.pairs}
    splits = set(source.splits)
    negatives = [
        image
        for image in matching.lone_images
        if os.path.dirname(image.path) in used
        or (
            image.place.split in splits
            and (image.stem not in stems or naming.is_negative(image.name))
        )
    ]
    for image in negatives:
        source.splits.setdefault(image.place.split, []).append(BlankPair(image.name, image.path))
    matching.lone_images = []
    if negatives:
        source.notes.append(f"{len(negatives):,} images have no mask, and are all background.")
    return {os.path.dirname(image.path) for image in negatives}


def _describe(
    source: Source, matching: Matching, tree: PictureTree, used: set[str], options: DataOptions
) -> None:
    """Notes an example pair, and warns of the folders that have none."""
    image, mask = (os.path.relpath(picture.path, tree.root) for picture in matching.pairs[0])
    source.notes.insert(0, f"Images and masks are paired like '{image}' and '{mask}'.")
    if tree.predictions:
        found = summarise(sorted(map(str, tree.predictions)), 3)
        source.notes.append(f"Results of predict are left out: {found}.")
    stems = {image.stem for image, _ in matching.pairs}
    for folder, names in tree.folders:
        if str(folder) not in used and len(source.warnings) < 20:
            is_expected, why = _why_left_out(folder.relative_to(tree.root), names, stems, options)
            (source.notes if is_expected else source.warnings).append(
                f"The {len(names):,} pictures in {folder} are left out: {why}"
            )


def _why_left_out(
    folder: Path, names: list[str], stems: set[str], options: DataOptions
) -> tuple[bool, str]:
    roles = [naming.parse_folder(part).role for part in folder.parts]
    if "other" in roles:
        return True, "they are not class masks."
    if options.masks if "mask" in roles else options.images:
        return True, f"--{'masks' if 'mask' in roles else 'images'} does not name them."
    is_negative = naming.is_negative(f"{folder.as_posix()}/")
    if not is_negative and any(normal(Path(name).stem) in stems for name in names):
        flag = f"--{'masks' if 'mask' in roles else 'images'}={shlex.quote(folder.as_posix())}"
        return False, f"other pictures of the same names are paired. To use these, give {flag}."
    offer = "" if "mask" in roles else f" If they show only background, use {_NEGATIVES}."
    return False, f"none has a partner.{offer}"


def _add_strays(source: Source, matching: Matching, used: set[str]) -> None:
    faults = (
        (
            matching.lone_images,
            f"has no mask. Add it or, if it shows only background, use {_NEGATIVES}.",
        ),
        (matching.lone_masks, "has no image. Add it, or remove this file."),
    )
    for lone, fault in faults:
        for picture in (picture for picture in lone if os.path.dirname(picture.path) in used):
            source.strays.setdefault(picture.place.split, []).append(f"{picture.path} {fault}")
    for images, masks in matching.rivals:
        source.strays.setdefault(images[0].place.split, []).append(rivalry(images, masks))
