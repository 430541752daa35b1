"""Semi-supervised training by distillation: a teacher makes pseudo-labels for unlabelled pictures.

The teacher is a large frozen encoder with a small head that is fitted to the ground-truth masks.
The student, the model in training, then learns from those masks and the pseudo-labels together.
If the labels are sparse, the teacher also fills the rest of their pictures.
"""

import contextlib
import dataclasses
import itertools
import logging
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import jax
import numpy as np

from hyperseg_jax.config.options import Recipe
from hyperseg_jax.data.checking.report import Report
from hyperseg_jax.data.opened import Dataset
from hyperseg_jax.data.sample import Sample
from hyperseg_jax.errors import counted
from hyperseg_jax.evaluation.evaluate import evaluate
from hyperseg_jax.evaluation.metrics import Scores, count_confusion, percent
from hyperseg_jax.files import user_path, writing
from hyperseg_jax.formats import workdir
from hyperseg_jax.inference.segmenter import Segmenter
from hyperseg_jax.media.footage import read_frames
from hyperseg_jax.terminal import track_stage
from hyperseg_jax.training import devices
from hyperseg_jax.training.dinov2 import read_encoder
from hyperseg_jax.training.pseudo_labels import selection
from hyperseg_jax.training.pseudo_labels.crops import TeacherData, TeacherWindow
from hyperseg_jax.training.pseudo_labels.dataset import (
    LEAST_SURE,
    MixedSamples,
    WrittenSamples,
    read_record,
    write_set,
)
from hyperseg_jax.training.pseudo_labels.teacher import Teacher, fit_teacher

_log = logging.getLogger(__name__)
_EPOCHS = 12  # How often the student sees each pseudo-labelled pixel.
_FEWEST_PICTURES = 8
_MOST_SCORED, _LABELLED_PER_SCORED = 40, 6
_CROPS_ON_A_CPU, _MOST_CROPS = 96, 512
_BUSY_FLAG = ".teaching"
_SILENT_SECONDS = 3


@dataclasses.dataclass(frozen=True)
class Distillation:
    """The student's training samples, and the teacher's score on some validation pictures."""

    folder: Path
    samples: Sequence[Sample]
    scored: Sequence[Sample]
    teacher_miou: float
    least_sure: Sequence[str]

    def compare(self, student: Segmenter) -> None:
        """Logs both scores, on the same pictures."""
        miou = evaluate(student, self.scored).miou
        _log.info(
            "On %s, the teacher's mIoU is %s and this model's %s.",
            counted(len(self.scored), "validation picture"),
            *(percent(self.teacher_miou), percent(miou)),
        )
        if self.teacher_miou < miou:
            _log.warning(
                "The teacher is the worse one, so its pseudo-labels may have held the model back. "
                "Train once without --unlabelled, in a new --workdir, and keep the better model."
            )
        if self.least_sure:
            _log.info("Label these next. %s ranks all.", self.folder / LEAST_SURE)
        for picture in self.least_sure:
            _log.info("  %s", picture)


def make_pseudo_labels(
    recipe: Recipe, dataset: Dataset, report: Report, run: Path, *, resumed: bool
) -> Distillation:
    """Writes the pseudo-labels into the work directory `run`. A resumed run keeps its own."""
    folder, options = run / workdir.TAUGHT, recipe.data
    with _leader_only(run / _BUSY_FLAG):
        if devices.is_leader() and not resumed and folder.exists():
            _set_aside(folder)
        if devices.is_leader() and not folder.exists():
            _write_pseudo_labels(recipe, dataset, report, folder)
    _wait_while(lambda: not folder.exists())  # Shared storage may show it late.
    record = read_record(folder)
    classes, filled = recipe.model.num_classes, record["filled"]
    labelled = WrittenSamples(folder, filled, classes) or dataset.split(options.train_split)
    samples = MixedSamples(labelled, folder, record["stems"], classes, recipe.teacher.true_share)
    _log.info(
        "%s holds %s. The teacher's validation mIoU is %s.",
        folder,
        counted(len(record["stems"]) + len(filled), "model-labelled picture"),
        percent(record["validation_miou"]),
    )
    scored = dataset.split(options.val_split)[:: record["scored_every"]]
    return Distillation(folder, samples, scored, record["validation_miou"], record["least_sure"])


