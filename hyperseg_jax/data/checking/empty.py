"""Pictures in which nothing is labelled. Nobody may have looked at them."""

import numpy as np

from hyperseg_jax.data.checking.measuring import Facts, survey
from hyperseg_jax.data.labels.decoder import Labelling
from hyperseg_jax.data.labels.named import is_background
from hyperseg_jax.data.readers.source import Pair, Source
from hyperseg_jax.errors import HyperSegError, counted, summarise


def is_empty(pair: Pair, facts: Facts, labelling: Labelling) -> bool:
    """Whether it has no shape, or a mask of only background; if no class is so named, of 0."""
    if hasattr(pair, "shapes"):
        return not (pair.shapes or getattr(pair, "beneath", ()))
    if len(facts.codes) != 1:
        return False
    colours = facts.colours if facts.kind == "palette" else None
    keys = labelling.decoder.keys(facts.kind, facts.codes, colours)
    index, names = int(labelling.decoder.look_up(keys)[0]), labelling.labels.names
    if any(map(is_background, names)):
        return index >= 0 and is_background(names[index])
    return index >= 0 and not np.any(keys)


def leave_out_empty(source: Source, labelling: Labelling) -> None:
    """Removes them from every split."""
    pairs = source.pairs()
    measured = survey(source.location, pairs, source.reading)
    empty = {
        p for p, facts in measured if isinstance(facts, Facts) and is_empty(p, facts, labelling)
    }
    if len(empty) == len(pairs):
        raise HyperSegError(
            f"Nothing is labelled in {source.location}, so --empty-masks=skip leaves no picture. "
            "Check the masks."
        )
    for split in source.splits.values():
        split[:] = (pair for pair in split if pair not in empty)
    source.notes.append(f"Left out {counted(len(empty), 'picture')} in which nothing is labelled.")


def mostly_empty(names: list[str], total: int) -> list[str]:
    """The warning, if these are most of the pictures."""
    text = (
        f"Most pictures have no shape or label, and count as all background: {len(names):,} of "
        f"{total:,}, such as {summarise(names[:3])}. If nobody labelled them, leave them out with "
        "--empty-masks=skip. If they show nothing, --empty-masks=keep ends this warning."
    )
    return [text] if 2 * len(names) > total else []
