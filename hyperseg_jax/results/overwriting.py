"""Keeps results off the inputs, and off labels that someone made or corrected."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.pictures import picture_size
from hyperseg_jax.media.provenance import FRAMES, GEOTIFF, MASK, POLYGONS, is_our_output
from hyperseg_jax.results.geo.detecting import is_georeferenced
from hyperseg_jax.results.inputs import Input
from hyperseg_jax.results.json_files import is_our_json
from hyperseg_jax.results.wanted import FILES, Wanted

_PICTURES = (".png", ".jpg", ".tif")


def refuse_overwriting(
    inputs: Sequence[Input],
    *,
    overwrite: bool = False,
    wanted: Wanted = Wanted(),  # noqa: B008 (it is frozen)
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


def _existing(item: Input, wanted: Wanted) -> Iterator[tuple[Path, bool]]:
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
        from hyperseg_jax.results.table import is_our_table

        return not is_our_table(path)
    if path.suffix not in _PICTURES:
        return not is_our_json(path)
    try:
        return not is_our_output(path) and bool(picture_size(path))
    except HyperSegError:  # A torn file is no label.
        return False
