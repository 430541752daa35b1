"""Segments image files, and finds those that a list or a dataset's split names.

The dataset readers are imported where they are used, so that `predict` on plain files is quick.
"""

import dataclasses
import functools
import importlib.util
import itertools
import logging
import math
import os
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hyperseg_jax.card import ModelCard
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.errors import HyperSegError, counted, needs_extra
from hyperseg_jax.files import user_path
from hyperseg_jax.inference.pipeline import Finish, Pipeline, Prepared, helper_threads, map_ahead
from hyperseg_jax.inference.sizes import DEFAULT_WINDOW
from hyperseg_jax.media.georeference import is_georeferenced
from hyperseg_jax.media.picture_files import MAX_PIXELS, is_image_file
from hyperseg_jax.media.pictures import Raster, picture_size, read_raster
from hyperseg_jax.results.outputs import Input, SaveOptions
from hyperseg_jax.results.painter import Painter
from hyperseg_jax.results.writer import Collect, ImageSummary, save_results

_log = logging.getLogger(__name__)

HUGE_PIXELS = 20_000_000  # Such images are not overlapped, so that only one is in memory.

_HEADER = re.compile(r"(?:(?:image|img|picture|file|id|name|path)s?[\W_]*)+", re.IGNORECASE)
_Outcome = tuple[Input, ImageSummary | str]


def segment_images(
    inputs: Sequence[Input],
    stages: Pipeline,
    painter: Painter,
    *,
    overlays: bool = True,
    wanted: SaveOptions = SaveOptions(),  # noqa: B008 (it is frozen)
    collect: Collect = lambda *_: None,
) -> Iterator[str | None]:
    """Writes each image's results, and yields None, or why it failed. That stops no other."""
    wanted = wanted if overlays else wanted.without("overlay")
    for (huge, mapped), group in itertools.groupby(inputs, _kind):
        # A larger raster shows more ground, and not larger things.
        model = stages.model.at_fixed_scale() if mapped else stages.model
        work = _Work(stages._replace(model=model), painter, wanted)
        for item, outcome in map(work.alone, group) if huge else work.overlapped(group):
            if isinstance(outcome, ImageSummary):
                collect(item, outcome)
            yield outcome if isinstance(outcome, str) else None


def _kind(item: Input) -> tuple[bool, bool]:
    """Whether it is huge, and whether it is georeferenced."""
    return _pixels(item) > HUGE_PIXELS, is_georeferenced(item.source)


class _Read(NamedTuple):
    item: Input
    picture: Raster | str  # Or why it could not be read.


class _Work(NamedTuple):
    stages: Pipeline
    painter: Painter
    wanted: SaveOptions

    def overlapped(self, items: Iterator[Input]) -> Iterator[_Outcome]:
        """Threads read the next images and write the last ones, while the devices run batches."""
        threads = helper_threads()
        started = self.stages.run(items, self._read, probabilities="probabilities" in self.wanted)
        return map_ahead(self._write, started, threads=threads, ahead=2 * threads)

    def alone(self, item: Input) -> _Outcome:
        if outcome := _guarded(item, self._in_strips):
            return item, outcome
        jobs = [self._read(item)]
        (started,) = self.stages.start(jobs, probabilities="probabilities" in self.wanted)
        return self._write(started)

    def _read(self, item: Input) -> tuple[_Read, Prepared | None]:
        try:
            picture = read_raster(item.source, bands := self.stages.model.card.preprocessing.bands)
            return _Read(item, picture), self.stages.prepare(picture.rgb(bands))
        except HyperSegError as error:
            return _Read(item, _reason(item, error)), None

    def _write(self, job: tuple[_Read, Finish]) -> _Outcome:
        (item, picture), finish = job
        if isinstance(picture, str):
            return item, picture
        return item, _guarded(item, functools.partial(self._save, picture, finish))

    def _save(self, picture: Raster, finish: Finish, item: Input) -> ImageSummary:
        if _is_mapped(item):
            from hyperseg_jax.results.geo import save_georeferenced

            return save_georeferenced(item, picture, finish, *self)
        size = picture.values.shape[:2]
        return save_results(item, size, finish, self.painter, self.wanted, picture.valid())[1]

    def _in_strips(self, item: Input) -> ImageSummary | None:
        """None for an image that is to be read whole."""
        stages = self.stages
        if _pixels(item) > MAX_PIXELS:  # A TIFF, since other formats give no size past the limit.
            window = stages.strategy.window or DEFAULT_WINDOW
            stages = stages._replace(strategy=dataclasses.replace(stages.strategy, window=window))
        elif "coco" in self.wanted or not (
            _is_mapped(item) and stages.model.window_for(picture_size(item.source), stages.strategy)
        ):
            return None
        with needs_extra("geo", f"{item.source}: a raster of over {MAX_PIXELS:,} pixels"):
            from hyperseg_jax.results.geo import segment_in_strips
        mapped = is_georeferenced(item.source)
        return segment_in_strips(item, stages, self.painter, self.wanted, georeferenced=mapped)


