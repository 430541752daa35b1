"""The report: `evaluation` scores, `advice` concludes, and `page` writes one HTML file."""

import logging
from typing import Any

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.evaluation.inputs import as_segmenter, open_split
from hyperseg_jax.evaluation.metrics import Scores
from hyperseg_jax.files import PathLike, user_path, write_text
from hyperseg_jax.inference.pipeline import check_batch_size
from hyperseg_jax.inference.segmenter import Segmenter, Strategy
from hyperseg_jax.report.evaluation import Evaluation, ScoredModel, run_evaluation, run_of
from hyperseg_jax.report.page import render_page

__all__ = ["write_report"]
_log = logging.getLogger(__name__)


def write_report(
    model: Segmenter | PathLike,
    data: Any,
    path: PathLike,
    *,
    against: Segmenter | PathLike | None = None,
    split: str | None = None,
    batch_size: int | None = None,
    strategy: Strategy = Strategy(),  # noqa: B008 (it is frozen)
) -> Scores:
    """Scores `model` as `evaluate` does, writes the page of `eval --html`, and returns the scores.

    `against` is a second model to compare with. Only a page is overwritten. If `data` is None and
    the run's own cannot be opened, that is a warning, the page says why, and no picture is scored.
    """
    target = user_path(path)
    if target.is_dir() or (target.is_file() and target.suffix.lower() not in (".html", ".htm")):
        raise HyperSegError(f"{path} exists and is no HTML file. Give a path such as report.html.")
    check_batch_size(batch_size)
    model, second = as_segmenter(model), None if against is None else as_segmenter(against)
    try:
        inputs = open_split(model, data, split, lenient=True)
    except HyperSegError as error:
        if data is not None or split or not (found := write_unscored(model, target, error)):
            raise
        _log.warning("%s has the run's curves alone. %s", path, error)
        return found.scores
    found = run_evaluation(
        inputs, page=True, against=second, batch_size=batch_size, strategy=strategy
    )
    write_text(target, render_page(found))
    return found.scores


def write_unscored(model: Segmenter, path: PathLike, cause: HyperSegError) -> Evaluation | None:
    """The page of a run whose data cannot be opened. A model that is no run gets none."""
    if not (run := run_of(model)):
        return None
    scored = ScoredModel.of(model, Strategy())
    found = Evaluation(model.card.labels, scored, missing=[str(cause)], run=run)
    write_text(path, render_page(found))
    return found
