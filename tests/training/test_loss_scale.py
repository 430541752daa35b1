"""Training in float16."""

import math
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hyperseg_jax import HyperSegError, train
from hyperseg_jax.formats import workdir
from hyperseg_jax.training import loss_scale
from hyperseg_jax.training.checkpoints import Progress
from tests import runs


@pytest.mark.parametrize(
    ("before", "result", "after"),
    [
        ((8, 5, 1), 1.0, (8, 6, 1)),
        ((8, loss_scale.PATIENCE - 1, 1), 1.0, (16, 0, 1)),
        ((8, loss_scale.PATIENCE - 1, 1), np.inf, (4, 0, 2)),
        ((loss_scale.LARGEST, loss_scale.PATIENCE - 1, 0), 1.0, (loss_scale.LARGEST, 0, 0)),
        ((8, 5, 1), np.nan, (4, 0, 2)),
    ],
)
def test_the_scale_halves_at_an_overflow_and_doubles_after_a_calm(before, result, after):
    keys = "scale", "steady", "skipped"
    old = {"x": 1.0, "loss_scale": dict(zip(keys, before, strict=True))}
    new, skipped = loss_scale.unless_overflowed(old, {"x": 2.0}, [np.array([0, result], "f")])
    assert tuple(new["loss_scale"][key] for key in keys) == after
    assert (new["x"], skipped) == ((2, False) if result == 1 else (1, True))


def test_a_rows_loss_leaves_out_the_steps_that_have_none():
    progress = Progress({"train.batch_size": 1}, 1)
    for losses in ([1.0, math.nan, 3.0], [math.inf], [5.0]):
        for loss in losses:
            progress.add_step(loss, 1.0)
        progress.add_row(None)
    assert [row.get("loss") for row in progress.history] == [2, None, 5]


@pytest.mark.slow
def test_overflows_change_nothing_but_the_scale_which_a_resumed_run_keeps(
    tmp_path, monkeypatch, capsys, caplog
):
    keys = runs.SMALL | {"train.precision": "float16", "train.steps": 24, "train.log_every": 1}
    keys |= {"train.checkpoint_every": 2, "train.eval_every": 0}
    whole, halves = tmp_path / "whole", tmp_path / "halves"
    monkeypatch.setattr(loss_scale, "FIRST", 2.0**30)

    train("demo", halves, overrides=keys, on_log=lambda row: row["step"] == 1)
    first = runs.last_arrays(halves)
    train("demo", halves, overrides=keys, on_log=lambda row: row["step"] == 3)
    third = runs.last_arrays(halves)
    assert "step 3: skipped, since it overflowed" in "".join(capsys.readouterr()) + caplog.text
    changed = {key for key in first if not np.array_equal(first[key], third[key])}
    assert changed == {"training/loss_scale/scale", "training/loss_scale/skipped"}
    assert third["training/loss_scale/scale"] == 2.0**27

    shutil.copytree(halves, whole)
    train("demo", halves, overrides=keys, on_log=lambda row: row["step"] == 20)
    for folder in (halves, whole):
        history = train("demo", folder, overrides=keys).history
    runs.assert_same_run(halves, whole)
    last = runs.last_arrays(whole)
    assert 3 < last["training/loss_scale/skipped"] < 20
    assert history[-1]["loss"] < 0.9 * history[0]["loss"]
    assert all(np.isfinite(x).all() and x.dtype.itemsize == 4 for x in jax.tree.leaves(last))


@pytest.mark.slow
def test_a_run_that_overflows_at_every_scale_stops(tmp_path):
    keys = runs.SMALL | {"train.precision": "float16", "train.steps": 24, "train.eval_every": 0}
    keys |= {"train.checkpoint_every": 24}
    with pytest.raises(HyperSegError, match=r"At any loss scale.*step 20.*precision=float32"):
        train("demo", tmp_path, overrides=keys, loss=lambda x, _: jnp.inf * x.mean())
    assert workdir.saved_steps(tmp_path) == []