def _guarded(item: Input, stage: Callable[[Input], Any]) -> Any:
    """The stage's result, or its failure as a message."""
    try:
        return stage(item)
    except HyperSegError as error:
        return _reason(item, error)


def _reason(item: Input, error: HyperSegError) -> str:
    return str(error) if item.source in str(error) else f"{item.source}: {error}"


def _pixels(item: Input) -> int:
    try:
        return math.prod(picture_size(item.source))
    except HyperSegError:
        return 0


def _is_mapped(item: Input) -> bool:
    return is_georeferenced(item.source) and _has_rasterio()


@functools.cache
def _has_rasterio() -> bool:
    if not (found := bool(importlib.util.find_spec("rasterio"))):
        _log.warning(
            "Some inputs are georeferenced, but their results are not. For GeoTIFF masks and "
            "GeoJSON, run: pip install 'hyperseg-jax[geo]'"
        )
    return found


def listed_pictures(path: Path, problems: list[str], among: Sequence[str] = ()) -> list[Path]:
    """The files that a text file lists, one to a line. A line that names none is a problem.

    A path is relative to the list, and may lack its extension. In VOC's ImageSets, a line is an id
    in JPEGImages. A bare name may also be that of one of `among`. Further columns, a header and
    lines that start with # are passed over.
    """
    from hyperseg_jax.data.readers.text_files import read_lines

    notes: list[str] = []
    lines = read_lines(path, notes)
    for note in notes:
        _log.info("%s", note)
    folders, above = [path.parent], Path(os.path.abspath(path)).parent.parent
    if above.name == "ImageSets":
        folders = [above.parent / "JPEGImages", above.parent, path.parent]
    find = functools.partial(_named, folders, functools.cache(_stems_in), _by_stem(among))
    files: list[Path] = []
    faults: list[str] = []
    for number, line in lines:
        found = next(filter(None, map(find, _entries(line))), [])
        if len(found) == 1:
            files += found
        elif not (files or found) and len(faults) < 5 and _is_header(line):
            faults.clear()  # They were a title.
        elif found or not line.startswith("#"):
            fault = f"names no file in {folders[0]}. Correct the line, or remove it."
            if found:
                fault = f"fits both {found[0]} and {found[1]}. Give its folder and extension."
            faults.append(f"{path}, line {number}: '{line}' {fault}")
    if not files:
        fix = faults[0] if faults else "Write one path on each line."
        raise HyperSegError(f"{path} lists no picture. {fix}")
    problems += faults
    return files


def _is_header(line: str) -> bool:
    return any(_HEADER.fullmatch(field.strip(' "')) for field in re.split("[\t;,|]", line))


def _entries(line: str) -> Iterator[str]:
    """The whole line, since names may hold spaces and commas, and then its picture's column."""
    from hyperseg_jax.data.readers.text_files import split_fields

    yield line
    for delimiter in "\t;,| ":
        fields = [field for field in split_fields(line, delimiter) if field]
        if delimiter != " ":
            yield from [*filter(is_image_file, fields), *fields][:1]
        else:
            yield from filter(is_image_file, fields[:1])


def _named(
    folders: list[Path],
    stems_in: Callable[[Path], dict[str, list[Path]]],
    others: dict[str, list[Path]],
    entry: str,
) -> list[Path]:
    """A list is read as NFC, but macOS may store names as NFD. VOC's may start with a slash."""
    tidied = os.path.expanduser(entry.replace("\\", "/"))
    tidied = tidied.removeprefix("/JPEGImages/")
    spellings = dict.fromkeys([entry, tidied, unicodedata.normalize("NFD", tidied)])
    for path in (folder / name for name in spellings for folder in folders):
        if os.path.isfile(path):
            return [path]
        if not is_image_file(path) and (found := stems_in(path.parent).get(path.name)):
            return found
    return others.get(entry, [])


