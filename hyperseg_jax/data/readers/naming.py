"""What the names of folders and files say about their contents."""

import functools
import itertools
import os
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from hyperseg_jax.media.picture_files import is_image_file

SPLITS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("val", "valid", "validation", "validate", "dev", "eval"), "val"),
    **dict.fromkeys(("test", "testing"), "test"),
}
_MASK_WORDS = (
    "masks?|labels?|label?led|lbls?|annotations?|annots?|annos?|anns?|gts?|groundtruths?|truths?"
    "|segs?|segmentations?|segmaps?|semantics?|trimaps?|targets?|manual"
)
_IMAGE_WORDS = "images?|imgs?|photos?|pictures?|frames?|stills|inputs?|rgb|originals?|orig|raw|sat"
_FILLERS = frozenset({"jpeg", "jpg", "png", "class", "dir", "ground", "data", "set", "folder"})
_VIEWS = re.compile("visuali[sz]ations?|viz|overlays?|previews?|thumbnails?")
_NEGATIVE = re.compile(r"(?:^|/)(?:good|ok|normal|healthy|negatives?|no[_ -]?defects?|empty)/")
_INSTANCES = frozenset({"object", "instance", "instances", "inst"})

_GLUED = re.compile(f"({'|'.join(SPLITS)})({_MASK_WORDS}|{_IMAGE_WORDS}|set|data)")
_MASK_SUFFIX = re.compile(
    rf"(?:^|[ _.-]+|(?<=\d))(?:{_MASK_WORDS}|ground_truth|gtfine_labelids|labelids|lab)$|[_-]l$"
)
_MASK_PREFIX = re.compile(rf"^(?:{_MASK_WORDS})(?:[ _.-]+|(?=\d))")
_IMAGE_AFFIX = re.compile(
    rf"(?:^|[ _.-]+)(?:{_IMAGE_WORDS}|leftimg8bit)$|^(?:{_IMAGE_WORDS})(?:[ _.-]+|(?=\d))"
)


class Folder(NamedTuple):
    """A folder's name, taken apart.

    Attributes:
        role: "image", "mask", "other" (visualisations and instance masks) or "".
        split: The split that it mentions, or "".
        rest: The other words, which an image folder and its mask folder have in common.
    """

    role: str
    split: str
    rest: tuple[str, ...]


@functools.lru_cache(maxsize=4096)
def parse_folder(name: str) -> Folder:
    """Reads names such as "JPEGImages", "trainannot", "val_labels" and "Tile 1"."""
    words = _words(name)
    masks = [word for word in words if re.fullmatch(_MASK_WORDS, word)]
    images = [word for word in words if re.fullmatch(_IMAGE_WORDS, word)]
    split = next((SPLITS[word] for word in words if word in SPLITS), "")
    rest = tuple(word for word in words if word not in (*masks, *images, *SPLITS, *_FILLERS))
    only_instances = len(rest) == 1 and rest[0] in _INSTANCES and (masks or rest != ("object",))
    if only_instances or any(_VIEWS.fullmatch(word) for word in words):
        return Folder("other", split, rest)
    return Folder("mask" if masks else "image" if images else "", split, rest)


def is_mask_name(stem: str, suffix: str) -> bool:
    """Whether a file's name marks it as a mask: by `suffix` if given, or else by a usual affix."""
    if suffix:
        return stem.casefold().endswith(suffix.casefold())
    return bool(_MASK_SUFFIX.search(stem.casefold()) or _MASK_PREFIX.search(stem.casefold()))


def is_mask_word(word: str) -> bool:
    """Whether a word in lower case means a mask."""
    return bool(re.fullmatch(_MASK_WORDS, word))


def shared_start(lists: Iterable[Sequence[str]]) -> list[str]:
    """The words that all the lists begin with."""
    levels = itertools.takewhile(lambda words: len(set(words)) == 1, zip(*lists, strict=False))
    return [words[0] for words in levels]


def common_ending(stems: Sequence[str]) -> str:
    """The words after the last number that all of `stems` end in: "_manual1" in "21_manual1"."""
    endings = [re.findall(r"[ _.-]+[^ _.-]+", stem)[::-1] for stem in stems]
    shared = shared_start(endings)
    words = list(itertools.takewhile(lambda word: not word.lstrip(" _.-").isdecimal(), shared))
    # In a single name, nothing but a number shows where the ending starts.
    if len(set(stems)) == 1 and len(words) == len(shared) and not re.match(r"\d+[ _.-]", stems[0]):
        return ""
    return "".join(reversed(words))


def is_negative(path: str) -> bool:
    """Whether a folder in the path has a usual name for pictures with nothing to find."""
    return bool(_NEGATIVE.search(path.casefold()))


def is_view_name(stem: str) -> bool:
    """Whether a file is a visualisation, such as labelme's "label_viz"."""
    return bool(_VIEWS.fullmatch(re.split("[ _.-]", stem.casefold())[-1]))


def bare_stem(stem: str, is_mask: bool, suffix: str) -> str:
    """What an image's name and its mask's share: "img_01" and "01_mask" both give "01"."""
    stem = without_extension(stem).casefold()
    if is_mask and suffix:
        stem = stem.removesuffix(suffix.casefold())
    elif is_mask:
        stem = (_MASK_SUFFIX if _MASK_SUFFIX.search(stem) else _MASK_PREFIX).sub("", stem, count=1)
    return _IMAGE_AFFIX.sub("", without_extension(stem))


def without_extension(name: str) -> str:
    """`name` without a picture's extension, if it has one."""
    return os.path.splitext(name)[0] if is_image_file(name) else name


def _words(name: str) -> list[str]:
    spaced = re.sub("(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name).casefold()
    words: list[str] = []
    for word in re.findall(r"\d+|[^\s\d_.,()-]+", spaced):
        glued = _GLUED.fullmatch(word)
        words += glued.groups() if glued else (word,)
    return words
