"""Datasets with several mask files for one image: one per class, or one per instance.

MVTec AD is one, with train/good, test/good, test/DEFECT and ground_truth/DEFECT.

Masks that mostly cover the same pixels, and folders such as `rater_1`, are alternative labels by
several annotators, and not classes.
"""

import collections
import dataclasses
import itertools
import os
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from hyperseg_jax.data.labels.named_classes import BACKGROUND, name_classes
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers import tree
from hyperseg_jax.data.readers.image_pairs import Matching, PictureFile
from hyperseg_jax.data.readers.mask_pairs import BlankPair, MaskSetPair, read_shape_mask
from hyperseg_jax.data.readers.source import Source
from hyperseg_jax.data.readers.tree import Listing, files_by_stem, normalise_unicode
from hyperseg_jax.errors import HyperSegError

_ANNOTATORS = re.compile(
    r"annotator|rater|expert|observer|reader|grader|^v\d+$|^\d+_?(st|nd|rd|th)"
)
_NO_CLASS = re.compile(r"objects?|obj|instances?|inst|id|\d+")
_SAMPLED = 6
_SAME_OBJECT = 0.6
"""Masks with a greater IoU are two annotations of one object."""
_Sets = dict[PictureFile, list[tuple[PictureFile, str]]]
_Claim = tuple[PictureFile, str]
"""A mask's image, and what is left of the mask's stem."""

_GOOD = "good"


@dataclasses.dataclass
class MaskSets:
    """Each image's masks with their classes ("" if they have none), and the files left over."""

    sets: _Sets
    rest: Matching


def find_mask_sets(matching: Matching, is_wanted: bool = False) -> MaskSets | None:
    """Regroups the pictures of a matching, if names and contents agree.

    Unless it `is_wanted`, a matching with pairs stays if no image has several masks.
    """
    images, masks = matching.sides()
    numbered = {p for p in matching.lone_images if re.search(r"mask[ _.-]*\d+$", p.stem.casefold())}
    images, masks = [p for p in images if p not in numbered], masks + sorted(numbered)
    index = _Images(images)
    ways: tuple[Callable[[PictureFile], _Claim | None], ...] = (index.by_folder, index.by_name)
    tried = [{mask: claim for mask in masks if (claim := way(mask))} for way in ways]
    claims = max(tried, key=lambda claims: len({image for image, _ in claims.values()}))
    sets = _with_classes(claims)
    is_needed = is_wanted or len(claims) > len(sets) or not matching.pairs
    if not (sets and is_needed and 10 * len(claims) >= 8 * len(masks)):
        return None
    if not (_are_named_alike(sets) and _look_like_parts(sets)):
        return None
    lone_images = [image for image in images if image not in sets]
    return MaskSets(sets, Matching([], lone_images, [m for m in masks if m not in claims]))


def _with_classes(claims: dict[PictureFile, _Claim]) -> _Sets:
    """Folders name the classes, unless only the endings tell an image's masks apart."""
    by_folder: _Sets = {}
    by_word: _Sets = {}
    for mask, (image, remainder) in claims.items():
        by_folder.setdefault(image, []).append((mask, _folder_class(mask, image)))
        by_word.setdefault(image, []).append((mask, _word_class(remainder)))
    folders, words = (
        [{name for _, name in masks} for masks in sets.values()] for sets in (by_folder, by_word)
    )
    words_tell = max(map(len, words), default=0) > max(map(len, folders), default=0)
    return by_word if words_tell or all(names == {""} for names in folders) else by_folder


class _Images:
    def __init__(self, images: list[PictureFile]) -> None:
        self.by_stem = collections.defaultdict(list)
        self.under = collections.defaultdict(list)
        for image in images:
            self.by_stem[_key(image.stem, False)].append(image)
            folders = image.name.split("/")[:-1]
            for depth in range(max(1, len(folders) - 1), len(folders) + 1):
                self.under["/".join(folders[:depth])].append(image)
        # Where there are images "a" and "a_1", the mask "a_2" has lost its image.
        self.stems_nest = any(
            start in self.by_stem for stem in self.by_stem for start, _ in _starts(stem)[1:]
        )

    def by_folder(self, mask: PictureFile) -> _Claim | None:
        """For masks/a/1.png, and for case/masks/1.png with case/images/a.png."""
        folders = mask.name.split("/")[:-1]
        for depth in range(len(folders), max(0, len(folders) - 2), -1):
            alone = self.under.get("/".join(folders[:depth]), [])
            image = alone[0] if len(alone) == 1 else self._named(folders[depth - 1], mask)
            if image:
                return image, mask.stem.removeprefix(image.stem)
        return None

    def by_name(self, mask: PictureFile) -> _Claim | None:
        """For masks/crop/a.png, a_crop.png and a_1.png."""
        claims = [
            (image, remainder)
            for start, remainder in _starts(mask.stem)
            if not self.stems_nest or re.search(r"[^\W\d_]|^$", remainder)
            if (image := self._named(start, mask))
        ]
        # The longest start finds the image, and the shortest keeps all of the class's name.
        return next((claim for claim in reversed(claims) if claim[0] == claims[0][0]), None)

    def _named(self, stem: str, mask: PictureFile) -> PictureFile | None:
        found = self.by_stem.get(_key(stem, True), [])
        if len(found) > 1:
            found = [image for image in found if image.place.split == mask.place.split]
        if len(found) > 1:
            found = [image for image in found if set(image.place.rest) <= set(mask.place.rest)]
        return found[0] if len(found) == 1 else None