def _stems_in(folder: Path) -> dict[str, list[Path]]:
    names = sorted(os.listdir(folder)) if os.path.isdir(folder) else []
    return _by_stem([os.path.join(folder, name) for name in names if is_image_file(name)])


def _by_stem(pictures: Sequence[str]) -> dict[str, list[Path]]:
    """By their names, with and without the extension."""
    index: dict[str, list[Path]] = {}
    for path in map(Path, pictures):
        for name in (path.stem, path.name):
            index.setdefault(name, []).append(path)
    return index


def split_pictures(
    options: DataOptions, split: str, card: ModelCard, problems: list[str]
) -> list[Path]:
    """The split's image files: those that `eval` scores, or without labels, its list or folder."""
    try:
        pairs, strays = _labelled(options, split, card)
    except HyperSegError:
        if not (files := _unlabelled(options, split, problems)):
            raise
        return files
    if strays and (files := _unlabelled(options, split, problems)):
        masks = {Path(pair.mask_name) for pair in pairs}
        return [file for file in files if file not in masks]
    problems += strays
    return [_image_file(pair, options) for pair in pairs]


def _labelled(options: DataOptions, split: str, card: ModelCard) -> tuple[list[Any], list[str]]:
    """The pairs, and a sentence on each of the split's files that has no partner."""
    from hyperseg_jax.data.datasets import open_dataset
    from hyperseg_jax.data.readers.layouts import read_source
    from hyperseg_jax.data.readers.splits import split_pairs, split_parts
    from hyperseg_jax.data.readers.tree import SPLITS

    source = read_source(options, card.labels)
    names = {SPLITS.get(word.strip().lower()) for word in split.split("+")}
    if names & {"train", "val"} and not (source.splits.get("val") or source.strays.get("val")):
        dataset = open_dataset(options, card.labels, card.preprocessing.bands)
        return split_pairs(dataset.source, split), []  # Only labelled pictures are held out.
    strays = [text for part in split_parts(source, split) for text in source.strays.get(part, ())]
    return split_pairs(source, split), strays


def _unlabelled(options: DataOptions, split: str, problems: list[str]) -> list[Path]:
    """What the split's list names, or else its folders hold. Empty if it has neither."""
    from hyperseg_jax.data.readers import tree
    from hyperseg_jax.data.readers.image_pairs import PictureTree

    root, split = user_path(options.path), tree.SPLITS.get(split.lower(), split)
    if not root.is_dir():
        return []
    if cityscapes := tree.find_folders(root, "leftImg8bit"):
        folder = cityscapes[0] / "leftImg8bit" / split
        return list(map(Path, tree.pictures_under(folder))) if folder.is_dir() else []
    found = PictureTree(listing := tree.Listing(root))
    pictures = found.pictures()
    if options.images:
        pictures = found.chosen(options.images, "--images", "image")
    images = [p for p in pictures if p.place.role in ("image", "")]
    images = [p for p in images if not tree.is_mask_name(p.stem, options.mask_suffix)]
    others = [] if options.split_lists == "none" else listing.files(options.split_lists)
    if path := _list_of(split, others):
        _log.info("The split '%s' is what %s lists.", split, path)
        return listed_pictures(path, problems, [picture.path for picture in images])
    if files := [Path(picture.path) for picture in images if picture.place.split == split]:
        _log.info("The folders named for '%s' hold %s.", split, counted(len(files), "image"))
    return files


def _list_of(split: str, files: list[Path]) -> Path | None:
    """Of several years of VOC, it takes 2012, as the reader does."""
    from hyperseg_jax.data.readers.splits import list_split

    lists = [path for path in files if list_split(path) == split]
    lists = [path for path in lists if "VOC2012" in path.parts] or lists
    if lists[1:]:
        raise HyperSegError(
            f"Both {lists[0]} and {lists[1]} list the split '{split}'. Name the folder of the one "
            "to use with --split-lists=FOLDER."
        )
    return lists[0] if lists else None


def _image_file(pair: Any, options: DataOptions) -> Path:
    names = getattr(pair, "channels", None) or [
        getattr(getattr(pair, "files", pair), "image_name", "")
    ]
    if len(names) > 1 or not is_image_file(names[0]):
        raise HyperSegError(
            f"'{pair.name}' of {options.path} is not one image file, which predict needs. Write "
            "the dataset as files with 'prepare --format=folder', and predict on those."
        )
    return Path(names[0])
