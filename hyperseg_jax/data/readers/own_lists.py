"""Masks with a class list each, as labelme's one-file export writes them, are mapped by name."""

import contextlib
import os

from hyperseg_jax.data.labels.class_files import IGNORED_NAME, ClassRow, read_class_file
from hyperseg_jax.data.labels.named import is_background, name_classes
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers.mask_pairs import RenumberedPair
from hyperseg_jax.data.readers.source import FilePair, Pair, Source
from hyperseg_jax.errors import HyperSegError


def renumber_by_own_lists(source: Source, options: DataOptions) -> None:
    """Does nothing unless the lists that lie beside the masks differ."""
    lists = _lists_beside_masks(source)
    if len({tuple(names.items()) for _, names in lists.values()}) < 2:
        return
    found = sorted({name for _, names in lists.values() for name in names.values()})
    source.class_files = []
    background = next(filter(is_background, found), "")
    codes = name_classes(source, options, dict.fromkeys(found), found, background)
    ignored = dict.fromkeys((-1, 255), codes[IGNORED_NAME])
    for split, pairs in source.splits.items():
        kept: list[Pair] = [pair for pair in pairs if not isinstance(pair, FilePair)]
        for pair in (pair for pair in pairs if isinstance(pair, FilePair)):
            if own := lists.get(os.path.dirname(pair.mask_name)):
                table = ignored | {value: codes[name] for value, name in own[1].items()}
                kept.append(RenumberedPair(pair, own[0], tuple(table.items())))
            else:
                source.strays.setdefault(split, []).append(
                    f"{pair.mask_name} has no readable class list beside it, as the other masks "
                    "have. Export it again."
                )
        source.splits[split] = kept
    example = next(iter(lists.values()))[0]
    source.notes.append(f"Each mask's values are named by the list beside it, such as {example}.")


def _lists_beside_masks(source: Source) -> dict[str, tuple[str, dict[int, str]]]:
    """For each folder of masks, its list and the name that this gives each value."""
    folders = {os.path.dirname(pair.mask_name) for pair in source.pairs()}
    lists = {}
    for path in (path for path in source.class_files if str(path.parent) in folders):
        with contextlib.suppress(HyperSegError):
            rows = read_class_file(path, [])
            if rows[0].colour is None:
                lists[str(path.parent)] = (str(path), _by_value(rows))
    return lists


def _by_value(rows: list[ClassRow]) -> dict[int, str]:
    if rows[0].value is not None:
        return {row.value or 0: row.name for row in rows}
    return dict(enumerate(row.name for row in rows if row.name != IGNORED_NAME))
