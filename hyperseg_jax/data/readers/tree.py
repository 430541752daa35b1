"""Lists a dataset's files and folders, and tells what their names say about their contents."""

import functools
import glob
import itertools
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import RUN_MARKER
from hyperseg_jax.media.picture_files import is_image_file

MAX_FILES = 5_000_000
_JUNK = frozenset({"__macosx", "__pycache__", "@eadir", "$recycle.bin", "lost+found"})
_SEARCH_DEPTH = 4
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


def walk(root: Path) -> Iterator[tuple[Path, list[str]]]:
    """Each folder from `root` down with its file names, sorted. Links are followed, loops not."""
    pending: list[tuple[Path, tuple[str, ...]]] = [(root, ())]
    count = 0
    while pending:
        folder, above = pending.pop()
        is_run = above and os.path.exists(folder / RUN_MARKER)
        if (real := os.path.realpath(folder)) in above or is_run:
            continue
        folders, files = _entries(folder)
        if (count := count + len(files) + 1) > MAX_FILES:
            raise HyperSegError(
                f"{root} holds more than {MAX_FILES:,} files. Point --data at the dataset's folder."
            )
        yield folder, files
        pending += [(folder / name, (*above, real)) for name in reversed(folders)]


class Listing:
    """The files under a dataset's folder, walked once for all the readers."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.folders = list(walk(root))
        self._others = _other_files(self.folders)

    def pictures(self) -> list[str]:
        """The paths of the pictures."""
        return _pictures(self.folders)

    def files(self, pattern: str = "") -> list[Path]:
        """The files that are no pictures; with `pattern`, those that it names or that lie in it."""
        if not pattern:
            return self._others
        named = self.named(pattern)
        inside = (file for path in named if path.is_dir() for file in _other_files(walk(path)))
        return [*(path for path in named if path.is_file()), *inside]

    def named(self, pattern: str) -> list[Path]:
        """What a path or a wildcard names; failing that, the folders of that name at any depth."""
        literal = self.root / os.path.expanduser(pattern)
        if os.path.exists(literal):
            return [literal]
        matches = [self.root / found for found in sorted(glob.glob(pattern, root_dir=self.root))]
        name = normalise_unicode(pattern.rstrip("/"))
        return matches or [
            folder for folder, _ in self.folders if normalise_unicode(folder.name) == name
        ]


def pictures_under(folder: Path) -> list[str]:
    """The paths of the pictures in a folder and below it."""
    return _pictures(walk(folder))


def find_folders(root: Path, *children: str) -> list[Path]:
    """The folders at or a few levels below `root` that have all these subfolders, nearest first."""
    found, level = [], [root]
    for _ in range(_SEARCH_DEPTH):
        below = []
        for folder in level:
            names = _entries(folder)[0]
            if set(children) <= set(names):
                found.append(folder)
            else:
                below += [folder / name for name in names]
        level = below
    return found


def files_by_stem(folder: Path, suffix: str = "") -> dict[str, str]:
    """The paths of the pictures (or the files with `suffix`) in `folder`, by their stem."""
    return {
        normalise_unicode(os.path.splitext(name)[0]): os.path.join(folder, name)
        for name in (_entries(folder)[1] if folder.is_dir() else ())
        if (name.lower().endswith(suffix) if suffix else is_image_file(name))
    }


def normalise_unicode(name: str) -> str:
    """One spelling for accented letters, which macOS and Linux store differently."""
    return unicodedata.normalize("NFC", name)


def _pictures(folders: Iterable[tuple[Path, list[str]]]) -> list[str]:
    return [os.path.join(f, name) for f, names in folders for name in names if is_image_file(name)]


def _other_files(folders: Iterable[tuple[Path, list[str]]]) -> list[Path]:
    return [f / name for f, names in folders for name in names if not is_image_file(name)]


def _entries(folder: Path) -> tuple[list[str], list[str]]:
    folders: list[str] = []
    files: list[str] = []
    try:
        with os.scandir(folder) as entries:
            for entry in entries:
                if not entry.name.startswith(".") and entry.name.lower() not in _JUNK:
                    is_folder = os.path.isdir(entry) if entry.is_symlink() else entry.is_dir()
                    (folders if is_folder else files).append(entry.name)
    except OSError as error:
        raise HyperSegError(
            f"Cannot list {folder}: {error.strerror}. Check its permissions."
        ) from None
    return sorted(folders), sorted(files)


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
