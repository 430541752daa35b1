"""An earlier checkpoint stays the best only by a lead beyond noise."""

from copy import deepcopy

import numpy as np
import pytest

from hyperseg_jax.evaluation.metrics import Bootstrap, Scores
from hyperseg_jax.formats.workdir import why_best
from hyperseg_jax.training.checkpoints import Progress


def confusions(errors):
    """Pictures of two equal classes, in each of which that share of the pixels is wrong."""
    return [np.array([[1000 - n, n], [n, 1000 - n]]) for n in (round(1000 * e) for e in errors)]


def validated(*evaluations, progress=None):
    progress = progress or Progress({"train.batch_size": 1}, 1)
    for errors in evaluations:
        progress.add_step(1.0, 1.0)
        progress.add_row(0.1)
        bootstrap = Bootstrap(2)
        for index, confusion in enumerate(confusions(errors)):
            bootstrap.add(index, confusion)
        scores = Scores(("a", "b"), sum(confusions(errors)), len(errors))
        progress.add_scores(scores.miou, scores.pixel_accuracy, bootstrap.draws())
    return progress


EASY_AND_HARD = np.linspace(0.02, 0.4, 10)


@pytest.mark.parametrize(
    ("later", "best", "reason"),
    [
        (EASY_AND_HARD - 0.01, 2, "no step scores higher"),
        (EASY_AND_HARD + 0.002, 2, "within noise"),  # On every picture, but by too little.
        (EASY_AND_HARD + np.array([0.4, *[-0.015] * 9]), 2, "within noise"),  # By one picture.
        (EASY_AND_HARD + 0.02, 1, "beyond noise"),  # Unpaired, the pictures' spread would hide it.
    ],
)
def test_the_later_step_wins_unless_it_is_clearly_worse(later, best, reason):
    progress = validated(EASY_AND_HARD, later)
    assert progress.best_step == best and progress.best_miou == progress.history[best - 1]["miou"]
    text = why_best(vars(progress))
    assert text.startswith(f"step {best},") and reason in text
    assert f"{100 * progress.best_miou:.2f}" in text


def test_a_slow_decline_is_measured_from_the_peak_which_is_kept():
    progress = validated(EASY_AND_HARD, EASY_AND_HARD + 0.004)
    assert progress.best_step == 2 and progress.kept_steps == {1, 2}
    validated(EASY_AND_HARD + 0.008, EASY_AND_HARD + 0.012, progress=progress)
    assert progress.best_step == 1 and progress.kept_steps == {1, 4}


def test_shards_add_up_and_absent_classes_are_left_out():
    whole, shards = Bootstrap(3), [Bootstrap(3), Bootstrap(3)]
    for index, confusion in enumerate(confusions([0.2] * 4)):
        for bootstrap in (whole, shards[index % 2]):
            bootstrap.add(index, np.pad(confusion, (0, 1)))
    np.testing.assert_allclose(shards[0].sums + shards[1].sums, whole.sums, 1e-6)
    np.testing.assert_allclose(whole.draws(), 800 / 1200, atol=1e-5)


def test_a_run_of_an_earlier_release_keeps_its_choice_until_it_goes_on():
    stored = vars(validated(EASY_AND_HARD, EASY_AND_HARD + 0.002))
    stored |= {"best_step": 1, "best_miou": stored["history"][0]["miou"]}
    del stored["peak"]
    assert why_best(stored).startswith("step 1,") and "the highest" in why_best(stored)
    assert validated(EASY_AND_HARD + 0.02, progress=Progress(**deepcopy(stored))).best_step == 1
    assert validated(EASY_AND_HARD + 0.002, progress=Progress(**stored)).best_step == 3
