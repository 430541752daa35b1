"""The real loop on a small model."""

import json
import shutil

import numpy as np
import pytest
from PIL import Image

import hyperseg_jax
from hyperseg_jax.data.datasets import open_dataset
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.formats import orbax_model, workdir
from hyperseg_jax.training import loop, resume
from tests import runs


@pytest.fixture
def copy(trained_run, tmp_path):
    return shutil.copytree(trained_run, tmp_path / "run")


@pytest.fixture
def train(cli):
    return lambda folder, *more, **changes: cli(
        "--config=demo", *runs.flags(folder, **changes), *more
    )


def tensorboard(folder):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    return EventAccumulator(str(folder / workdir.TENSORBOARD)).Reload()


def tensorboard_steps(folder, tag):
    return [event.step for event in tensorboard(folder).Scalars(tag)]


def assert_rich_tensorboard(folder):
    events = tensorboard(folder)
    for tag in ("val_loss", "iou/balloon"):
        assert tensorboard_steps(folder, tag) == [20, 40, 60]
    assert [image.step for image in events.Images("samples")] == [20, 40, 60]
    assert events.Images("samples")[-1].encoded_image_string[:2] == b"\xff\xd8"
    (text,) = events.Tensors("config/text_summary")
    assert json.loads(text.tensor_proto.string_val[0])["train"]["steps"] == 60


def test_a_run_learns_and_leaves_its_records(trained_run):
    rows = runs.rows(trained_run)
    assert (
        [int(row["step"]) for row in rows]
        == tensorboard_steps(trained_run, "loss")
        == list(range(4, 61, 4))
    )
    assert tensorboard_steps(trained_run, "miou") == [20, 40, 60]
    assert_rich_tensorboard(trained_run)
    assert float(rows[-1]["val_loss"]) == pytest.approx(float(rows[-1]["loss"]), rel=0.5)
    assert float(rows[-1]["loss"]) < 0.6 * float(rows[0]["loss"])
    assert json.loads((trained_run / "config.json").read_text())["model"]["num_classes"] == 6
    assert (
        Image.open(trained_run / "curves.png").width
        and Image.open(trained_run / "samples/step_000060.jpg").width
    )
    assert {50, 60} <= set(workdir.saved_steps(trained_run)) <= {20, 40, 50, 60}


@pytest.mark.slow
def test_changed_settings_are_named_and_extending_is_explicit(copy, train):
    status, text = train(copy, train__learning_rate=0.1, seed=3)
    assert status == 1 and "train.learning_rate: 0.005 -> 0.1" in text and "seed: 0 -> 3" in text
    status, text = train(copy, train__steps=64)
    assert status == 1 and "--extend" in text
    assert train(copy, "--extend", train__steps=10)[0] == 1
    status, text = train(copy, train__log_every=2)
    assert status == 0 and "has finished its 60 steps" in text and "train.log_every: 4 -> 2" in text


@pytest.mark.slow
def test_a_damaged_newest_checkpoint_is_set_aside(copy, trained_run, train):
    for file in (workdir.checkpoint_path(copy, 60) / "training").rglob("d/*"):
        file.write_bytes(file.read_bytes()[:100])
    status, text = train(copy)
    assert status == 0 and "is damaged" in text and "Resuming from step 50" in text
    assert (copy / "checkpoints/damaged-60-1").is_dir()
    runs.assert_same_run(copy, trained_run)
    assert tensorboard_steps(copy, "loss") == list(range(4, 61, 4))
    assert_rich_tensorboard(copy)


def test_if_all_are_damaged_none_is_touched(copy, train):
    steps = workdir.saved_steps(copy)
    for step in steps:
        orbax_model.json_file(workdir.checkpoint_path(copy, step), "progress").write_text("")
    status, text = train(copy)
    assert status == 1 and "damaged" in text and workdir.saved_steps(copy) == steps


def test_a_busy_or_foreign_work_directory_is_refused(copy, tmp_path, train):
    with resume.lock_workdir(copy):
        assert "Another run is using" in train(copy)[1]
    (tmp_path / "config.json").write_text("mine")
    assert "would overwrite its config.json" in train(tmp_path)[1]
    assert (tmp_path / "config.json").read_text() == "mine"


