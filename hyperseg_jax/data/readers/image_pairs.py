"""Finds which pictures of a folder are masks, and which image each belongs to."""

import collections
import dataclasses
import os
import shlex
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import NamedTuple

from hyperseg_jax.data.readers import tree
from hyperseg_jax.data.readers.tree import Listing, normalise_unicode, walk
from hyperseg_jax.errors import HyperSegError, summarise
from hyperseg_jax.media.discovery import PROBABILITIES, predictions_among
from hyperseg_jax.media.picture_files import is_image_file


class PathRole(NamedTuple):
    """What the folders above a picture say: its role and split, and the words that remain."""

    role: str
    split: str
    rest: tuple[tuple[str, ...], ...]


class PictureFile(NamedTuple):
    """A picture file. `name` is its path in the dataset, without the extension."""

    path: str
    name: str
    place: PathRole

    @property
    def stem(self) -> str:
        return self.name.rpartition("/")[2]


@dataclasses.dataclass
class Matching:
    """Pairs of an image and a mask, files without a partner, and files that compete for one."""

    pairs: list[tuple[PictureFile, PictureFile]] = dataclasses.field(default_factory=list)
    lone_images: list[PictureFile] = dataclasses.field(default_factory=list)
    lone_masks: list[PictureFile] = dataclasses.field(default_factory=list)
    rivals: list[tuple[list[PictureFile], list[PictureFile]]] = dataclasses.field(
        default_factory=list
    )

    def sides(self) -> tuple[list[PictureFile], list[PictureFile]]:
        """All the images, and all the masks."""
        groups = [*(([i], [m]) for i, m in self.pairs), *self.rivals]
        groups.append((self.lone_images, self.lone_masks))
        return [p for own, _ in groups for p in own], [p for _, own in groups for p in own]

    @property
    def score(self) -> tuple[int, int]:
        return len(self.pairs), len(self.rivals)

    @property
    def is_complete(self) -> bool:
        return bool(self.pairs) and not (self.lone_images or self.lone_masks or self.rivals)


# From strict to loose: how much of their folders an image and its mask must have in common.
_SCOPES: tuple[Callable[[PathRole], Hashable], ...] = (
    lambda place: (place.split, place.rest),
    lambda place: place.split,
    lambda place: None,
)


def match_pictures(pictures: list[PictureFile], suffix: str) -> Matching:
    """Tells masks from images by folder, by name or by format, whichever pairs the most."""
    best: Matching | None = None
    for images, masks in _divisions(pictures, suffix):
        matching = match(images, masks, suffix)
        if best is None or matching.score > best.score:
            best = matching
        if best.is_complete:
            break
    return best or Matching(lone_images=pictures)


def match(images: list[PictureFile], masks: list[PictureFile], suffix: str) -> Matching:
    """Pairs by name. Folders may differ only where that more than doubles the pairs."""
    matching = _match_in_scopes(images, masks, suffix, {})
    if suffix or matching.pairs or matching.rivals:
        return matching
    return _match_in_scopes(images, masks, suffix, bare_stems(images) | bare_stems(masks))


def bare_stems(pictures: list[PictureFile]) -> dict[PictureFile, str]:
    """Each stem without the ending that all in its folder have."""
    folders = collections.defaultdict(list)
    for picture in pictures:
        folders[os.path.dirname(picture.path)].append(picture)
    endings = {f: tree.common_ending([p.stem for p in own]) for f, own in folders.items()}
    return {p: p.stem.removesuffix(endings[f]) for f, own in folders.items() for p in own}


def _match_in_scopes(
    images: list[PictureFile], masks: list[PictureFile], suffix: str, stems: dict[PictureFile, str]
) -> Matching:
    tried = []
    for scope in _SCOPES:
        matching = _match_by(images, masks, scope, suffix or None, stems)
        if not (matching.is_complete or suffix):
            looser = _match_by(images, masks, scope, "", stems)
            matching = max(matching, looser, key=lambda m: m.score)
        tried.append(matching)
        if 2 * len(matching.pairs) >= min(len(images), len(masks)):
            break
    most = max(len(matching.pairs) for matching in tried)
    if not most:
        return next((matching for matching in tried if matching.rivals), tried[0])
    return next(matching for matching in tried if 2 * len(matching.pairs) >= most)


def _divisions(pictures: list[PictureFile], suffix: str) -> Iterator[tuple[list[PictureFile], ...]]:
    beside = [picture for picture in pictures if not tree.is_view_name(picture.stem)]
    tests: tuple[tuple[list[PictureFile], Callable[[PictureFile], bool]], ...] = (
        (pictures, lambda picture: picture.place.role == "mask"),
        (beside, lambda picture: tree.is_mask_name(picture.stem, suffix)),
    )
    for candidates, is_mask in tests:
        images = [picture for picture in candidates if not is_mask(picture)]
        if 0 < len(images) < len(candidates):
            yield images, [picture for picture in candidates if is_mask(picture)]
    # x.png beside x.jpg. Across folders, such names would more likely be copies of an image.
    jpegs = [p for p in beside if p.path.lower().endswith((".jpg", ".jpeg"))]
    folders = {os.path.dirname(picture.path) for picture in jpegs}
    pngs = [
        p
        for p in beside
        if p.path.lower().endswith(".png")
        and os.path.dirname(p.path) in folders
        and p.place.role != "mask"
    ]
    if pngs and not suffix:
        yield jpegs, pngs


