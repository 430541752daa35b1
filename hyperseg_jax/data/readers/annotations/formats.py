"""Recognises annotation files by their content, and reads those of the format that covers most."""

import collections
import os
import re
from collections.abc import Iterable
from pathlib import Path

from hyperseg_jax.data.labels.class_files import is_class_file
from hyperseg_jax.data.options import ANNOTATION_LAYOUTS, DataOptions
from hyperseg_jax.data.readers.annotations import coco, cvat, labelme, via, yolo
from hyperseg_jax.data.readers.annotations.assembly import assemble
from hyperseg_jax.data.readers.annotations.cvat import locate_frames
from hyperseg_jax.data.readers.annotations.entries import Annotations
from hyperseg_jax.data.readers.annotations.locator import Locator
from hyperseg_jax.data.readers.annotations.yolo import looks_like_labels
from hyperseg_jax.data.readers.source import Source
from hyperseg_jax.data.readers.splits import settle_splits
from hyperseg_jax.data.readers.text_files import syntax_fault
from hyperseg_jax.data.readers.tree import Listing, pictures_under
from hyperseg_jax.errors import HyperSegError

_SNIFFED_BYTES = 32_768
_MARKS = {
    ".json": {
        "labelme": rb'"(?:imagePath|imageData|shape_type)"|"shapes"\s*:\s*\[\s*(?:\]|\{\s*"label)',
        "via": rb'"(?:_via_img_metadata|shape_attributes|file_attributes)"|"regions"\s*:\s*[\[{]',
        "coco": rb'"(?:file_name|image_id|category_id|iscrowd|supercategory|licenses)"',
    },
    ".csv": {"via": rb"region_shape_attributes"},
    ".xml": {"cvat": rb"<annotations[\s>]|<!DOCTYPE\s+annotations"},
    **{
        end: {"yolo": rb"""(?m)(?:^|[\r{,])\W*(?:names|nc)["']?\s*:"""} for end in (".yaml", ".yml")
    },
}


def annotation_files(files: Iterable[Path]) -> dict[str, list[Path]]:
    """Those of `files` that seem to be annotations, by format."""
    found = collections.defaultdict(list)
    has_labels = False
    for path in files:
        if path.suffix.lower() == ".txt":
            has_labels = has_labels or looks_like_labels(path)
        elif layout := _format_of(path):
            found[layout].append(path)
    if has_labels:
        found.setdefault("yolo", [])
    return {layout: found[layout] for layout in ANNOTATION_LAYOUTS if layout in found}


def read_annotations(listing: Listing, options: DataOptions) -> Source | None:
    """The dataset's annotations, or None if it has none."""
    files = listing.files(options.masks) if options.masks else listing.files()
    formats = annotation_files(files)
    if options.layout in ANNOTATION_LAYOUTS:
        formats = {options.layout: formats.get(options.layout, [])}
    if not formats:
        return None
    locator = Locator(
        listing.root, _pictures(listing, options.images), not options.is_first_reading
    )
    sources, errors = [], []
    for layout, own in formats.items():
        try:
            found = _read(layout, own, files, listing, locator, options)
            if found.entries or found.faults or found.warnings:
                lists = [
                    path for path in listing.files() if is_class_file(path) and path not in own
                ]
                sources.append(assemble(found, locator, options, lists))
        except HyperSegError as error:
            errors.append(error)
    if errors and not sources:
        raise errors[0]
    return _best(sources, errors, listing, options) if sources else None


def _pictures(listing: Listing, pattern: str) -> list[str]:
    if not pattern:
        return listing.pictures()
    folders = [path for path in listing.named(pattern) if path.is_dir()]
    if pictures := [path for folder in folders for path in pictures_under(folder)]:
        return pictures
    raise HyperSegError(f"--images={pattern} names no folder with pictures in {listing.root}.")


def _best(
    sources: list[Source], errors: list[HyperSegError], listing: Listing, options: DataOptions
) -> Source:
    source = max(sources, key=lambda source: len(source.pairs()))
    source.warnings += [f"Other annotations are not used: {error}" for error in errors]
    source.warnings += [
        f"There are also {other.layout} annotations. To use those, give --layout={other.layout}."
        for other in sources
        if other is not source
    ]
    faults = [text for texts in source.strays.values() for text in texts]
    if settle_splits(source, listing, options):
        source.strays.setdefault("train", []).extend(faults)
    return source


def _read(
    layout: str,
    own: list[Path],
    files: list[Path],
    listing: Listing,
    locator: Locator,
    options: DataOptions,
) -> Annotations:
    if layout == "yolo":
        return _read_yolo(own, files, listing, locator, options)
    if layout == "via":
        found = via.read_via(own, options.class_attribute, options.sparse)
    elif layout == "labelme":
        found = labelme.read_labelme(own, options.sparse)
    else:
        if layout == "coco":
            found = coco.read_coco(own, options.is_first_reading)
        else:
            found = cvat.read_cvat(own, options.is_first_reading, options.sparse)
        if not options.is_first_reading:
            locate_frames(found, locator)
    found.faults += _broken_neighbours(own, files)
    return found


def _read_yolo(
    own: list[Path], files: list[Path], listing: Listing, locator: Locator, options: DataOptions
) -> Annotations:
    """`--masks` may name a folder of label files, or one of several descriptions."""
    everything = listing.files()
    labels = everything if own else files
    texts = [path for path in labels if path.suffix.lower() == ".txt"]
    texts += [path for path in everything if is_class_file(path) or path.suffix == ".names"]
    usual = [path for path in everything if re.fullmatch(r"data(set)?\.ya?ml", path.name)]
    texts = list(dict.fromkeys(texts))
    return yolo.read_yolo(own or usual, texts, locator, options.classes, options.is_first_reading)


def _broken_neighbours(own: list[Path], files: list[Path]) -> list[tuple[Path, str]]:
    """Files that are too damaged to be recognised, but lie or are named as the others do."""
    kinds = {(where, path.suffix) for path in own for where in (path.parent, path.name)}
    known, faults = set(own), []
    for path in files:
        is_alike = (path.parent, path.suffix) in kinds or (path.name, path.suffix) in kinds
        if is_alike and path not in known and not _format_of(path):
            faults += [(path, text) for text in [syntax_fault(path)] if text]
    return faults


def _format_of(path: Path) -> str:
    marks = _MARKS.get(path.suffix.lower())
    if not marks or not os.path.isfile(path):
        return ""
    try:
        with path.open("rb") as file:
            text = file.read(_SNIFFED_BYTES)
            file.seek(max(len(text), file.seek(0, os.SEEK_END) - _SNIFFED_BYTES))
            text = (text + file.read(_SNIFFED_BYTES)).replace(b"\0", b"")
    except OSError:
        return ""
    text = text.lstrip(b"\xef\xbb\xbf\xfe\xff")
    return next((layout for layout, mark in marks.items() if re.search(mark, text)), "")