def _key(stem: str, is_mask: bool) -> str:
    return re.sub(r"^0+(?=\d+$)", "", tree.bare_stem(stem, is_mask, ""))


def _starts(stem: str) -> list[tuple[str, str]]:
    """The ways to cut a name at a separator, from the whole name down."""
    cuts = [found.start() for found in re.finditer("[ _.-]+", stem) if found.start()]
    return [(stem[:cut], stem[cut:]) for cut in (len(stem), *reversed(cuts))]


def _folder_class(mask: PictureFile, image: PictureFile) -> str:
    """The class in masks/crop/ or crop_masks/."""
    own = {*image.name.split("/"), *tree.SPLITS}
    folders = [name for name in mask.name.split("/")[:-1] if name not in own]
    if not folders:
        return ""
    parsed = tree.parse_folder(folders[-1])
    if not (parsed.role == "mask" or (parsed.split and not parsed.rest)):
        return "" if tree.bare_stem(folders[-1], True, "") == image.stem.casefold() else folders[-1]
    return "" if parsed.rest in image.place.rest else "_".join(parsed.rest)


def _word_class(remainder: str) -> str:
    """The class in "_crop_2" or "crop_mask"; hashes and numbers name none."""
    if re.search("[0-9a-f]{12}|[0-9a-f]{8}-", remainder):
        return ""
    words = [word for word in re.split(r"[ _.()-]+", remainder) if word]
    plain = ((word, word.casefold().rstrip("0123456789")) for word in words)
    kept = [
        word.rstrip("0123456789")
        for word, bare in plain
        if bare and not (_NO_CLASS.fullmatch(bare) or tree.is_mask_word(bare))
    ]
    return "_".join(kept)


def _are_named_alike(sets: _Sets) -> bool:
    """All masks have a class; or none has, and those of one image lie together."""
    names = {name for masks in sets.values() for _, name in masks}
    if names != {""}:
        return "" not in names and not any(_ANNOTATORS.search(name.casefold()) for name in names)
    folders = ({os.path.dirname(mask.path) for mask, _ in masks} for masks in sets.values())
    return all(len(own) == 1 for own in folders)


def _look_like_parts(sets: _Sets) -> bool:
    """Whether a few images' masks are black and white, and show different things."""
    overlaps, failures = [], []
    for masks in sorted(sets.values(), key=lambda masks: len(masks) == 1)[:_SAMPLED]:
        try:
            shapes = [read_shape_mask(Path(mask.path)).codes for mask, _ in masks[:_SAMPLED]]
        except HyperSegError:
            failures.append(masks)
            continue
        overlaps += [
            (one & other).sum() / (one | other).sum()
            for one, other in itertools.combinations(shapes, 2)
            if one.shape == other.shape and one.any() and other.any()
        ]
    are_binary = 2 * len(failures) < min(len(sets), _SAMPLED)
    return are_binary and not (overlaps and np.median(overlaps) > _SAME_OBJECT)


def find_mvtec(listing: Listing) -> list[Path]:
    """The folders of the categories, such as "bottle"."""
    tops = (folder.parent for folder, _ in listing.folders if folder.name == "ground_truth")
    return [
        top
        for top in tops
        if (top / "test").is_dir()
        and any((top / part / _GOOD).is_dir() for part in ("train", "test"))
    ]


def read_mvtec(listing: Listing, options: DataOptions) -> Source:
    """Each kind of defect is a class. As only `test` shows defects, all pictures are pooled."""
    source, tops = Source("mvtec", str(listing.root), {"train": []}), set(find_mvtec(listing))
    folders = [
        folder
        for folder, _ in listing.folders
        if folder.parent.parent in tops and folder.parent.name in ("train", "validation", "test")
    ]
    defects = sorted({normalise_unicode(folder.name) for folder in folders} - {_GOOD})
    if not defects:
        raise HyperSegError(f"{listing.root} has no test/DEFECT with ground_truth/DEFECT and good.")
    codes = name_classes(source, options, dict.fromkeys(defects), [BACKGROUND, *defects])
    for folder in folders:
        if folder.name == _GOOD:
            prefix, images = _prefix(source, folder), files_by_stem(folder).items()
            source.splits["train"] += [BlankPair(f"{prefix}/{stem}", path) for stem, path in images]
    for folder in (folder for folder in folders if folder.name != _GOOD):
        _add_defects(source, folder, codes[normalise_unicode(folder.name)], options)
    source.notes.append(
        "MVTec's 'train' shows no defect to learn from, so it is pooled with 'test', and the "
        "pictures in 'good' are all background. Scores are not those of its benchmark."
    )
    return source


def _prefix(source: Source, folder: Path) -> str:
    return normalise_unicode(folder.relative_to(source.location).as_posix())


def _add_defects(source: Source, folder: Path, code: int, options: DataOptions) -> None:
    truth = folder.parent.parent / "ground_truth" / folder.name
    masks, prefix = files_by_stem(truth), _prefix(source, folder)
    strays = source.strays.setdefault("train", [])
    for stem, image in files_by_stem(folder).items():
        mask = masks.pop(f"{stem}_mask", "") or masks.pop(stem, "")
        # MVTec LOCO has a folder of masks for each picture.
        if files := [mask] if mask else list(files_by_stem(truth / stem).values()):
            layers = tuple((file, code) for file in files)
            pair = MaskSetPair(f"{prefix}/{stem}", image, layers, options.mask_frame)
            source.splits["train"].append(pair)
        else:
            strays.append(f"{image} has no mask in {truth}. Add it, or remove this file.")
    strays += [f"{mask} has no image. Add it, or remove this file." for mask in masks.values()]
