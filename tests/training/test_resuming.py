"""A run goes on with its stored config, and one that never began leaves nothing."""

import json
import shutil

import pytest

from hyperseg_jax.config import loader
from hyperseg_jax.data.datasets import open_dataset
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.formats import orbax_model, workdir
from hyperseg_jax.training import loop, resume
from hyperseg_jax.training.checkpoints import Progress
from tests import runs
from tests.data.helpers import label, make_folder, write


@pytest.fixture
def unfinished(trained_run, tmp_path):
    folder = shutil.copytree(trained_run, tmp_path / "run")
    shutil.rmtree(workdir.checkpoint_path(folder, 60))
    return folder


@pytest.mark.slow
def test_a_changed_preset_does_not_change_a_stored_run(
    unfinished, trained_run, cli, tmp_path, monkeypatch
):
    text = (loader.PRESET_FOLDER / "demo.py").read_text()
    (tmp_path / "demo.py").write_text(text.replace("5e-3", "1e-1"))
    monkeypatch.setattr(loader, "PRESET_FOLDER", tmp_path)
    status, text = cli("--config=demo", *runs.flags(unfinished))
    assert status == 0 and "Kept from the run's start" in text and "learning_rate=0.005" in text
    runs.assert_same_run(unfinished, trained_run)


@pytest.mark.slow
def test_the_work_directory_is_enough(unfinished, trained_run, cli, tmp_path):
    assert cli("train", f"--workdir={unfinished}", "--config.train.workers=1")[0] == 0
    runs.assert_same_run(unfinished, trained_run)
    assert loop.train(None, unfinished).step == 60
    assert "seed: 0 -> 1" in cli("train", f"--workdir={unfinished}", "--config.seed=1")[1]
    assert "add --config" in cli("train", f"--workdir={tmp_path}/new")[1]


def test_another_config_is_not_taken_for_a_changed_default(unfinished, cli, tmp_path):
    status, text = cli(
        "--config=camvid_fast", "--data=scenes", *runs.flags(unfinished), "--layout=auto"
    )
    assert status == 1 and "train.learning_rate: 0.005 -> 0.003" in text
    edited = tmp_path / "mine.json"
    edited.write_text((unfinished / "config.json").read_text().replace("0.005", "0.004"))
    assert "0.005 -> 0.004" in cli(f"--config={edited}", f"--workdir={unfinished}")[1]


RELEASE_0_1_0 = {"dice": 1.0, "beta1": 0.9, "warmup_steps": 30, "backbone_rate": 0.5}


@pytest.mark.parametrize("preset", ["custom", "camvid_fast"])
@pytest.mark.parametrize(
    ("began_as", "changes", "origin"),
    [("", RELEASE_0_1_0, "preset"), ("", RELEASE_0_1_0, "python"), ("python", {}, "python")],
)
def test_an_early_run_keeps_the_values_that_its_preset_had(preset, began_as, changes, origin):
    today = loader.dotted(loader.load_config(preset, {"train.steps": 9}).to_dict())
    today["augment.rare"] = 0.5  # As if the preset had taken up a later key.
    former = {"beta1": 0.5, "beta2": 0.999, "warmup_steps": 0, "dropout": True} | changes
    former = {f"train.{key}": value for key, value in former.items()}
    later = {"train.warm_statistics": False, "augment.rare": 0.0}
    stored = {key: value for key, value in today.items() if key not in later} | former
    progress = Progress(stored, 1, origin=began_as)
    resumed = resume.resumed_config(today, progress, resume.RunRequest(origin))
    assert resumed == today | former | later
    asked = resume.RunRequest(origin, frozenset({"train.dice"}))
    assert resume.resumed_config(today, progress, asked)["train.dice"] == 0


def test_a_runs_data_is_found_from_another_folder(unfinished, tmp_path, monkeypatch):
    (tmp_path / "project/pictures").mkdir(parents=True)
    file = orbax_model.json_file(workdir.checkpoint_path(unfinished, 50), "progress")
    progress = json.loads(file.read_text()) | {"started_in": str(tmp_path / "project")}
    progress["config"] |= {"data.path": "pictures", "data.classes": "a,b"}
    file.write_text(json.dumps(progress))
    options = workdir.data_options(unfinished)
    assert (options["path"], options["classes"]) == (str(tmp_path / "project/pictures"), "a,b")
    monkeypatch.chdir(tmp_path / "project")
    assert workdir.data_options(unfinished / "checkpoints/50")["path"] == "pictures"


@pytest.mark.parametrize("mistake", ["--data=gone", "--config.train.pretrained=gone.pth", "memory"])
def test_a_failed_start_leaves_nothing(mistake, cli, tmp_path, monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(loop.devices, "distribute", fail)
    words = ["--config=demo", *([] if mistake == "memory" else [mistake])]
    assert cli(*words, f"--workdir={tmp_path}/runs/new")[0] == 1
    assert not list(tmp_path.iterdir())
    (tmp_path / "notes.txt").touch()
    assert cli(*words, f"--workdir={tmp_path}")[0] == 1
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


@pytest.mark.slow
def test_a_run_from_before_the_reading_version_keeps_its_reading(unfinished, tmp_path):
    data = make_folder(tmp_path / "data", [label()] * 3)
    write(data / "data.yaml", "names: [soil, crop, weed]")
    file = orbax_model.json_file(workdir.checkpoint_path(unfinished, 50), "progress")
    progress = json.loads(file.read_text())
    today = progress["config"] | {"data.path": str(data), "data.layout": "auto"}
    later = ("reading_version", "empty_masks", "holes", "embedded", "white_is_zero")
    for config, first in (
        (today, "soil"),
        ({k: today[k] for k in today if k[5:] not in later}, "class_0"),
    ):
        file.write_text(json.dumps(progress | {"config": config}))
        stored = resume.stored_config(Progress(today, 3))
        resumed = resume.resumed_config(stored, Progress(config, 3), resume.RunRequest("demo"))
        in_training = {key[5:]: value for key, value in resumed.items() if key.startswith("data.")}
        named = workdir.hold_out_options(unfinished, str(data)) | {"path": str(data)}
        for options in (in_training, workdir.data_options(unfinished), named):
            assert open_dataset(DataOptions(**options)).labels.names[0] == first
    assert workdir.hold_out_options(unfinished, str(tmp_path)).keys() == {"val_fraction"}