@contextlib.contextmanager
def _leader_only(flag: Path) -> Iterator[None]:
    """The others wait until the leader has left the block, and learn if it failed.

    A barrier would time out meanwhile. So they watch a file, which can go even on a full disk.
    """
    if jax.process_count() == 1:
        yield
        return
    with devices.failing_together("making pseudo-labels"), writing(flag):
        if devices.is_leader():
            flag.touch()
    if not devices.is_leader():
        _wait_while(flag.exists)
    with devices.failing_together("making pseudo-labels"):
        try:
            yield
        finally:
            if devices.is_leader():
                with contextlib.suppress(OSError):
                    flag.unlink()


def _wait_while(condition: Callable[[], bool]) -> None:
    for waited in itertools.takewhile(lambda _: condition(), itertools.count()):
        if waited == _SILENT_SECONDS:
            _log.warning(
                "Waiting for process 0's pseudo-labels. If it is killed, JAX ends this one too."
            )
        time.sleep(1)


def _set_aside(folder: Path) -> None:
    """Keeps the pseudo-labels of a run that reached no checkpoint: some may have been corrected."""
    names = (folder.with_name(f"earlier-{folder.name}-{n}") for n in range(1, 10_000))
    target = folder.rename(next(name for name in names if not name.exists()))
    _log.info("The pseudo-labels of an earlier start are now in %s, which you may delete.", target)


def _write_pseudo_labels(recipe: Recipe, dataset: Dataset, report: Report, folder: Path) -> None:
    source, size = user_path(recipe.teacher.unlabelled), report.median_size
    most = recipe.teacher.pictures or _picture_budget(recipe, size)
    frames = selection.select_frames(source, dataset, folder.parent, most, size)
    labelled = dataset.split(recipe.data.train_split)
    max_crops = _CROPS_ON_A_CPU if jax.default_backend() == "cpu" else _MOST_CROPS
    if labelled.is_sparse:  # A picture has so few labels that none can be spared.
        max_crops = min(max(max_crops, len(labelled)), _MOST_CROPS)
    data = TeacherData(labelled, report.train_class_pixels, size, recipe.augment.flip, max_crops)
    window = TeacherWindow.choose(size, recipe.augment.base_scale)
    teacher = fit_teacher(data, read_encoder(recipe.teacher.encoder), window)

    val = dataset.split(recipe.data.val_split)
    every = math.ceil(len(val) / np.clip(most // _LABELLED_PER_SCORED, 4, _MOST_SCORED))
    miou = _score(teacher, val[::every], dataset.labels.names)
    facts = {"encoder": recipe.teacher.encoder, "validation_miou": miou, "scored_every": every}
    filled: Iterable[Sample] = ()
    if labelled.is_sparse:
        filled = map(teacher.fill, track_stage(labelled, "Teacher: filling masks", len(labelled)))
    ranking = selection.labelling_order(frames, teacher.encoder, dataset) if frames else ()
    pictures = read_frames(frames, dataset.bands, selection.fault_handler(recipe.data.skip_bad))
    if frames:
        pictures = track_stage(pictures, "Teacher: making pseudo-labels", len(frames))
    answers = ((picture, teacher(picture.pixels)) for picture in pictures)
    write_set(folder, answers, dataset.labels.names, facts, ranking, filled)


def _picture_budget(recipe: Recipe, size: tuple[int, int]) -> int:
    """As many pictures as keep the teacher's stages shorter than the training."""
    trained = recipe.train.steps * recipe.train.batch_size * math.prod(recipe.augment.crop)
    each = math.prod(size) * recipe.augment.base_scale**2
    return max(_FEWEST_PICTURES, round(trained / each / _EPOCHS))


def _score(teacher: Teacher, samples: Sequence[Sample], names: tuple[str, ...]) -> float:
    matrix = np.zeros((len(names), len(names)), np.int64)
    for image, label, _ in track_stage(samples, "Teacher: scoring", len(samples)):
        matrix += count_confusion(label, teacher(image).label, len(names))
    return Scores(names, matrix, len(samples)).miou
