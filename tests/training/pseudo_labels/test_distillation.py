"""`train --unlabelled` from end to end, with a tiny encoder."""

import collections
import csv
import dataclasses
import json
import shutil

import numpy as np
import pytest
from PIL import Image

from hyperseg_jax import select_pictures
from hyperseg_jax.config.loader import load_config
from hyperseg_jax.config.options import TeacherOptions
from hyperseg_jax.data.datasets import open_checked
from hyperseg_jax.data.memory import open_training_data
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers.scenes import SCENES
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.formats import workdir
from hyperseg_jax.training.dinov2 import Encoder, read_encoder
from hyperseg_jax.training.plan import without_dataset
from hyperseg_jax.training.pseudo_labels import crops, make_pseudo_labels
from hyperseg_jax.training.pseudo_labels import dataset as labelled_set
from hyperseg_jax.training.pseudo_labels import teacher as fitting
from hyperseg_jax.training.pseudo_labels.crops import TeacherWindow
from hyperseg_jax.training.pseudo_labels.teacher import fit_teacher
from tests import runs
from tests.teachers import few_scenes, save, scene, tiny_encoder


@pytest.fixture(autouse=True)
def short_fit(monkeypatch, tmp_path):
    monkeypatch.setattr(fitting, "STEPS", 60)
    monkeypatch.setattr(fitting, "_SAVE_EVERY", 20)
    monkeypatch.setenv("HYPERSEG_CACHE", str(tmp_path / "cache"))


def stop_at(monkeypatch, owner, name, count):
    """As Ctrl-C in one of the calls. Gives the list of all calls."""
    calls, original = [], getattr(owner, name)

    def counted(*args):
        calls.append(args[-1])
        if len(calls) == count:
            raise KeyboardInterrupt
        return original(*args)

    monkeypatch.setattr(owner, name, counted)
    return calls