@pytest.mark.slow
def test_a_stop_during_evaluation_postpones_it(tmp_path, trained_run, train, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(loop, "validate", lambda *_, **__: None)
        assert train(tmp_path)[0] == 143 and workdir.saved_steps(tmp_path) == [10, 20]
    assert train(tmp_path)[0] == 0
    runs.assert_same_run(tmp_path, trained_run)


@pytest.mark.slow
def test_a_loss_that_is_not_finite_stops_the_run(copy, train, monkeypatch):
    shutil.rmtree(workdir.checkpoint_path(copy, 60))
    replicate = loop.devices.replicate

    def poisoned(state):
        state["variables"]["params"]["backbone"]["stem"]["bias"] = np.full(8, np.nan, "f")
        return replicate(state)

    monkeypatch.setattr(loop.devices, "replicate", poisoned)
    status, text = train(copy)
    assert status == 1 and "not finite at step 51" in text and workdir.saved_steps(copy)[-1] == 50


@pytest.fixture
def own_data(tmp_path):
    """Two classes in masks of 0 and 255, with no splits."""
    for kind in ("images", "masks"):
        (tmp_path / "data" / kind).mkdir(parents=True)
    for i, sample in enumerate(open_dataset(DataOptions(path="scenes")).split("val")):
        Image.fromarray(sample.image[:64, :64]).save(tmp_path / f"data/images/{i}.png")
        Image.fromarray(np.uint8(255) * (sample.label[:64, :64] == 0)).save(
            tmp_path / f"data/masks/{i}.png"
        )
    return tmp_path / "data"


@pytest.mark.slow
def test_custom_fine_tunes_for_other_classes_and_survives_a_lost_file(
    own_data, trained_run, tmp_path, cli, monkeypatch
):
    folder, lost = tmp_path / "tuned", own_data / "images/3.png"
    words = "--config=custom", f"--data={own_data}", f"--init={trained_run}", f"--workdir={folder}"
    words += (
        "--config.train.steps=30",
        "--config.train.checkpoint_every=10",
        "--config.train.reestimate=3",
        "--config.train.cache_gb=0",
    )
    save, content = loop.checkpoints.Checkpointer.save, lost.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(
            loop.checkpoints.Checkpointer, "save", lambda *args: (save(*args), lost.write_text("x"))
        )
        status, text = cli(*words)
    assert status == 1 and "3.png" in text.splitlines()[-1] and workdir.saved_steps(folder) == [10]
    assert "augment.crop=(64, 64)" in text and "held out" in text

    lost.write_bytes(content)
    moved = shutil.copytree(own_data, tmp_path / "moved")
    for file in list(moved.glob("*/*.png")):
        file.rename(file.with_name(f"other{file.name}"))
    text = cli(*words, f"--data={moved}")[1]
    assert f"{folder} holds a run" in text and "training pairs" in text and "data.path" in text
    status, text = cli(*words)
    assert status == 0 and "Kept from the run's start" in text and "augment.crop=(64, 64)" in text
    model, source = hyperseg_jax.load(folder), hyperseg_jax.load(trained_run)
    assert model.spec.num_classes == 2 and model.card.preprocessing.fit == "native"
    stems = [m.variables["params"]["backbone"]["stem"]["kernel"].ravel() for m in (model, source)]
    assert np.corrcoef(stems)[0, 1] > 0.95
    assert cli("eval", f"--model={folder}", f"--json={tmp_path}/s.json")[0] == 0
    assert json.loads((tmp_path / "s.json").read_text())["miou"] == float(
        runs.rows(folder)[-1]["miou"]
    )
    how = model.card.preprocessing
    assert how.auto_scale and how.trained_pixels == (64 * 64, 64 * 64)

    def scored(data):
        assert (
            cli("eval", f"--model={folder}", f"--data={data}", f"--json={tmp_path}/s.json")[0] == 0
        )
        return json.loads((tmp_path / "s.json").read_text())["images"]

    pictures = len(list(own_data.glob("images/*")))
    assert scored(own_data) == scored(shutil.copytree(own_data, tmp_path / "copy")) < pictures / 2
    assert scored(moved) == pictures


@pytest.mark.slow
def test_fine_tuning_scores_its_start_and_keeps_it_if_it_gets_worse(
    trained_run, tmp_path, train, cli
):
    folder, start = tmp_path / "worse", hyperseg_jax.load(trained_run)
    harm = {"train__steps": 3, "train__learning_rate": 1.0}
    status, text = train(folder, f"--init={trained_run}", **harm)
    assert status == 0 and "The model is step 0," in text and "beyond noise" in text
    assert f"Open {folder / 'report.html'} " in text and "hyperseg-jax export --model" in text
    assert text.index("Validating on") < text.index("step 0:") < text.index("Compiling the")
    assert workdir.saved_steps(folder) == [0, 3]
    np.testing.assert_equal(hyperseg_jax.load(folder).variables, start.variables)
    for flags, step in (((), 0), (("--checkpoint=last",), 3)):
        text = cli("eval", f"--model={folder}", f"--json={tmp_path}/s.json", *flags)[1]
        scores = json.loads((tmp_path / "s.json").read_text())
        assert (scores["model"], scores["step"]) == (str(folder), step)
        assert f"Model: {folder}, step {step}." in text
        (row,) = (row for row in runs.rows(folder) if row["step"] == str(step))
        assert scores["miou"] == float(row["miou"])
