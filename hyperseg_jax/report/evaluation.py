"""All that `eval` finds, from one pass over a split, and its text and JSON."""

import contextlib
import dataclasses
import functools
import itertools
import logging
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.opened import Samples
from hyperseg_jax.data.sample import Sample, is_sparse
from hyperseg_jax.errors import HyperSegError, summarise
from hyperseg_jax.evaluation import suspects as label_errors
from hyperseg_jax.evaluation.evaluate import describe_protocol, predict_samples
from hyperseg_jax.evaluation.inputs import ScoringInputs
from hyperseg_jax.evaluation.metrics import Scores, interval, percent
from hyperseg_jax.evaluation.neighbours import Neighbours, find_neighbours
from hyperseg_jax.evaluation.picture_scores import PictureScores, SplitScores, score_picture
from hyperseg_jax.evaluation.runs import RunHistory, read_history
from hyperseg_jax.evaluation.sampling import nearest_logits, tapped_tiles
from hyperseg_jax.evaluation.suspects import Evidence, Suspect
from hyperseg_jax.files import user_path
from hyperseg_jax.inference.pipeline import Pipeline, helper_threads, map_ahead
from hyperseg_jax.inference.segmenter import Segmenter, Strategy
from hyperseg_jax.inference.tiles import ScoreMap, Tiles
from hyperseg_jax.report.thumbnails import Thumbnail, Thumbnails, choose_pictures
from hyperseg_jax.terminal import track

_log = logging.getLogger(__name__)
_SUSPECTS_SHOWN, _LEAST_SUSPICION = 12, 0.25
_CHANGES_SHOWN = 6  # Each way.


@dataclasses.dataclass
class ScoredModel:
    """One model's scores, and how they came about."""

    details: SplitScores
    protocol: str
    origin: str | None = None
    step: int | None = None
    precision: str = "float32"

    @classmethod
    def of(cls, model: Segmenter, strategy: Strategy) -> "ScoredModel":
        protocol = describe_protocol(model, strategy)
        return cls(
            SplitScores(model.class_names), protocol, model.origin, model.step, model.precision
        )

    @property
    def name(self) -> str:
        step = "" if self.step is None else f", step {self.step}"
        return (self.origin or "HyperSeg") + step

    @property
    def interval(self) -> tuple[float, float] | None:
        """95% of a bootstrap over the pictures. One picture has none."""
        counted = sum(picture.pixels > 0 for picture in self.details.pictures)
        return interval(self.details.bootstrap.draws()) if counted > 1 else None

    def to_json(self) -> dict[str, Any]:
        scores = self.details.scores
        return scores.to_json() | {
            "model": self.origin,
            "step": self.step,
            "protocol": self.protocol,
            "miou_interval": self.interval,
            "precision": scores.precision,
            "recall": scores.recall,
            "boundary_iou": self.details.boundary_iou,
            "classes": scores.names,
            "confusion_matrix": scores.matrix.tolist(),
            "pictures": [picture.to_json(scores.names) for picture in self.details.pictures],
        }


