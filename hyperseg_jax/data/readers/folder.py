"""Any folder of images and masks: the exports of labelme, CVAT and Roboflow, and people's own."""

import collections
import glob
import itertools
import os
import shlex
from pathlib import Path

from hyperseg_jax.data.labels.class_files import is_class_file
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers import naming
from hyperseg_jax.data.readers.pairing import Matching, Picture, Place, match, match_pictures
from hyperseg_jax.data.readers.source import FilePair, Source
from hyperseg_jax.data.readers.split_lists import LIST_SUFFIXES, apply_lists, list_split
from hyperseg_jax.data.readers.tree import normal, walk
from hyperseg_jax.errors import HyperSegError, summarise
from hyperseg_jax.media.picture_files import is_image_file
from hyperseg_jax.media.provenance import predictions_among


def read_folder(root: Path, options: DataOptions) -> Source:
    """Pairs the pictures under `root`, and finds their splits and class files."""
    source = Source("folder", str(root), {})
    tree = _Tree(root)
    matching = _match(tree, options)
    if not matching.pairs:
        raise _no_pairs(tree, matching)
    for image, mask in matching.pairs:
        pair = FilePair(image.name, image.path, mask.path, options.mask_frame)
        source.splits.setdefault(image.place.split or mask.place.split, []).append(pair)
    _describe(source, matching, tree)
    lists = _lists(tree, options, has_split_folders=any(source.splits))
    if lists:
        apply_lists(source, lists, root)
    else:
        _add_strays(source, matching)
        _train_on_the_rest(source)
    source.class_files = [path for path in tree.texts if is_class_file(path)]
    return source


