"""Says where a run with one of the paper's recipes cannot be compared with the paper."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from hyperseg_jax.config.options import Recipe
from hyperseg_jax.data.checking.report import Report


class _Data(NamedTuple):
    name: str
    size: tuple[int, int] | None
    splits: Mapping[str, int]


_PAPERS = {
    "camvid": _Data("CamVid", (720, 960), {"train+val": 468, "test": 233}),
    "cityscapes": _Data("Cityscapes", (1024, 2048), {"train": 2975, "val": 500}),
    "voc": _Data("VOC with SBD", None, {"train_aug": 10_582, "val": 1449}),
}


def data_differences(recipe: Recipe, report: Report) -> str:
    """A warning if the recipe is one of the paper's and the data is not, or else nothing."""
    if not _is_papers(recipe):
        return ""
    paper, found = _PAPERS[recipe.data.layout], []
    if paper.size and report.median_size != paper.size:
        sizes = (f"{width}×{height}" for height, width in (report.median_size, paper.size))
        found.append("the pictures are {}, not {}".format(*sizes))
        if math.prod(report.median_size) < math.prod(paper.size):
            found[-1] += ", so more of each crop is padding"
    splits = recipe.data.train_split, recipe.data.val_split
    for split, (usual, count) in zip(splits, paper.splits.items(), strict=True):
        if (split, report.splits[split]) != (usual, count):
            found.append(
                f"'{split}' has {report.splits[split]:,} pairs, where the paper uses the {count:,} "
                f"of '{usual}'"
            )
    return f"This is not the paper's {paper.name}: {'; '.join(found)}." if found else ""


def model_remarks(recipe: Recipe) -> list[str]:
    """What a reader of the paper would not expect of this model."""
    spec, remarks = recipe.model, []
    if _is_papers(recipe) and spec.wiring == "paper" and _wired_otherwise(recipe):
        remarks.append(
            "The signal is wired as the paper describes. The published score presumably came from "
            "the wiring of the authors' code, which --config.model.wiring=release gives."
        )
    groups, blocks = spec.mapper_groups, len(spec.block_kernels)
    if len(groups) == 1 < blocks and spec.decoder == "dynamic":
        remarks.append(
            f"model.mapper_groups={groups[0]} builds one mapper that all {blocks} blocks share. "
            "For one at each level, as in the paper, write "
            f"model.mapper_groups={','.join(map(str, groups * blocks))}."
        )
    return remarks


def _is_papers(recipe: Recipe) -> bool:
    """The paper's presets, and configs made from them, keep the release's running statistics."""
    return recipe.data.layout in _PAPERS and not recipe.train.warm_statistics


def _wired_otherwise(recipe: Recipe) -> bool:
    """Of the five, `voc` has the wide context head, and `cityscapes_s` a shared mapper."""
    spec = recipe.model
    has_own_mappers = len(spec.mapper_groups) == len(spec.block_kernels)
    return spec.decoder == "dynamic" and spec.context == "split" and has_own_mappers