def _match_by(
    images: list[PictureFile],
    masks: list[PictureFile],
    scope: Callable[[PathRole], Hashable],
    suffix: str | None,
    stems: dict[PictureFile, str],
) -> Matching:
    """Pairs equal stems, or (unless `suffix` is None) stems that are equal but for affixes."""
    groups: dict[Hashable, tuple[list[PictureFile], list[PictureFile]]]
    groups = collections.defaultdict(lambda: ([], []))
    for is_mask, pictures in ((False, images), (True, masks)):
        for picture in pictures:
            stem = stems.get(picture, picture.stem)
            key = stem if suffix is None else tree.bare_stem(stem, is_mask, suffix)
            groups[scope(picture.place), key][is_mask].append(picture)
    matching = Matching()
    for its_images, its_masks in groups.values():
        if not (its_images and its_masks):
            matching.lone_images += its_images
            matching.lone_masks += its_masks
        elif len(its_images) == len(its_masks) == 1:
            matching.pairs.append((its_images[0], its_masks[0]))
        else:
            matching.rivals.append((its_images, its_masks))
    return matching


def is_array(name: str) -> bool:
    """Whether the file is a NumPy array that could be a mask."""
    return name.lower().endswith(".npy") and not name.endswith(PROBABILITIES)


class PictureTree:
    """The pictures under a folder. `with_arrays` adds `.npy` files, which can only be masks."""

    def __init__(self, listing: Listing, with_arrays: bool = False) -> None:
        self.listing, self.root, self.with_arrays = listing, listing.root, with_arrays
        folders = ((folder, self._wanted(names)) for folder, names in listing.folders)
        self.folders = [(folder, names) for folder, names in folders if names]
        # A folder that holds everything, such as "segmentation_data", makes nothing a mask.
        self.shared = len(tree.shared_start(self._parts(folder) for folder, _ in self.folders))
        # "train_2020" is a split beside "val_2020", but "train_station" alone is none.
        parts = {part for folder, _ in self.folders for part in self._parts(folder)}
        self.loose_splits = len({tree.parse_folder(part).split for part in parts} - {""}) > 1
        self.predictions: set[Path] = set()  # Those that were left out.
        self._has_named_masks = any(self._names_masks(*entry) for entry in self.folders)

    def pictures(self) -> list[PictureFile]:
        return [p for folder, names in self.folders for p in self._pictures(folder, names)]

    def chosen(self, pattern: str, flag: str, role: str) -> list[PictureFile]:
        """The pictures under the folders that `pattern` names, whatever those are called."""
        tops = [path for path in self.listing.named(pattern) if path.is_dir()]
        pictures = [
            picture
            for top in tops
            for folder, names in walk(top)
            for picture in self._pictures(folder, self._wanted(names), top, role)
        ]
        if not pictures:
            raise HyperSegError(
                f"{flag}={shlex.quote(pattern)} names no folder with pictures in {self.root}. "
                f"Pictures are in: {self.overview()}."
            )
        return pictures

    def overview(self) -> str:
        folders = [f"'{os.path.relpath(f, self.root)}' ({len(names)})" for f, names in self.folders]
        return summarise(folders, 8) or "no folder"

    def _wanted(self, names: list[str]) -> list[str]:
        return [
            name for name in names if is_image_file(name) or (self.with_arrays and is_array(name))
        ]

    def _parts(self, folder: Path) -> tuple[str, ...]:
        parts = Path(os.path.relpath(folder, self.root)).parts
        return tuple(normalise_unicode(part) for part in parts if part != "..")

    def _names_masks(self, folder: Path, names: list[str]) -> bool:
        roles = (tree.parse_folder(part).role for part in self._parts(folder)[self.shared :])
        stems = (os.path.splitext(name)[0] for name in names)
        return "mask" in roles or any(tree.is_mask_name(stem, "") for stem in stems)

    def _pictures(
        self, folder: Path, names: list[str], top: Path | None = None, role: str = ""
    ) -> list[PictureFile]:
        parts = self._parts(folder)
        parsed = [tree.parse_folder(part) for part in parts]
        splits = [f.split for f in parsed if f.split and (self.loose_splits or not f.rest)]
        roles = [f.role for f in parsed[self.shared :] if f.role]
        if top is not None and self._parts(top):
            del parsed[len(self._parts(top)) - 1]
        place = PathRole(
            role or (roles[-1] if roles else ""),
            splits[-1] if splits else "",
            tuple(f.rest for f in parsed if f.rest),
        )
        if self._has_named_masks and place.role != "mask":
            # Otherwise a.png beside a.jpg would take the place of the real mask.
            predicted = predictions_among(folder, names)
            self.predictions.update(folder / name for name in predicted)
            names = [name for name in names if name not in predicted]
        prefix = "".join(f"{part}/" for part in parts)
        places = {
            False: place,
            True: place._replace(role="other" if place.role in ("image", "other") else "mask"),
        }
        return [
            PictureFile(
                os.path.join(folder, name),
                prefix + normalise_unicode(os.path.splitext(name)[0]),
                places[is_array(name)],
            )
            for name in names
        ]
