"""Which results `predict` writes, and their names, which never replace an input or a label."""

import collections
import contextlib
import dataclasses
import itertools
import json
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from hyperseg_jax.errors import HyperSegError, suggest
from hyperseg_jax.files import atomic_text, user_path
from hyperseg_jax.inference.regions import RegionFilter
from hyperseg_jax.media import discovery as names
from hyperseg_jax.media.discovery import (
    CONFIDENCE,
    FRAMES,
    GEOTIFF,
    MASK,
    OVERLAY,
    POLYGONS,
    SOFTWARE,
    VIDEO,
    VIDEO_SUFFIXES,
    is_our_output,
    walk_media,
)
from hyperseg_jax.media.georeference import is_georeferenced
from hyperseg_jax.media.pictures import picture_size

# What each kind adds to its input's stem. The later endings are for georeferenced inputs.
ENDINGS = {
    "mask": (names.MASK, names.GEOTIFF),
    "overlay": (names.OVERLAY,),
    "confidence": (names.CONFIDENCE,),
    "probabilities": (names.PROBABILITIES,),
    "polygons": (names.POLYGONS, names.GEOJSON),
    "cutout": (names.CUTOUT,),
}
# The kinds that are one file for all inputs.
FILES = {"coco": "coco.json", "table": "areas.csv"}
_MARK = json.dumps({"generator": SOFTWARE})[:-1]
_PICTURES = (".png", ".jpg", ".tif")


@dataclasses.dataclass(frozen=True)
class SaveOptions:
    """`"mask" in wanted` tells whether masks are.

    Attributes:
        kinds: Keys of `ENDINGS` and `FILES`.
        tolerance: The most pixels by which simplifying moves a polygon's edge.
        keep: The classes that a cutout shows.
        regions: Those that are dropped from every result but the probabilities.
    """

    kinds: frozenset[str] = frozenset({"mask", "overlay"})
    tolerance: float = 1.0
    keep: tuple[int, ...] = ()
    regions: RegionFilter = dataclasses.field(default_factory=RegionFilter)

    def __post_init__(self) -> None:
        for kind in sorted(self.kinds - {*ENDINGS, *FILES}):
            raise HyperSegError(f"--save has no '{kind}'. {suggest(kind, [*ENDINGS, *FILES])}")
        if not 0 <= self.tolerance <= 100:
            raise HyperSegError(f"--tolerance is {self.tolerance}, but must be 0 to 100 pixels.")

    def __contains__(self, kind: str) -> bool:
        return kind in self.kinds

    @property
    def endings(self) -> tuple[str, ...]:
        """All that an image may add to its stem."""
        return tuple(end for kind, ends in ENDINGS.items() if kind in self for end in ends)

    @property
    def needs_outlines(self) -> bool:
        return "polygons" in self or "coco" in self

    @property
    def needs_confidence(self) -> bool:
        return "confidence" in self or self.regions.min_confidence > 0

    def without(self, *kinds: str) -> "SaveOptions":
        return dataclasses.replace(self, kinds=self.kinds - set(kinds))


class Input(NamedTuple):
    """`stem` is the path of its outputs, less their endings."""

    source: str
    kind: Literal["image", "video", "camera"]
    stem: Path

    def output(self, ending: str) -> Path:
        """A result's path. A GeoTIFF mask gets a longer name where it would be its own input."""
        path = self.stem.with_name(self.stem.name + ending)
        if ending == GEOTIFF and os.path.exists(path) and os.path.exists(self.source):
            return self.output("_mask" + ending) if path.samefile(self.source) else path
        return path

    @property
    def endings(self) -> tuple[str, ...]:
        return (MASK, OVERLAY, CONFIDENCE) if self.kind == "image" else (VIDEO, FRAMES)


def find_inputs(
    names: Sequence[str],
    output: Path,
    wanted: SaveOptions = SaveOptions(),
    left_out: list[Path] | None = None,
    listed: Sequence[Path] = (),
) -> tuple[list[Input], list[str]]:
    """The inputs, and a message for each name that gave none.

    A folder's tree is mirrored in `output`, under the folder's name if there are several. Its
    files that are neither images nor videos are added to `left_out`. The `listed` files, from
    a list or a split, keep their paths below the folder that holds them all.
    """
    found: dict[object, Input] = {}
    problems: list[str] = []
    paths = [user_path(name) for name in names]
    several = sum(map(os.path.isdir, paths)) > 1

    def add(file: Path, target: Path) -> None:
        item = Input(
            str(file), "video" if file.suffix.lower() in VIDEO_SUFFIXES else "image", target
        )
        found.setdefault((os.path.realpath(file.parent), file.name), item)

    for name, path in zip(names, paths, strict=True):
        if os.path.isdir(path):
            base = output / path.resolve().name if several else output
            files = list(walk_media(path, output, problems, [] if left_out is None else left_out))
            for file in files:
                add(file, base / file.relative_to(path))
            if not files:
                problems.append(f"{name} holds no images or videos. Check the path.")
        elif re.fullmatch(r"camera:\d+", name) and not path.exists():
            found[name] = Input(name, "camera", output / name.replace(":", "_"))
        else:
            add(path, output / path.name)
    for file, inside in zip(listed, _below_common_folder(listed), strict=True):
        add(file, output.joinpath(*inside))
    return _with_distinct_stems(list(found.values()), output, wanted), problems


