"""PASCAL VOC 2012 and the Semantic Boundaries Dataset (SBD), as they are distributed."""

import re
from pathlib import Path

from hyperseg_jax.data.labels.class_files import is_class_file
from hyperseg_jax.data.labels.standard import VOC
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers.source import FilePair, Pair, Source
from hyperseg_jax.data.readers.split_lists import add_list
from hyperseg_jax.data.readers.tree import files_by_stem, find_folders, walk
from hyperseg_jax.errors import HyperSegError

HOW_TO_GET = (
    "Get VOCtrainval_11-May-2012.tar from http://host.robots.ox.ac.uk/pascal/VOC/voc2012/, unpack "
    "it, and pass the folder that holds VOCdevkit as --data."
)
_HOW_TO_GET_SBD = (
    "Get "
    "https://www2.eecs.berkeley.edu/Research/Projects/CS/vision/grouping/semantic_contours/"
    "benchmark.tgz and unpack it beside VOCdevkit, or name its folder with --sbd-path=FOLDER. "
    "To train on VOC alone, use --train-split=train."
)
_SBD_FOLDERS = ("benchmark_RELEASE", "benchmark", "VOCaug", "SBD", "sbd")
_LISTS = Path("ImageSets", "Segmentation")


def is_voc(root: Path) -> bool:
    """Whether this is VOC or SBD itself, rather than other data in its layout."""
    if voc := _find_voc(root):
        names = files_by_stem(voc / "SegmentationClass")
        has_own_classes = any(is_class_file(voc / name) for name in next(walk(voc))[1])
        is_named_so = all(re.fullmatch(r"20\d\d_\d{6}", name) for name in names)
        return bool(names) and is_named_so and (voc / _LISTS).is_dir() and not has_own_classes
    return any(files_by_stem(sbd / "cls", ".mat") for sbd in find_folders(root, "cls", "img"))


def read_voc(root: Path, options: DataOptions) -> Source:
    """VOC's splits, and "train_aug": VOC's train and all of SBD, without VOC's val."""
    source = Source("voc", str(root), {}, VOC)
    voc = _find_voc(root)
    sbd = _find_sbd(root, voc, options.sbd_path)
    if voc:
        pairs = _pairs("VOC", voc / "JPEGImages", files_by_stem(voc / "SegmentationClass"))
        _add_lists(source, voc / _LISTS, ("train", "val", "trainval"), pairs)
        _add_augmented(source, voc, sbd)
    elif sbd:
        _add_lists(source, sbd, ("train", "val"), _sbd_pairs(sbd))
        source.absent["train_aug"] = f"It needs VOC 2012 as well as SBD. {HOW_TO_GET}"
    else:
        raise HyperSegError(
            f"{root} has no JPEGImages and SegmentationClass. {how_to_get(options)}"
        )
    return source


def how_to_get(options: DataOptions) -> str:
    """What to download for the splits that are asked for."""
    if "train_aug" not in options.train_split:
        return HOW_TO_GET
    return f"{HOW_TO_GET} The split 'train_aug' needs SBD as well. {_HOW_TO_GET_SBD}"


def _find_voc(root: Path) -> Path | None:
    found = find_folders(root, "JPEGImages", "SegmentationClass")
    return min(found, key=lambda folder: folder.name != "VOC2012", default=None)


def _find_sbd(root: Path, voc: Path | None, chosen: str) -> Path | None:
    if chosen:
        folder = Path(chosen).expanduser()
        if not (folder.is_dir() and (found := find_folders(folder, "cls", "img"))):
            raise HyperSegError(f"--sbd-path: {folder} does not hold SBD's folders cls and img.")
        return found[0]
    above = voc.absolute().parents[:2] if voc else ()
    places = [root, *(parent / name for parent in above for name in _SBD_FOLDERS)]
    found = [sbd for place in places if place.is_dir() for sbd in find_folders(place, "cls", "img")]
    return found[0] if found else None


def _pairs(prefix: str, images: Path, masks: dict[str, str]) -> list[Pair]:
    return [
        FilePair(f"{prefix}/{images.name}/{stem}", image, masks[stem])
        for stem, image in files_by_stem(images).items()
        if stem in masks
    ]


def _sbd_pairs(sbd: Path) -> list[Pair]:
    return _pairs("SBD", sbd / "img", files_by_stem(sbd / "cls", ".mat"))


def _add_lists(source: Source, folder: Path, splits: tuple[str, ...], pairs: list[Pair]) -> None:
    lists = {split: path for split in splits if (path := folder / f"{split}.txt").is_file()}
    if not lists:
        raise HyperSegError(
            f"{folder} has no train.txt or val.txt. Unpack the archive again or, if this is other "
            "data in VOC's layout, use --layout=folder."
        )
    for split, path in lists.items():
        add_list(source, split, path, pairs)


def _add_augmented(source: Source, voc: Path, sbd: Path | None) -> None:
    """Where both label an image, VOC's mask is the one used."""
    if sbd is None:
        source.absent["train_aug"] = f"It needs SBD, which was not found. {_HOW_TO_GET_SBD}"
        return
    if not {"train", "val"} <= source.splits.keys():
        source.absent["train_aug"] = f"It needs both train.txt and val.txt in {voc / _LISTS}."
        return
    extra = Source("voc", str(sbd), {})
    _add_lists(extra, sbd, ("train", "val"), _sbd_pairs(sbd))
    taken = {_stem(pair) for split in ("train", "val") for pair in source.splits[split]}
    added = [pair for pair in extra.pairs() if _stem(pair) not in taken]
    source.splits["train_aug"] = source.splits["train"] + added
    strays = (source.strays.get("train", []), *extra.strays.values())
    source.strays["train_aug"] = [text for texts in strays for text in texts]
    source.notes.append(f"'train_aug' is VOC's train and {len(added):,} images of SBD, in {sbd}.")


def _stem(pair: Pair) -> str:
    return pair.name.rpartition("/")[2]
