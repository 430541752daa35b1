"""Makes a `Source` of the annotations of any format."""

import collections
import dataclasses
import os
from pathlib import Path

from hyperseg_jax.data.labels.class_files import IGNORED_NAME
from hyperseg_jax.data.labels.named_classes import is_background, name_classes, uncovered_code
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers.annotations.entries import Annotations, Entry
from hyperseg_jax.data.readers.annotations.locator import Locator, match_entries
from hyperseg_jax.data.readers.annotations.pairs import RasterRules, ShapesPair, size_quirks
from hyperseg_jax.data.readers.annotations.yolo import looks_like_labels
from hyperseg_jax.data.readers.folder_faults import orphaned_labels
from hyperseg_jax.data.readers.source import Source
from hyperseg_jax.data.readers.tree import is_view_name, parse_folder
from hyperseg_jax.errors import HyperSegError, counted, summarise
from hyperseg_jax.media.discovery import is_result

_SPARSE_HINT = (
    "To learn from points and lines, and leave the other pixels unlabelled, use --sparse."
)


def assemble(
    found: Annotations, locator: Locator, options: DataOptions, class_files: list[Path]
) -> Source:
    """Pairs in no split are under "". `class_files` order the classes if no file declares them."""
    source = Source(found.layout, str(locator.root), {})
    entries = match_entries(found, locator, options.embedded)
    entries += _unlisted(source, found, entries, locator, options)
    if not options.is_first_reading:
        entries = _without_doubtful_background(entries, found, locator)
    if options.skips_empty:  # These need no picture.
        entries = [entry for entry in entries if entry.path or entry.shapes]
    for file, text in found.faults:
        split = locator.split_of(file, by_name=found.layout not in ("labelme", "yolo"))
        source.strays.setdefault(split, []).append(text)
    for entry in (entry for entry in entries if entry.problem):
        source.strays.setdefault(entry.split, []).append(entry.problem)
    good = [entry for entry in entries if not entry.problem]
    if not good:
        raise _nothing_usable(source, found)
    fills_boxes = _fills_boxes(source, found, good, options)
    used = {s.label for entry in good for s in entry.shapes if fills_boxes or not s.is_box}
    source.class_files = [] if found.classes else class_files
    classes = found.classes | dict.fromkeys(sorted(used - found.classes.keys()))
    codes = name_classes(source, options, classes, used)
    is_first, quirks = options.is_first_reading, size_quirks(found, good)
    holes = "fill" if is_first and options.holes == "auto" else options.holes
    rules = RasterRules(
        codes, found.is_layered, found.is_relative, options.mask_frame, holes, is_first
    )
    drawn = dataclasses.replace(rules, uncovered=uncovered_code(codes, options))
    compares = options.embedded == "auto" and not is_first
    for entry, name in zip(good, _names(good, locator, found.layout), strict=True):
        own = rules if entry.is_implied and options.missing_masks == "background" else drawn
        pair = _pair(entry, name, own, fills_boxes, quirks.get(str(entry.file), ""), compares)
        source.splits.setdefault(entry.split, []).append(pair)
    for split in source.strays:
        source.splits.setdefault(split, [])
    _describe(source, found, good, options)
    return source


def _pair(
    entry: Entry, name: str, rules: RasterRules, fills_boxes: bool, quirk: str, compares: bool
) -> ShapesPair:
    shapes = tuple(shape for shape in entry.shapes if fills_boxes or not shape.is_box)
    boxes = (shape for shape in entry.shapes if shape.is_box and not fills_boxes)
    beneath = tuple(box._replace(label=IGNORED_NAME) for box in boxes)
    place = f"{entry.file}, image '{entry.picture}',"
    picture = (entry.path, place, entry.is_embedded, entry.size)
    twins = (str(entry.file), entry.twin) if compares and entry.twin else ()
    return ShapesPair(name, *picture, shapes, beneath, rules, quirk, twins)


def _names(entries: list[Entry], locator: Locator, layout: str) -> list[str]:
    """Paths in the dataset, with their extensions only where they must be."""
    paths = ["/".join(locator.parts(entry.path)) for entry in entries]
    stems = collections.Counter(os.path.splitext(path)[0] for path in set(paths))
    return [path if stems[stem := os.path.splitext(path)[0]] > 1 else stem for path in paths]


def _unlisted(
    source: Source, found: Annotations, entries: list[Entry], locator: Locator, options: DataOptions
) -> list[Entry]:
    """Pictures that nothing annotates are left out, unless they are meant as background."""
    taken = {path for entry in entries for path in (entry.path, entry.copy)}
    files = {entry.file for entry in entries} | {file for file, _ in found.faults}
    stems = {os.path.join(file.parent, file.stem) for file in files}
    rest = [
        path
        for path in locator.pictures
        if path not in taken and os.path.splitext(path)[0] not in stems and _is_photo(path, locator)
    ]
    rest = [path for path in rest if not is_result(path)]
    if options.missing_masks == "background":
        splits = {os.path.dirname(e.path): e.split for e in entries}
        return [
            Entry(Path(path), os.path.basename(path), path=path, split=split, is_implied=True)
            for path in rest
            for split in [locator.split_of(path) or splits.get(os.path.dirname(path), "")]
        ]
    if rest:
        source.warnings.append(
            f"Left out {counted(len(rest), 'picture')} with no annotations: {summarise(rest, 3)}. "
            "If they show only background, use --missing-masks=background."
        )
    return []


