"""Table finished runs by the keys in which they differ, with mean and spread over seeds."""

import argparse
import collections
import dataclasses
import glob
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hyperseg_jax.errors import HyperSegError, suggest
from hyperseg_jax.files import write_json
from hyperseg_jax.formats import workdir

if TYPE_CHECKING:
    from hyperseg_jax.evaluation.runs import FinishedRun, SeedGroup

_MOST_COLUMNS = 4  # With more keys than this, a row lists only its unusual values.
_OF_THE_DATA = ("data.", "pictures", "python.data", "python.val_data", "model.num_classes")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "runs",
        nargs="+",
        metavar="RUN",
        type=Path,
        help="work directories, folders that hold them, or patterns such as 'runs/lr-*'",
    )
    parser.add_argument(
        "--checkpoint",
        choices=("last", "best"),
        default="last",
        help="whose score to take (default: last, since the best is chosen on the scored split)",
    )
    parser.add_argument(
        "--ignore-key",
        action="append",
        default=[],
        metavar="KEY",
        help="average over runs that differ in this key, such as data.path for copies of a dataset",
    )
    parser.add_argument("--json", metavar="FILE", type=Path, help="also write the table as JSON")


def run(args: argparse.Namespace) -> int:
    from hyperseg_jax.evaluation.runs import PICTURES, group_by_settings, read_run

    folders = _find_folders(args.runs)
    _refuse_overwriting_runs(args.json, folders)
    runs, left_out = [], {}
    for folder in folders:
        try:
            runs.append(read_run(folder))
        except (HyperSegError, OSError) as error:
            left_out[str(folder)] = str(error)
    omissions = [f"Left out {folder}: {reason}" for folder, reason in left_out.items()]
    if not runs:
        raise HyperSegError("\n".join(["There is no finished run to compare.", *omissions]))
    runs = _with_newer_keys(runs)
    known = {PICTURES}.union(*(each.config | each.from_python for each in runs))
    if unknown := sorted(set(args.ignore_key) - known):
        hint = suggest(unknown[0], known)
        raise HyperSegError(f"--ignore-key: these runs have no key '{unknown[0]}'. {hint}")
    groups = group_by_settings(runs, args.checkpoint, args.ignore_key)
    print("\n".join([*_table(groups), "", *_notes(groups, args.checkpoint), *omissions]))
    if args.json:
        rows = [_group_json(group, args.checkpoint) for group in groups]
        header = {"checkpoint": args.checkpoint, "keys": list(groups[0].values)}
        write_json(args.json, header | {"groups": rows, "left_out": left_out})
    return 0


def _find_folders(given: Sequence[Path]) -> list[Path]:
    """Each once. Patterns are expanded here too, since not every shell does so."""
    found: dict[str, Path] = {}
    for path in given:
        matches = [path] if os.path.lexists(path) else map(Path, sorted(glob.glob(str(path))))
        if not (folders := [folder for match in matches for folder in _runs_in(match)]):
            raise HyperSegError(f"There is no {path}. Give work directories, such as runs/*.")
        for folder in folders:
            found.setdefault(os.path.realpath(folder), folder)
    return list(found.values())


def _runs_in(path: Path) -> list[Path]:
    if _is_run(path) or not os.path.isdir(path):
        return [path]
    return [child for child in sorted(path.glob("*")) if _is_run(child)] or [path]


def _is_run(path: Path) -> bool:
    return any(os.path.exists(path / name) for name in (workdir.MARKER, workdir.CHECKPOINTS))


def _refuse_overwriting_runs(output: Path | None, folders: Sequence[Path]) -> None:
    own = (folder / name for folder in folders if _is_run(folder) for name in workdir.CONTENTS)
    if output and any(output.resolve().is_relative_to(path.resolve()) for path in own):
        raise HyperSegError(f"--json: {output} is part of a run. Choose another path.")


def _with_newer_keys(runs: list["FinishedRun"]) -> list["FinishedRun"]:
    """Gives a run of an earlier release the keys that it lacks, with the values that it ran as."""
    keys = {key for each in runs for key in each.config}
    if all(each.config.keys() == keys for each in runs):
        return runs
    from hyperseg_jax.config.defaults import BEFORE_THE_KEY, base_config
    from hyperseg_jax.config.loader import dotted

    implied = dotted(base_config().to_dict()) | BEFORE_THE_KEY
    return [dataclasses.replace(each, config=implied | each.config) for each in runs]


def _table(groups: Sequence["SeedGroup"]) -> Iterator[str]:
    """Markdown that lines up in a terminal too."""
    keys, usual = list(groups[0].values), _usual_values(groups)
    rows = [[*(["settings"] if usual else keys), "mIoU", "std", "seeds", "runs"]]
    for group in groups:
        cells = [_text(value) for value in group.values.values()]
        if usual:
            cells = [_pairs({k: v for k, v in group.values.items() if (k, v) not in usual.items()})]
        std = "-" if group.std is None else f"{100 * group.std:.2f}"
        names = ", ".join(str(each.folder) for each in group.runs)
        rows.append([*cells, f"{100 * group.mean:.2f}", std, str(len(group.runs)), names])
    rows = [[cell.replace("|", r"\|").replace("\n", r"\n") for cell in row] for row in rows]
    widths = [min(48, max(3, *map(len, column))) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    for row in rows:
        yield f"| {' | '.join(map(str.ljust, row, widths))} |"


def _usual_values(groups: Sequence["SeedGroup"]) -> dict[str, Any]:
    """Each key's commonest value, if there are too many keys for a column each."""
    keys = groups[0].values if len(groups[0].values) > _MOST_COLUMNS else {}
    counts = {key: collections.Counter(group.values[key] for group in groups) for key in keys}
    return {key: count.most_common(1)[0][0] for key, count in counts.items()}


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return ",".join(map(str, value)) or "()"
    if isinstance(value, bool):
        return str(value).lower()
    return "-" if value is None else str(value) or '""'


def _pairs(values: dict[str, Any]) -> str:
    return " ".join(f"{key}={_text(value)}" for key, value in values.items()) or "-"


def _notes(groups: Sequence["SeedGroup"], checkpoint: str) -> Iterator[str]:
    yield (
        f"mIoU is the mean over seeds at each run's {checkpoint} step, on its validation split. "
        "std is the sample standard deviation, which needs two seeds."
    )
    if usual := _usual_values(groups):
        yield f"Unless a row says otherwise: {_pairs(usual)}"
    if keys := [key for key in groups[0].values if key.startswith(_OF_THE_DATA)]:
        yield f"The runs differ in their data ({', '.join(keys)}), so scores may not be comparable."
    if len({tuple(group.values.values()) for group in groups}) < len(groups):
        yield "Some runs have the same settings and the same seed, so they are not averaged."
    for each in (each for group in groups for each in group.runs if each.unlike_paper):
        yield f"{each.folder} is not comparable with the paper: {each.unlike_paper}"


def _group_json(group: "SeedGroup", checkpoint: str) -> dict[str, Any]:
    runs = [
        {
            "workdir": str(each.folder),
            "seed": each.config["seed"],
            "miou": each.scores[checkpoint],
            "unlike_paper": each.unlike_paper,
        }
        for each in group.runs
    ]
    return {"values": group.values, "miou": group.mean, "std": group.std, "runs": runs}