@pytest.mark.slow
def test_a_run_with_unlabelled_pictures(cli, tmp_path, monkeypatch):
    data, run = few_scenes(tmp_path / "data"), tmp_path / "data/runs/a"
    for seed in range(10, 22):
        save(tmp_path / f"more/={seed}.png", scene(seed)[0])
    save(tmp_path / "more/val.png", scene(4)[0])
    words = ["--config=demo", f"--data={data}", f"--unlabelled={tmp_path}/more"]
    words += runs.flags(
        run, teacher__encoder=tiny_encoder(tmp_path / "encoder"), teacher__pictures=12
    )

    passes = stop_at(monkeypatch, Encoder, "__call__", 16 + 2 + 5)
    assert cli(*words)[0] == 130 and not run.exists()
    status, text = cli(*words)
    assert status == 0 and "fitted already" in text and len(passes) == 16 + 2 + (12 + 4) + 12 + 1
    assert "On 2 validation pictures, the teacher's mIoU is" in text

    folder = run / workdir.TAUGHT
    record = json.loads((folder / "model-labelled.json").read_text())
    is_worse = record["validation_miou"] < float(runs.rows(run)[-1]["miou"])
    assert ("The teacher is the worse one" in text) == is_worse
    with (folder / "least-sure.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len({float(row["doubt"]) for row in rows}) == 12
    assert f"  {rows[0]['source']}\n" in text
    chosen = select_pictures(
        tmp_path / "more", 12, tmp_path / "next", data=data, encoder=tmp_path / "encoder"
    )
    assert [row["source"] for row in rows] == [str(picture.source) for picture in chosen]
    assert all((folder / row["picture"]).is_file() for row in rows)

    pseudo_labelled, report = open_checked(DataOptions(str(folder)))
    assert report.classes == open_checked(DataOptions(str(data)))[1].classes
    assert any("model-labelled" in note for note in report.notes)
    right = [x.label == scene(int(x.name[-2:]))[1] for x in pseudo_labelled.split("all")]
    assert len(right) == 12 and np.mean(right) > 0.7

    labelled = open_checked(DataOptions(str(data)))[0].split("train")
    mixture = labelled_set.MixedSamples(labelled, folder, record["stems"], 6, 0.5)
    assert sum(x.name in record["stems"] for x in mixture) == 12 and len(mixture) == 24

    # It resumes with neither the footage nor the teacher.
    whole = shutil.copytree(run, tmp_path / "whole")
    for gone in (workdir.checkpoint_path(run, 60), *(tmp_path / x for x in ("more", "encoder"))):
        shutil.rmtree(gone)
    assert cli("train", f"--workdir={run}")[0] == 0
    runs.assert_same_run(run, whole)
    status, text = cli("train", f"--workdir={run}", f"--unlabelled={data}")
    assert status == 1 and "teacher.unlabelled" in text

    mask = folder / "train/masks" / f"{record['stems'][0]}.png"
    Image.new("L", (128, 128), 9).save(mask)
    with pytest.raises(HyperSegError, match="must hold class indices"):
        mixture[12]
    mask.unlink()
    status, text = cli("train", f"--workdir={run}")
    assert status == 1 and f"{mask} is missing" in text


@pytest.mark.slow
def test_data_in_memory_gets_pseudo_labels_too(tmp_path):
    pairs = collections.UserList(scene(seed) for seed in range(6))
    for seed in (0, 4, 10, 11):
        save(tmp_path / f"more/{seed}.png", scene(seed)[0])
    options = TeacherOptions(
        unlabelled=str(tmp_path / "more"), encoder=str(tiny_encoder(tmp_path / "e"))
    )
    recipe = dataclasses.replace(without_dataset(load_config("demo"))[0], teacher=options)
    opened = open_training_data(recipe.data, pairs[:4], pairs[4:], SCENES.names)
    result = make_pseudo_labels(recipe, *opened, tmp_path / "run", resumed=False)
    assert [x.name for x in result.samples][3:] == ["data[3]", "00000_10", "00001_11"]
    assert [result.samples.is_volatile(i) for i in (3, 4)] == [True, False]
    assert (result.samples[4].label == scene(10)[1]).mean() > 0.7 and len(result.scored) == 2


@pytest.mark.slow
def test_pseudo_labels_fill_the_rest_of_sparse_masks(tmp_path):
    data, rng = few_scenes(tmp_path / "data"), np.random.default_rng(0)
    for seed in range(4):
        clicks = np.where(rng.random((128, 128)) < 0.01, scene(seed)[1], np.uint8(255))
        clicks[0, 0] = 5 - scene(seed)[1][0, 0]  # No teacher would say so.
        save(data / f"train/masks/{seed}.png", clicks)
    encoder = str(tiny_encoder(tmp_path / "e"))
    opened = open_checked(DataOptions(str(data), sparse=True))

    def taught(source, run, resumed=False):
        options = TeacherOptions(unlabelled=str(source), encoder=encoder)
        recipe = dataclasses.replace(without_dataset(load_config("demo"))[0], teacher=options)
        return make_pseudo_labels(recipe, *opened, tmp_path / run, resumed=resumed)

    result = taught(data, "a")
    assert len(result.samples) == 4 and not (result.least_sure or result.samples.is_sparse)
    for filled, (_, clicks, name) in zip(result.samples, opened[0].split("train"), strict=True):
        np.testing.assert_array_equal(filled.label[clicks >= 0], clicks[clicks >= 0])
        assert filled.label.min() >= 0 and (filled.label == scene(int(name[-1]))[1]).mean() > 0.7
    assert len(open_checked(DataOptions(str(result.folder)))[0].split("all")) == 4

    (tmp_path / "more").mkdir()
    assert len(taught(tmp_path / "more", "b").samples) == 4
    save(tmp_path / "more/new.png", scene(10)[0])
    names = [sample.name for sample in taught(tmp_path / "more", "c").samples]
    assert names[3:] == ["filled_00003_3", "00000_new"]
    (result.folder / "train/masks/filled_00000_0.png").unlink()
    with pytest.raises(HyperSegError, match=r"filled_00000_0\.png is missing"):
        taught(data, "a", resumed=True)


@pytest.mark.slow
def test_an_interrupted_fit_ends_the_same_and_labels_any_size(tmp_path, monkeypatch):
    dataset, report = open_checked(DataOptions(str(few_scenes(tmp_path / "data"))))
    data = crops.TeacherData(dataset.split("train"), report.train_class_pixels, (128, 128), True, 9)
    parts = (
        data,
        read_encoder(str(tiny_encoder(tmp_path / "e"))),
        TeacherWindow.choose((128, 128), 1),
    )
    whole = fit_teacher(*parts)
    shutil.rmtree(whole.folder)

    passes = stop_at(monkeypatch, Encoder, "__call__", 5)
    steps = stop_at(monkeypatch, fitting, "_batch", 50)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            fit_teacher(*parts)
    teacher = fit_teacher(*parts)
    assert len(passes) == 9 + 1 and steps[-21:] == [0, *range(40, 60)]
    np.testing.assert_array_equal(*(t.head["params"]["fine"] for t in (teacher, whole)))
    assert not (teacher.folder / "fitting").exists()

    image, label = (np.concatenate(x, axis=1) for x in zip(*map(scene, (7, 8, 9)), strict=True))
    for part in (np.s_[:], np.s_[:100, :70]):
        result = teacher(image[part])
        assert (result.label == label[part]).mean() > 0.6 and 0 < result.doubt < 1
    for stored in teacher.folder.glob("masks/*"):
        stored.write_bytes(stored.read_bytes()[:100])
    np.testing.assert_array_equal(teacher(image[part]).label, result.label)