def _without_doubtful_background(
    entries: list[Entry], found: Annotations, locator: Locator
) -> list[Entry]:
    """Where labels have no picture, the pictures with no labels become a fault of `found`."""
    stems = {os.path.splitext(path)[0] for path in locator.pictures}
    faulty = {
        file
        for file, _ in found.faults
        if str(file.with_suffix("")) not in stems
        and (file.suffix.lower() != ".txt" or looks_like_labels(file))
    }
    by_name = found.layout not in ("labelme", "yolo")
    lost = {locator.split_of(file, by_name): file for file in sorted(faulty)}
    lost |= {entry.split: entry.file for entry in entries if entry.shapes and not entry.path}
    kept: list[Entry] = []
    doubtful: dict[Path, list[str]] = {}
    for entry in entries:
        if entry.is_implied:
            file = (
                lost.get(entry.split, lost.get(""))
                if entry.split
                else min(lost.values(), default=None)
            )
        else:
            file = entry.file if entry.file in faulty and entry.path and not entry.shapes else None
        if file:
            doubtful.setdefault(file, []).append(entry.path)
        else:
            kept.append(entry)
    found.faults += [(file, orphaned_labels(paths, str(file))) for file, paths in doubtful.items()]
    return kept


def _is_photo(path: str, locator: Locator) -> bool:
    roles = {parse_folder(part).role for part in locator.parts(path)[:-1][-2:]}
    return "other" not in roles and roles != {"mask"} and not is_view_name(Path(path).stem)


def _fills_boxes(
    source: Source, found: Annotations, entries: list[Entry], options: DataOptions
) -> bool:
    shapes = (shape for entry in entries for shape in entry.shapes)
    counts = collections.Counter(s.is_box and s.label != IGNORED_NAME for s in shapes)
    if not counts:
        raise _nothing_usable(source, found)
    if options.boxes == "fill" or not counts[True]:
        return True
    if not counts[False] and found.layout != "labelme":
        file = next(entry.file for entry in entries if entry.shapes)
        raise HyperSegError(
            f"The annotations in {source.location} are bounding boxes alone, as in {file}. Boxes "
            "are for detection, and segmentation needs outlines: export polygons or masks. If the "
            "objects really are these rectangles, use --boxes=fill."
        )
    if not counts[False]:
        source.warnings.append(
            "All the shapes are rectangles, and are filled as labelme fills them. If they are "
            "bounding boxes for detection, a model will learn boxes and not outlines."
        )
    elif found.fills_boxes:
        source.notes.append(f"{counts[True]:,} boxes among the shapes are filled with their class.")
    else:
        source.warnings.append(
            f"{counts[True]:,} objects have a box but no outline, so the unlabelled pixels in "
            "their boxes are ignored. To fill the boxes, use --boxes=fill."
        )
    return found.fills_boxes


def _describe(
    source: Source, found: Annotations, entries: list[Entry], options: DataOptions
) -> None:
    files = list(dict.fromkeys(entry.file for entry in entries if entry.shapes))
    shapes = sum(len(entry.shapes) for entry in entries)
    rule = "the later or higher one" if found.is_layered else "the smaller one"
    source.notes[:0] = [
        f"{shapes:,} shapes are read from {summarise(list(map(str, files)), 2)}. "
        f"Where two overlap, {rule} wins.",
        *_fewer(found.notes),
    ]
    empty = [entry for entry in entries if not entry.shapes]
    if options.sparse:
        empty = [e for e in empty if e.is_implied and options.missing_masks == "background"]
    if empty and options.empty_masks != "skip":
        taken = counted(len(empty), "picture")
        source.notes.append(f"Took {taken} with no shape as all background.")
    source.warnings += found.warnings
    if found.no_area:
        fix = f" {_SPARSE_HINT}" * bool(found.marks)
        source.warnings.append(f"Shapes with no area are left out: {_no_area(found)}.{fix}")
    drawn = sum(any(is_background(shape.label) for shape in entry.shapes) for entry in entries)
    if 2 * drawn > len(entries) and not (options.sparse or found.marks):
        source.notes.append(
            "Most pictures have a shape called background, and what no shape covers counts as "
            "background too. If those pixels are unlabelled, use --sparse."
        )


def _fewer(notes: list[str]) -> list[str]:
    """Thousands of files may have the same note on their encoding."""
    notes = list(dict.fromkeys(notes))
    alike = [note for note in notes if "Windows-1252" in note][3:]
    more = [f"So were {len(alike):,} more files."] if alike else []
    repeated = set(alike)
    return [note for note in notes if note not in repeated] + more


def _no_area(found: Annotations) -> str:
    return ", ".join(f"{count:,} of the kind '{kind}'" for kind, count in found.no_area.items())


def _nothing_usable(source: Source, found: Annotations) -> HyperSegError:
    faults = [text for texts in source.strays.values() for text in texts] + found.warnings
    if not faults:
        kinds = f" Those without one are {_no_area(found)}." if found.no_area else ""
        fix = _SPARSE_HINT if found.marks else "Export polygons or masks."
        faults = [f"They hold no shape with an area.{kinds} {fix}"]
    more = [f"... and {len(faults) - 5:,} more."] if len(faults) > 5 else []
    title = f"None of the {found.layout} annotations in {source.location} can be used:"
    return HyperSegError("\n  ".join([title, *faults[:5], *more]))