@dataclasses.dataclass
class Evaluation:
    """What a report says.

    Attributes:
        labels: The classes.
        model: Its scores.
        split: Data in memory has none.
        against: A second model, on the same pictures.
        missing: A sentence for each thing that could not be scored.
        warnings: Reasons to doubt the score that were found on opening the data.
        suspects: Every picture, the likeliest to have a wrong label first, if that was asked for.
        shown: The pictures for the page by their number, the most telling first.
        run: The run that the model comes from.
        trained_on: How many of the scored pictures are known to be training pictures.
        neighbours: Those that look like training pictures.
        sparse: Whether the labels are clicks and strokes.
    """

    labels: LabelSet
    model: ScoredModel
    split: str | None = None
    against: ScoredModel | None = None
    missing: list[str] = dataclasses.field(default_factory=list)
    warnings: Sequence[str] = ()
    suspects: list[Suspect] = dataclasses.field(default_factory=list)
    shown: dict[int, Thumbnail] = dataclasses.field(default_factory=dict)
    run: RunHistory | None = None
    trained_on: int = 0
    neighbours: Neighbours = Neighbours()  # noqa: RUF009 (it is frozen)
    sparse: bool = False

    @property
    def scores(self) -> Scores:
        return self.model.details.scores

    @property
    def change(self) -> tuple[float, tuple[float, float] | None]:
        """The model's lead in mIoU over the second, and its paired bootstrap's 95% interval."""
        assert self.against
        ours, theirs = self.model.details, self.against.details
        draws = np.subtract(ours.bootstrap.draws(), theirs.bootstrap.draws())
        return ours.scores.miou - theirs.scores.miou, self.model.interval and interval(draws)

    @property
    def top_suspects(self) -> list[Suspect]:
        """Those that are worth a look."""
        return [x for x in self.suspects[:_SUSPECTS_SHOWN] if x.suspicion >= _LEAST_SUSPICION]

    def picture_changes(self) -> dict[int, float]:
        """That lead on each labelled picture, by its number, from the greatest loss on."""
        others = self.against.details.pictures if self.against else []
        pairs = zip(self.model.details.pictures, others, strict=False)
        changes = {a.number: (a.miou or 0) - (b.miou or 0) for a, b in pairs if a.pixels}
        return dict(sorted(changes.items(), key=lambda item: item[1]))

    def to_text(self) -> str:
        lines = [self.scores.to_text()]
        if ends := self.model.interval:
            lines.append("The mIoU's 95% interval is {} to {}.".format(*map(percent, ends)))
        lines.append(f"Model: {self.model.name}.")
        lines.append(f"Split: {self.split or 'all'}. Protocol: {self.model.protocol}")
        return "\n".join(lines + (self._comparison_text(self.against) if self.against else []))

    def _comparison_text(self, against: ScoredModel) -> list[str]:
        ours, theirs = self.scores.iou, against.details.scores.iou
        rows = [(name, ours[name], theirs[name]) for name in ours]
        rows.append(("mIoU", self.scores.miou, against.details.scores.miou))
        width = max(len(name) for name, _, _ in [*rows, ("class", 0, 0)])
        lines = ["", f"{'class':<{width}}  {'model':>7}  {'against':>7}  {'change':>7}"]
        for name, a, b in rows:
            change = "" if a is None or b is None else f"{100 * (a - b):+.2f}"
            lines.append(f"{name:<{width}}  {percent(a):>7}  {percent(b):>7}  {change:>7}")
        if ends := self.change[1]:
            lines.append(
                f"The change's 95% interval is {100 * ends[0]:+.2f} to {100 * ends[1]:+.2f}."
            )
        return [*lines, f"Against: {against.name}. Protocol: {against.protocol}"]

    def to_json(self) -> dict[str, Any]:
        found = self.model.to_json() | {"split": self.split, "left_out": self.missing}
        if self.against:
            change = dict(zip(("miou_change", "miou_change_interval"), self.change, strict=True))
            found |= change | {"against": self.against.to_json()}
        return found


def run_evaluation(
    inputs: ScoringInputs,
    *,
    page: bool = False,
    suspects: bool = False,
    against: Segmenter | None = None,
    batch_size: int | None = None,
    strategy: Strategy = Strategy(),  # noqa: B008 (it is frozen)
) -> Evaluation:
    """Scores the model. `suspects` also ranks the label errors, and `page` does all the rest too.

    For a page, a picture that cannot be read is left out, and named.
    """
    models = [inputs.model, *([_with_classes_of(inputs, against)] if against else [])]
    scored = [ScoredModel.of(model, strategy) for model in models]
    stages = [Pipeline(model, strategy, batch_size=batch_size) for model in models]
    scan = _Scan(stages, inputs.samples, {} if page else None)
    found = Evaluation(inputs.model.card.labels, scored[0], inputs.split, warnings=inputs.warnings)
    found.against = scored[1] if against else None
    thumbnails, evidence = Thumbnails(), []
    everything = range(len(inputs.samples))
    with contextlib.closing(scan.run(everything, page, page or suspects)) as results:
        for result in track(results, "Scoring", len(everything)):
            for model, own in zip(scored, result.scores, strict=True):
                model.details.add(*own)
            evidence += [result.evidence] if result.evidence else []
            if result.thumbnail:
                thumbnails.offer(result.scores[0][0], result.thumbnail)
    for text in (lost := [text for _, text in sorted((scan.unreadable or {}).items())])[:5]:
        _log.warning("Left out: %s", text)
    found.missing, found.suspects = [*inputs.missing, *lost], label_errors.rank_suspects(evidence)
    if inputs.training is not None and isinstance(inputs.samples, Samples):
        found.trained_on = len({*inputs.samples.pairs} & {*inputs.training.pairs})
        if page and not found.trained_on:
            found.neighbours = find_neighbours(inputs.samples, inputs.training)
    if page:
        found.run, found.sparse = run_of(inputs.model), is_sparse(inputs.samples)
        numbers = choose_pictures(scored[0].details.pictures, found.scores.matrix, _wanted(found))
        again = scan.run(sorted(set(numbers) - set(thumbnails)), True, False)
        thumbnails.update({x.scores[0][0].number: x.thumbnail for x in again if x.thumbnail})
        found.shown = {number: thumbnails[number] for number in numbers if number in thumbnails}
    return found


