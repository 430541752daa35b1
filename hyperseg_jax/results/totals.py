"""The results that are one file for all inputs: the COCO file and the table."""

import collections
import contextlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.results.inputs import Input
from hyperseg_jax.results.saving import Findings
from hyperseg_jax.results.wanted import FILES, Wanted

# Takes an image and what was found in it; or a frame's picture, that, its video and its number.
Collect = Callable[..., None]


@contextlib.contextmanager
def collect_totals(
    output: Path, inputs: Sequence[Input], labels: LabelSet, wanted: Wanted
) -> Iterator[Collect]:
    """The files appear when the block ends, unless nothing was collected."""
    mirrored = collections.Counter(_mirrored(item, output) for item in inputs)
    writers: dict[str, Any] = {}

    def begin() -> None:
        if "coco" in wanted:
            from hyperseg_jax.results.polygons.coco import write_coco

            writers["coco"] = stack.enter_context(write_coco(output / FILES["coco"], labels))
        if "table" in wanted:
            from hyperseg_jax.results.table import write_table

            is_ascii = "".join([*labels.names, *(item.source for item in inputs)]).isascii()
            table = write_table(output / FILES["table"], labels.names, is_ascii=is_ascii)
            writers["table"] = stack.enter_context(table)

    def collect(item: Input, found: Findings, video: str = "", frame: int | None = None) -> None:
        if not writers:
            begin()
        if "coco" in writers:
            name = _mirrored(item, output)
            writers["coco"](item.source if mirrored[name] > 1 else name, found.size, found.outlines)
        if "table" in writers:
            writers["table"](video or item.source, frame, found.measures)

    with contextlib.ExitStack() as stack:
        yield collect


def _mirrored(item: Input, output: Path) -> str:
    """The file's path inside the folder that was given."""
    return (item.stem.parent.relative_to(output) / Path(item.source).name).as_posix()
