"""Cityscapes' finely annotated frames, as they are distributed."""

from pathlib import Path

from hyperseg_jax.data.labels.standard import CITYSCAPES, index_table
from hyperseg_jax.data.readers.source import FilePair, Source
from hyperseg_jax.data.readers.tree import files_by_stem, find_folders, walk
from hyperseg_jax.errors import HyperSegError

HOW_TO_GET = (
    "Register at https://www.cityscapes-dataset.com/, get leftImg8bit_trainvaltest.zip and "
    "gtFine_trainvaltest.zip, unpack both into one folder, and pass that as --data."
)
NO_TEST_LABELS = "Cityscapes publishes no labels for it. Use 'val'."
_SPLITS = ("train", "val")


def is_cityscapes(root: Path) -> bool:
    """Whether either of the two archives is unpacked here."""
    return any(find_folders(root, name) for name in ("leftImg8bit", "gtFine"))


def read_cityscapes(root: Path) -> Source:
    """Reads the labelIds masks or, in a copy that has only those, the labelTrainIds."""
    source = Source("cityscapes", str(root), {}, CITYSCAPES, absent={"test": NO_TEST_LABELS})
    images, masks = (_find(root, name) for name in ("leftImg8bit", "gtFine"))
    ending = "_gtFine_labelIds"
    if not any(_frames(masks / split, ending) for split in _SPLITS):
        ending, source.table = "_gtFine_labelTrainIds", index_table(len(CITYSCAPES.names))
        source.notes.append("There are no labelIds masks, so the labelTrainIds masks are read.")
    for split in _SPLITS:
        frames, labels = _frames(images / split, "_leftImg8bit"), _frames(masks / split, ending)
        source.splits[split] = [
            FilePair(f"{split}/{name}", path, labels[name])
            for name, path in frames.items()
            if name in labels
        ]
        source.strays[split] = [
            f"{path} has no {partner}. Unpack the archives again."
            for own, others, partner in ((frames, labels, "mask"), (labels, frames, "image"))
            for name, path in own.items()
            if name not in others
        ]
    if not source.pairs():
        raise HyperSegError(f"{root} has no frame with a labelIds mask. {HOW_TO_GET}")
    return source


def _find(root: Path, name: str) -> Path:
    if not (found := find_folders(root, name)):
        raise HyperSegError(f"{root} has no folder {name}. {HOW_TO_GET}")
    return found[0] / name


def _frames(split: Path, ending: str) -> dict[str, str]:
    return {
        stem.removesuffix(ending): path
        for city, _ in (walk(split) if split.is_dir() else ())
        for stem, path in files_by_stem(city).items()
        if stem.endswith(ending)
    }