class _Tree:
    """The pictures and the small text files under a folder."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.texts: list[Path] = []
        self.folders: list[tuple[Path, list[str]]] = []
        for folder, names in walk(root):
            texts = (name for name in names if name.lower().endswith((*LIST_SUFFIXES, ".json")))
            self.texts += [folder / name for name in texts]
            if pictures := [name for name in names if is_image_file(name)]:
                self.folders.append((folder, pictures))
        # A folder that holds everything, such as "segmentation_data", makes nothing a mask.
        levels = zip(*(self._parts(folder) for folder, _ in self.folders), strict=False)
        self.shared = len(list(itertools.takewhile(lambda names: len(set(names)) == 1, levels)))
        # "train_2020" is a split beside "val_2020", but "train_station" alone is none.
        parts = {part for folder, _ in self.folders for part in self._parts(folder)}
        self.loose_splits = len({naming.parse_folder(part).split for part in parts} - {""}) > 1
        self.predictions: set[Path] = set()  # Those that were left out.
        self._has_named_masks = any(self._names_masks(*entry) for entry in self.folders)

    def pictures(self) -> list[Picture]:
        return [p for folder, names in self.folders for p in self._pictures(folder, names)]

    def chosen(self, pattern: str, flag: str, role: str) -> list[Picture]:
        """The pictures under the folders that `pattern` names, whatever those are called."""
        literal = self.root / os.path.expanduser(pattern)
        matches = (self.root / found for found in sorted(glob.glob(pattern, root_dir=self.root)))
        tops = [literal] if literal.is_dir() else [path for path in matches if path.is_dir()]
        pictures = [
            picture
            for top in tops
            for folder, names in walk(top)
            for picture in self._pictures(folder, list(filter(is_image_file, names)), top, role)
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

    def _parts(self, folder: Path) -> tuple[str, ...]:
        parts = Path(os.path.relpath(folder, self.root)).parts
        return tuple(normal(part) for part in parts if part != "..")

    def _names_masks(self, folder: Path, names: list[str]) -> bool:
        roles = (naming.parse_folder(part).role for part in self._parts(folder)[self.shared :])
        stems = (os.path.splitext(name)[0] for name in names)
        return "mask" in roles or any(naming.is_mask_name(stem, "") for stem in stems)

    def _pictures(
        self, folder: Path, names: list[str], top: Path | None = None, role: str = ""
    ) -> list[Picture]:
        parts = self._parts(folder)
        parsed = [naming.parse_folder(part) for part in parts]
        splits = [f.split for f in parsed if f.split and (self.loose_splits or not f.rest)]
        roles = [f.role for f in parsed[self.shared :] if f.role]
        if top is not None and self._parts(top):
            del parsed[len(self._parts(top)) - 1]
        place = Place(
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
        return [
            Picture(os.path.join(folder, name), prefix + normal(os.path.splitext(name)[0]), place)
            for name in names
        ]


def _match(tree: _Tree, options: DataOptions) -> Matching:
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


def _lists(tree: _Tree, options: DataOptions, has_split_folders: bool) -> list[Path]:
    if options.split_lists == "none":
        return []
    if not options.split_lists:
        return [] if has_split_folders else [path for path in tree.texts if list_split(path)]
    folder = tree.root / os.path.expanduser(options.split_lists)
    names = next(walk(folder))[1] if folder.is_dir() else []
    if lists := [folder / name for name in names if list_split(folder / name)]:
        return lists
    raise HyperSegError(
        f"--split-lists: {folder} is no folder with lists such as train.txt and val.txt."
    )


def _describe(source: Source, matching: Matching, tree: _Tree) -> None:
    """Notes an example pair, and warns of the folders that have none."""
    image, mask = (os.path.relpath(picture.path, tree.root) for picture in matching.pairs[0])
    source.notes.append(f"Images and masks are paired like '{image}' and '{mask}'.")
    if tree.predictions:
        found = summarise(sorted(map(str, tree.predictions)), 3)
        source.notes.append(f"Results of predict are left out: {found}.")
    used, stems = _paired_folders(matching), {image.stem for image, _ in matching.pairs}
    for folder, names in tree.folders:
        if str(folder) not in used and len(source.warnings) < 20:
            parts = folder.relative_to(tree.root).parts
            expected = any(naming.parse_folder(part).role == "other" for part in parts)
            why = "they are not class masks." if expected else "none has a partner."
            if not expected and any(normal(Path(name).stem) in stems for name in names):
                why = "other pictures of the same names are paired. See --images and --masks."
            (source.notes if expected else source.warnings).append(
                f"The {len(names):,} pictures in {folder} are left out: {why}"
            )


def _paired_folders(matching: Matching) -> set[str]:
    groups = (*matching.pairs, *(images + masks for images, masks in matching.rivals))
    return {os.path.dirname(picture.path) for group in groups for picture in group}


def _add_strays(source: Source, matching: Matching) -> None:
    used = _paired_folders(matching)
    strays = collections.defaultdict(list)
    for lone, partner in ((matching.lone_images, "mask"), (matching.lone_masks, "image")):
        for picture in lone:
            if os.path.dirname(picture.path) in used:
                text = f"{picture.path} has no {partner}. Add it, or remove this file."
                strays[picture.place.split].append(text)
    for images, masks in matching.rivals:
        strays[images[0].place.split].append(_rivalry(images, masks))
    source.strays = dict(strays)


def _train_on_the_rest(source: Source) -> None:
    """Whatever is in no split folder belongs to "train"."""
    if "" in source.splits and len(source.splits) > 1:
        source.notes.append(f"{len(source.splits[''])} pairs in no split folder count as 'train'.")
    if rest := source.splits.pop("", []):
        source.splits = {**source.splits, "train": source.splits.get("train", []) + rest}
    source.strays.setdefault("train", []).extend(source.strays.pop("", []))


def _rivalry(images: list[Picture], masks: list[Picture]) -> str:
    rivals, kind = (masks, "masks") if len(masks) > 1 else (images, "images")
    partner = (images if len(masks) > 1 else masks)[0].path
    folders = [picture.name.rpartition("/")[0] or "." for picture in rivals]
    offers = " or ".join(f"--{kind}={shlex.quote(folder)}" for folder in folders[:3])
    fix = f"Choose a folder: {offers}." if len(set(folders)) > 1 else "Keep one of them."
    return f"{partner} fits several {kind}: {summarise([p.path for p in rivals])}. {fix}"


def _no_pairs(tree: _Tree, matching: Matching) -> HyperSegError:
    if matching.rivals:
        return HyperSegError(_rivalry(*matching.rivals[0]))
    if not tree.folders:
        return HyperSegError(
            f"{tree.root} holds no pictures. Point --data at a folder of images and masks; "
            "unpack archives first."
        )
    if suffix := _likely_suffix(tree.pictures()):
        fix = f"If masks end in '{suffix}', use --mask-suffix={shlex.quote(suffix)}."
    elif any(path.suffix.lower() == ".json" for path in tree.texts) and not matching.lone_masks:
        fix = "Polygons in JSON files are not read: export them as PNG masks."
    else:
        fix = "Name the folders with --images=FOLDER --masks=FOLDER; a mask needs its image's name."
    return HyperSegError(
        f"Found no image with a mask in {tree.root}. Pictures are in: {tree.overview()}. {fix}"
    )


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