def run_of(model: Segmenter) -> RunHistory | None:
    return read_history(user_path(model.origin)) if model.origin else None


def _with_classes_of(inputs: ScoringInputs, other: Segmenter) -> Segmenter:
    """A second model has the first one's classes. If they have no names, it takes the data's."""
    ours, theirs = inputs.model.card.labels, other.card.labels
    if len(ours.names) != len(theirs.names) or (ours.names != theirs.names and theirs.named):
        raise HyperSegError(
            f"{other.origin or 'The second model'} has the classes {summarise(theirs.names, 12)}, "
            f"but the first has {summarise(ours.names, 12)}. Compare models of the same classes, "
            "or score each by itself."
        )
    return other.with_labels(ours)


def _wanted(found: Evaluation) -> list[list[int]]:
    """The pictures that the sections on label errors and on the second model need."""
    likely = [suspect.number for suspect in found.top_suspects]
    changed = [number for number, change in found.picture_changes().items() if change]
    return [likely, changed[:_CHANGES_SHOWN], changed[::-1][:_CHANGES_SHOWN]]


class _PictureResult(NamedTuple):
    scores: list[tuple[PictureScores, np.ndarray]]  # For each model, from `score_picture`.
    evidence: Evidence | None
    thumbnail: Thumbnail | None


@dataclasses.dataclass
class _Scan:
    """Runs the models side by side, while other threads count what they have predicted."""

    stages: Sequence[Pipeline]
    samples: Sequence[Sample]
    unreadable: dict[int, str] | None
    logits: dict[int, Callable[[], np.ndarray]] = dataclasses.field(default_factory=dict)

    def run(
        self, indices: Sequence[int], shrinks: bool, examines: bool
    ) -> Generator[_PictureResult, None, None]:
        """Each picture's result, with its thumbnail and its evidence if asked."""
        predicted = self._predictions(indices, examines)
        count, threads = functools.partial(self._count, shrinks), helper_threads()
        return map_ahead(count, predicted, threads=threads, ahead=threads)

    def _predictions(
        self, indices: Iterable[int], examines: bool
    ) -> Iterator[tuple[int, Sample, list[np.ndarray]]]:
        first, *others = self.stages
        tap = self._tap if examines else None
        ours = predict_samples(first, self.samples, indices, tap, self.unreadable)
        if not others:
            return ((index, sample, [labels]) for index, sample, labels in ours)
        ours, copy = itertools.tee(ours)
        theirs = predict_samples(others[0], self.samples, (index for index, _, _ in copy))
        return ((*a[:2], [a[2], b[2]]) for a, b in zip(ours, theirs, strict=True))

    def _tap(self, tag: tuple[int, Sample], scores: ScoreMap | Tiles) -> ScoreMap | Tiles:
        index, size = tag[0], (tag[1].label.shape[0], tag[1].label.shape[1])
        rows, cols = label_errors.grid(size)
        if isinstance(scores, ScoreMap):
            self.logits[index] = functools.partial(nearest_logits, scores, size, rows, cols)
            return scores
        return tapped_tiles(scores, rows, cols, lambda x: self.logits.update({index: lambda: x}))

    def _count(self, shrinks: bool, job: tuple[int, Sample, list[np.ndarray]]) -> _PictureResult:
        (index, (image, truth, name), predictions), classes = job, self._classes
        logits = self.logits.pop(index, None)
        return _PictureResult(
            [score_picture(index, name, truth, labels, classes) for labels in predictions],
            label_errors.examine(index, name, truth, logits()) if logits else None,
            Thumbnail.of(image, [truth, *predictions], classes, is_sparse(self.samples))
            if shrinks
            else None,
        )

    @property
    def _classes(self) -> int:
        return int(self.stages[0].model.spec.num_classes)