def _below_common_folder(files: Sequence[Path]) -> list[tuple[str, ...]]:
    parts = [Path(os.path.abspath(file)).parts for file in files]
    levels = zip(*(own[:-1] for own in parts), strict=False)
    shared = sum(1 for _ in itertools.takewhile(lambda level: len(set(level)) == 1, levels))
    return [own[max(1, shared) :] for own in parts]  # Drives may differ, and none is a folder.


def _with_distinct_stems(inputs: list[Input], output: Path, wanted: SaveOptions) -> list[Input]:
    """Drops each file's suffix, unless two would then collide, as a.jpg and a.png do."""

    def keys(item: Input) -> set[str]:  # File systems may not tell upper case from lower.
        endings = {*item.endings, *(wanted.endings if item.kind == "image" else ())}
        return {f"{item.stem}{ending}".casefold() for ending in endings}

    short = [item._replace(stem=item.stem.with_suffix("")) for item in inputs]
    counts = collections.Counter(key for item in short for key in keys(item))
    if "coco" in wanted:
        counts[str(output / FILES["coco"]).casefold()] += 1
    taken = {key for key, count in counts.items() if count == 1}
    repeats: collections.Counter[Path] = collections.Counter()
    results = []
    for full, item in zip(inputs, short, strict=True):
        if any(counts[key] > 1 for key in keys(item)):
            item = full
            while keys(item) & taken:
                repeats[full.stem] += 1
                item = full._replace(stem=full.output(f"-{repeats[full.stem] + 1}"))
            taken |= keys(item)
        results.append(item)
    return results


@contextlib.contextmanager
def json_with_list(
    path: Path, head: Mapping[str, Any], key: str, tail: Mapping[str, Any] | None = None
) -> Iterator[Callable[[Any], Any]]:
    """Yields a function that adds an item to the list under `key`. `tail` is read at the end.

    The file is ASCII, since pycocotools reads it in the system's encoding.
    """
    with atomic_text(path, "ascii") as write:
        write(f"{_MARK}{_members(head)},\n{json.dumps(key)}: [")
        separators = itertools.chain(["\n"], itertools.repeat(",\n"))
        yield lambda item: write(next(separators) + json.dumps(item, allow_nan=False))
        write(f"\n]{_members(tail or {})}}}\n")


def is_our_json(path: Path) -> bool:
    """Whether the file is as `predict` left it. A tool that saves it again begins it otherwise."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(len(_MARK)) == _MARK.encode()
    return False


def _members(members: Mapping[str, Any]) -> str:
    return "".join(f",\n{json.dumps(key)}: {json.dumps(value)}" for key, value in members.items())


def refuse_overwriting(
    inputs: Sequence[Input],
    *,
    overwrite: bool = False,
    wanted: SaveOptions = SaveOptions(),
    output: Path | None = None,
) -> None:
    """Refuses outputs that are inputs, or that would replace other pictures beside them.

    Unless `overwrite`, it also refuses masks, polygons and tables that are not as `predict` wrote
    them. No other file is opened. `output` is the folder of the files that cover all inputs.
    """
    sources = {Path(item.source).resolve() for item in inputs}
    folders = {path.parent for path in sources}
    targets = [(item.source, *target) for item in inputs for target in _existing(item, wanted)]
    if output:
        totals = (output / name for kind, name in FILES.items() if kind in wanted)
        targets += [("all inputs", path, True) for path in totals if path.is_file()]
    for source, target, may_be_labels in targets:
        path = target.resolve()
        is_neighbour = path.parent in folders and target.suffix in _PICTURES
        if path in sources or (is_neighbour and not is_our_output(path)):
            fix = "Choose another --output."
        elif may_be_labels and not (overwrite or is_neighbour) and _is_foreign(target):
            fix = "It may hold someone's work. Choose another --output, or add --overwrite."
        else:
            continue
        raise HyperSegError(f"The result for {source} would overwrite {path}. {fix}")


def _existing(item: Input, wanted: SaveOptions) -> Iterator[tuple[Path, bool]]:
    """The input's outputs that are there already, and whether each may hold labels."""
    if item.kind != "image":
        yield from ((path, False) for path in map(item.output, item.endings) if path.exists())
        if "polygons" in wanted:
            yield from ((path, True) for path in item.output(FRAMES).glob(f"*{POLYGONS}"))
        return
    for ending in wanted.endings:
        path = item.output(ending)
        if path.exists() and (ending != GEOTIFF or is_georeferenced(item.source)):
            yield path, ending in (MASK, GEOTIFF) or ending.endswith("json")


def _is_foreign(path: Path) -> bool:
    if path.suffix == ".csv":
        from hyperseg_jax.results.regions import is_our_table

        return not is_our_table(path)
    if path.suffix not in _PICTURES:
        return not is_our_json(path)
    try:
        return not is_our_output(path) and bool(picture_size(path))
    except HyperSegError:  # A torn file is no label.
        return False
