"""Words why the pictures of a folder cannot be paired, and the way on."""

import collections
import re
import shlex
from pathlib import Path

from hyperseg_jax.data.labels.class_files import is_class_file
from hyperseg_jax.data.readers.documents import syntax_fault
from hyperseg_jax.data.readers.pairing import Matching, Picture, cores
from hyperseg_jax.data.readers.picture_tree import PictureTree
from hyperseg_jax.errors import HyperSegError, summarise
from hyperseg_jax.media.picture_files import file_bytes

_COPIES = re.compile("colou?r|rgb|vis|old|backup|npy|png|edge|boundar", re.IGNORECASE)
_NOT_READ = (".dcm", ".nii", ".nii.gz", ".nrrd", ".mha", ".exr", ".h5", ".svs", ".czi", ".jxl")


def rivalry(images: list[Picture], masks: list[Picture]) -> str:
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
            ours, theirs = (set(cores(masks).values()) for masks in (used[chosen], others[folder]))
            is_renamed = not {m.stem for m in used[chosen]} & {m.stem for m in others[folder]}
            if is_renamed and 2 * len(ours & theirs) > len(ours):
                rivals |= dict.fromkeys((chosen.name, folder.name))
    if rivals:
        offers = " or ".join(f"--masks={shlex.quote(name)}" for name in sorted(rivals))
        raise HyperSegError(
            f"Several folders could hold the labels of {matching.pairs[0][0].path} and the other "
            f"images: {', '.join(sorted(rivals))}. Look at them, and choose with {offers}."
        )


def no_pairs(tree: PictureTree, matching: Matching) -> HyperSegError:
    """The error for a folder in which nothing could be paired."""
    if matching.rivals:
        return HyperSegError(rivalry(*matching.rivals[0]))
    hint = _other_files(tree.listing.files())
    if not tree.folders:
        usual = "Point --data at a folder of images and their labels; unpack archives first."
        return HyperSegError(f"{tree.root} holds no pictures. {hint or usual}")
    if suffix := _likely_suffix(tree.pictures()):
        fix = f"If masks end in '{suffix}', use --mask-suffix={shlex.quote(suffix)}."
    else:
        fix = "Name the folders with --images=FOLDER --masks=FOLDER; a mask needs its image's name."
    unknown = (p for p in tree.listing.files() if p.suffix.lower() in (".json", ".xml"))
    if other := next((path for path in unknown if not is_class_file(path)), None):
        fix += f" {other} has no annotations of COCO, labelme, VIA 1 or 2, or CVAT."
    return HyperSegError(
        f"Found no image with a mask or annotations in {tree.root}. "
        f"Pictures are in: {tree.overview()}. {hint or fix}"
    )


def _other_files(files: list[Path]) -> str:
    """What the first few files that might have been labels or images are instead."""
    documents = [path for path in files if path.suffix.lower() in (".json", ".xml")][:20]
    for path in documents:
        if text := syntax_fault(path):
            return text
        if b"<bndbox>" in file_bytes(path, 8192):
            return f"{path} has bounding boxes alone, and segmentation needs polygons or masks."
    for path in files:
        if path.name.lower().endswith(_NOT_READ):
            return f"Files such as {path} are not read: convert them to PNG or TIFF."
    return ""


def _likely_suffix(pictures: list[Picture]) -> str:
    """The commonest ending by which one picture's name exceeds another's."""
    stems = {picture.stem for picture in pictures}
    endings = collections.Counter(
        stem[cut:]
        for stem in sorted(stems)
        for cut in range(1, len(stem))
        if not stem[cut].isdigit() and stem[:cut] in stems
    )
    return endings.most_common(1)[0][0] if endings else ""
