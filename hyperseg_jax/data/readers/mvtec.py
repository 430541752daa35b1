"""MVTec AD's layout: train/good, test/good, test/DEFECT and ground_truth/DEFECT."""

from pathlib import Path

from hyperseg_jax.data.labels.named_classes import name_classes
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers.mask_pairs import BlankPair, MaskSetPair
from hyperseg_jax.data.readers.source import Source
from hyperseg_jax.data.readers.tree import Listing, files_by_stem, normalise_unicode
from hyperseg_jax.errors import HyperSegError

_GOOD = "good"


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
    codes = name_classes(source, options, dict.fromkeys(defects), defects)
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
