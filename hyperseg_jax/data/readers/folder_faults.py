"""The messages for pictures of a folder that are left over or cannot be paired."""

import collections
import os
import re
import shlex
from pathlib import Path

from hyperseg_jax.data.labels.class_files import is_class_file
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers.image_pairs import Matching, PictureFile, PictureTree, bare_stems
from hyperseg_jax.data.readers.source import Source
from hyperseg_jax.data.readers.text_files import syntax_fault
from hyperseg_jax.data.readers.tree import is_negative, normalise_unicode, parse_folder
from hyperseg_jax.errors import HyperSegError, counted, summarise
from hyperseg_jax.media.picture_files import file_bytes

_NEGATIVES = "--missing-masks=background"
_COPIES = re.compile("colou?r|rgb|vis|old|backup|npy|png|edge|boundar", re.IGNORECASE)
_NOT_READ = (".dcm", ".nii", ".nii.gz", ".nrrd", ".mha", ".exr", ".h5", ".svs", ".czi", ".jxl")


def ambiguous_pairing(images: list[PictureFile], masks: list[PictureFile]) -> str:
    """The problem of files that compete for one partner."""
    rivals, kind = (masks, "masks") if len(masks) > 1 else (images, "images")
    partner = (images if len(masks) > 1 else masks)[0].path
    folders = [picture.name.rpartition("/")[0] or "." for picture in rivals]
    offers = " or ".join(f"--{kind}={shlex.quote(folder)}" for folder in folders[:3])
    fix = f"Choose a folder: {offers}." if len(set(folders)) > 1 else "Keep one of them."
    return f"{partner} fits several {kind}: {summarise([p.path for p in rivals])}. {fix}"


def refuse_other_labels(matching: Matching) -> None:
    """Refuses to choose if a folder beside the masks has masks for them too, under other names."""
    used = collections.defaultdict(list)
    for _, mask in matching.pairs:
        used[Path(mask.path).parent].append(mask)
    others = collections.defaultdict(list)
    for mask in matching.lone_masks:
        others[Path(mask.path).parent].append(mask)
    beside = {folder.parent: folder for folder in used}
    rivals: dict[str, None] = {}
    for folder in others.keys() - used.keys():
        if (chosen := beside.get(folder.parent)) and not _COPIES.search(folder.name):
            ours, theirs = (
                set(bare_stems(masks).values()) for masks in (used[chosen], others[folder])
            )
            is_renamed = not {m.stem for m in used[chosen]} & {m.stem for m in others[folder]}
            if is_renamed and 2 * len(ours & theirs) > len(ours):
                rivals |= dict.fromkeys((chosen.name, folder.name))
    if rivals:
        offers = " or ".join(f"--masks={shlex.quote(name)}" for name in sorted(rivals))
        raise HyperSegError(
            f"Several folders could hold the labels of {matching.pairs[0][0].path} and the other "
            f"images: {', '.join(sorted(rivals))}. Look at them, and choose with {offers}."
        )


class NoLabels(HyperSegError):
    """The folder holds pictures, and nothing that could be meant as their labels."""


class NoPairsError(HyperSegError):
    """Nothing could be paired. Its two arguments are the fault and the likeliest fix."""

    has_only_images = False

    def __str__(self) -> str:
        return " ".join(self.args)

    def explained(self, files: list[Path]) -> HyperSegError:
        """Adds what the other files are. It parses some, so rule out annotations first."""
        fault, fix = self.args
        documents = [path for path in files if path.suffix.lower() in (".json", ".xml")][:20]
        for path in documents:
            if text := syntax_fault(path):
                return HyperSegError(f"{fault} {text}")
            if b"<bndbox>" in file_bytes(path, 8192):
                fix = f"{path} has bounding boxes alone, and segmentation needs polygons or masks."
                return HyperSegError(f"{fault} {fix}")
        if other := next((path for path in files if path.name.lower().endswith(_NOT_READ)), None):
            fix = f"Files such as {other} are not read: convert them to PNG or TIFF."
        elif other := next((path for path in documents if not is_class_file(path)), None):
            fix += f" {other} has no annotations of COCO, labelme, VIA 1 or 2, or CVAT."
        elif self.has_only_images:
            return NoLabels(f"{fault} {fix}")
        return HyperSegError(f"{fault} {fix}")


def no_pairs(tree: PictureTree, matching: Matching) -> HyperSegError:
    """The error for a folder in which nothing could be paired."""
    if matching.rivals:
        return HyperSegError(ambiguous_pairing(*matching.rivals[0]))
    if not tree.folders:
        fix = "Point --data at a folder of images and their labels; unpack archives first."
        return NoPairsError(f"{tree.root} holds no pictures.", fix)
    if suffix := _likely_suffix(tree.pictures()):
        fix = f"If masks end in '{suffix}', use --mask-suffix={shlex.quote(suffix)}."
    else:
        fix = "Name the folders with --images=FOLDER --masks=FOLDER; a mask needs its image's name."
    fault = f"Found no image with a mask in {tree.root}. Pictures are in: {tree.overview()}."
    error = NoPairsError(fault, fix)
    error.has_only_images = not suffix and all(
        mask.place.role != "mask" for mask in matching.lone_masks
    )
    return error


def describe(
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
                f"The pictures in {folder} are left out ({len(names):,} in all): {why}"
            )


def _why_left_out(
    folder: Path, names: list[str], stems: set[str], options: DataOptions
) -> tuple[bool, str]:
    roles = [parse_folder(part).role for part in folder.parts]
    if "other" in roles:
        return True, "they are not class masks."
    if options.masks if "mask" in roles else options.images:
        return True, f"--{'masks' if 'mask' in roles else 'images'} does not name them."
    holds_negatives = is_negative(f"{folder.as_posix()}/")
    if not holds_negatives and any(normalise_unicode(Path(name).stem) in stems for name in names):
        flag = f"--{'masks' if 'mask' in roles else 'images'}={shlex.quote(folder.as_posix())}"
        return False, f"other pictures of the same names are paired. To use these, give {flag}."
    offer = "" if "mask" in roles else f" If they show only background, use {_NEGATIVES}."
    return False, f"none has a partner.{offer}"


def add_strays(source: Source, matching: Matching, used: set[str]) -> None:
    """Gives the source a problem for each file in the `used` folders that has no partner."""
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
        source.strays.setdefault(images[0].place.split, []).append(ambiguous_pairing(images, masks))


def orphaned_labels(pictures: list[str], labels: str) -> str:
    """The problem of pictures that have no labels, beside labels that have no picture."""
    return (
        f"Labels in {labels} have no picture, and may be those of "
        f"{counted(len(pictures), 'picture')} with none: {summarise(pictures, 3)}. So these are "
        "no background, and are left out too. Pair the files up, or remove those labels."
    )


def _likely_suffix(pictures: list[PictureFile]) -> str:
    """The commonest ending by which one picture's name exceeds another's."""
    stems = {picture.stem for picture in pictures}
    endings = collections.Counter(
        stem[cut:]
        for stem in sorted(stems)
        for cut in range(1, len(stem))
        if not stem[cut].isdigit() and stem[:cut] in stems
    )
    return endings.most_common(1)[0][0] if endings else ""
