"""Finds which pictures are masks, and which image each belongs to."""

import collections
import dataclasses
import os
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

from hyperseg_jax.data.readers import naming


class Place(NamedTuple):
    """What the folders above a picture say: its role and split, and the words that remain."""

    role: str
    split: str
    rest: tuple[tuple[str, ...], ...]


class Picture(NamedTuple):
    """A picture file. `name` is its path in the dataset, without the extension."""

    path: str
    name: str
    place: Place

    @property
    def stem(self) -> str:
        return self.name.rpartition("/")[2]


@dataclasses.dataclass
class Matching:
    """Pairs of an image and a mask, files without a partner, and files that compete for one."""

    pairs: list[tuple[Picture, Picture]] = dataclasses.field(default_factory=list)
    lone_images: list[Picture] = dataclasses.field(default_factory=list)
    lone_masks: list[Picture] = dataclasses.field(default_factory=list)
    rivals: list[tuple[list[Picture], list[Picture]]] = dataclasses.field(default_factory=list)

    def sides(self) -> tuple[list[Picture], list[Picture]]:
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
_SCOPES: tuple[Callable[[Place], Hashable], ...] = (
    lambda place: (place.split, place.rest),
    lambda place: place.split,
    lambda place: None,
)


def match_pictures(pictures: list[Picture], suffix: str) -> Matching:
    """Tells masks from images by folder, by name or by format, whichever pairs the most."""
    best: Matching | None = None
    for images, masks in _divisions(pictures, suffix):
        matching = match(images, masks, suffix)
        if best is None or matching.score > best.score:
            best = matching
        if best.is_complete:
            break
    return best or Matching(lone_images=pictures)


def match(images: list[Picture], masks: list[Picture], suffix: str) -> Matching:
    """Pairs by name. Folders may differ only where that more than doubles the pairs."""
    matching = _match_in_scopes(images, masks, suffix, {})
    if suffix or matching.pairs or matching.rivals:
        return matching
    return _match_in_scopes(images, masks, suffix, cores(images) | cores(masks))


def cores(pictures: list[Picture]) -> dict[Picture, str]:
    """Each stem without the ending that all in its folder have."""
    folders = collections.defaultdict(list)
    for picture in pictures:
        folders[os.path.dirname(picture.path)].append(picture)
    endings = {f: naming.common_ending([p.stem for p in own]) for f, own in folders.items()}
    return {p: p.stem.removesuffix(endings[f]) for f, own in folders.items() for p in own}


def _match_in_scopes(
    images: list[Picture], masks: list[Picture], suffix: str, stems: dict[Picture, str]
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


def _divisions(pictures: list[Picture], suffix: str) -> Iterator[tuple[list[Picture], ...]]:
    beside = [picture for picture in pictures if not naming.is_view_name(picture.stem)]
    tests: tuple[tuple[list[Picture], Callable[[Picture], bool]], ...] = (
        (pictures, lambda picture: picture.place.role == "mask"),
        (beside, lambda picture: naming.is_mask_name(picture.stem, suffix)),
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
    images: list[Picture],
    masks: list[Picture],
    scope: Callable[[Place], Hashable],
    suffix: str | None,
    stems: dict[Picture, str],
) -> Matching:
    """Pairs equal stems, or (unless `suffix` is None) stems that are equal but for affixes."""
    groups: dict[Hashable, tuple[list[Picture], list[Picture]]]
    groups = collections.defaultdict(lambda: ([], []))
    for is_mask, pictures in ((False, images), (True, masks)):
        for picture in pictures:
            stem = stems.get(picture, picture.stem)
            key = stem if suffix is None else naming.bare_stem(stem, is_mask, suffix)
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
