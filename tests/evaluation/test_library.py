"""`evaluate` and `write_report` on a user's data, and the validation loss."""

import dataclasses
import json
import shutil

import jax
import numpy as np
import optax
import pytest
from PIL import Image

from hyperseg_jax import HyperSegError, write_report
from hyperseg_jax.data import datasets
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers.source import names_digest
from hyperseg_jax.data.sample import Sample
from hyperseg_jax.evaluation.evaluate import evaluate
from hyperseg_jax.formats import workdir
from hyperseg_jax.inference import sizes, tiles
from hyperseg_jax.training import devices
from hyperseg_jax.training.validation import validate
from tests import painted, small_models


def pairs(count=3, size=(64, 64)):
    truths = [painted.blobs(size, seed) for seed in range(count)]
    return [(painted.COLOURS[truth], truth.astype(np.int64)) for truth in truths]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "data/masks").mkdir(parents=True)
    (tmp_path / "data/classes.txt").write_text("\n".join(painted.NAMES))
    for i, (_, truth) in enumerate(pairs(12)):
        painted.save(tmp_path / f"data/images/{i}.png", truth)
        Image.fromarray(truth.astype(np.uint8)).save(tmp_path / f"data/masks/{i}.png")
    return tmp_path / "data"


def test_any_object_with_a_length_and_items():
    class Leaves:
        def __len__(self):
            return 3

        def __getitem__(self, index):
            image, mask = pairs()[index]
            mask[0], mask[1] = -1, 255
            return image, mask

    scores = evaluate(painted.Painted(), Leaves())
    assert (scores.miou, scores.pixels) == (1, 3 * 62 * 64)
    assert scores.iou == dict.fromkeys(painted.NAMES, 1) and scores.loss is None
    assert repr(scores) == (
        "Scores(miou=1.0000, pixel_accuracy=1.0000, images=3, "
        "iou={'background': 1.0, 'red': 1.0, 'green': 1.0, 'blue': 1.0})"
    )


def test_mistakes_are_named_before_the_network_runs():
    model, data = painted.Painted(), pairs(9)
    data[8][1][0, 0] = 7
    for arguments, options, message in (
        ((model, data), {}, r"data\[8\].*label 7"),
        ((model, pairs()), {"split": "val"}, "needs a folder"),
        ((model,), {}, "no data to score"),
        ((model, "no/such/folder"), {}, "does not exist"),
        ((data, model), {}, "model is a list"),
    ):
        with pytest.raises(HyperSegError, match=message):
            evaluate(*arguments, **options)
    assert not model.batches


def test_a_folder_is_read_once_and_is_whole_unless_it_was_trained_on(folder, monkeypatch):
    model, options, reads = painted.Painted(), DataOptions(str(folder)), []
    dataset, read = datasets.open_dataset(options), datasets.read_source
    held_out = len(dataset.split("val"))
    monkeypatch.setattr(datasets, "read_source", lambda *a: reads.append(1) or read(*a))
    assert evaluate(model, folder).images == 12 > held_out
    assert evaluate(model, str(folder), split="val").images == held_out
    model.card = dataclasses.replace(model.card, data_names=names_digest(dataset.source))
    copy = shutil.copytree(folder, folder.with_name("copy"))
    assert evaluate(model, copy).images == held_out and len(reads) == 3


def test_the_runs_own_folder_is_divided_as_in_training(folder, monkeypatch):
    stored = {"path": str(folder), "val_fraction": 0.5, "reading_version": 2}
    monkeypatch.setattr(workdir, "data_options", lambda _: stored)
    model, held_out = painted.Painted(), datasets.open_dataset(DataOptions(**stored)).split("val")
    model.origin, names = "run", []
    for data in (None, folder):
        evaluate(model, data, observer=lambda _, sample, *__: names.append(sample.name))
    assert names == 2 * [sample.name for sample in held_out]


@pytest.mark.slow
def test_the_library_gives_what_the_command_does(trained_run, tmp_path, cli):
    assert (
        cli(
            "eval",
            f"--model={trained_run}",
            f"--json={tmp_path}/s.json",
            f"--html={tmp_path}/a.html",
        )[0]
        == 0
    )
    scores = write_report(trained_run, None, tmp_path / "b.html")
    assert scores.iou == json.loads((tmp_path / "s.json").read_text())["iou"]
    assert (tmp_path / "a.html").read_bytes() == (tmp_path / "b.html").read_bytes()
    left = (trained_run / "report.html").read_text().replace("/training", "/trained")
    assert left == (tmp_path / "a.html").read_text()


def test_a_report_replaces_only_a_page(folder, tmp_path):
    for _ in range(2):
        assert write_report(painted.Painted(), pairs(), tmp_path / "new/r.html").miou == 1
    page = (tmp_path / "new/r.html").read_text()
    assert "mIoU 100.00%" in page and "on 3 pictures" in page and page.count("<img") == 3
    for path in (folder, folder / "classes.txt"):
        with pytest.raises(HyperSegError, match="no HTML file"):
            write_report(painted.Painted(), folder, path)


def cross_entropy(logits, labels):
    each = optax.softmax_cross_entropy_with_integer_labels(logits, labels.clip(0))
    return (each * (labels >= 0)).sum() / (labels >= 0).sum()


def validated(model, data, **options):
    return validate(model, data, 2, lambda: False, **options)[0]


def noisy(shapes, classes=4):
    rng = np.random.default_rng(0)
    images = [painted.COLOURS[painted.blobs(size, i)] for i, size in enumerate(shapes)]
    return [Sample(x, rng.integers(-1, classes, x.shape[:2], np.int16), "") for x in images]


@pytest.mark.parametrize("kind", ["network", "windows"])
def test_the_validation_loss_is_that_of_the_probabilities_on_a_grid(kind, monkeypatch):
    monkeypatch.setattr(tiles, "TILE", (64, 64))
    model = small_models.segmenter(fit="pad") if kind == "network" else painted.Painted()
    if kind == "windows":
        monkeypatch.setattr(sizes, "WINDOWS_ABOVE", 5000)
        monkeypatch.setattr(sizes, "DEFAULT_WINDOW", (64, 64))
    data, want = noisy([(90, 150)] * 2), []
    for image, label, _ in data:
        grid = np.s_[None, 1::3, 2::5]
        want.append(cross_entropy(np.log(model.probabilities(image))[grid], label[grid]))
    data.append(data[0]._replace(label=np.full((90, 150), -1, np.int16)))
    scores = validated(model, data, loss=cross_entropy, crop=(30, 30))
    assert scores.loss == pytest.approx(np.mean(want), rel=1e-5)
    np.testing.assert_array_equal(scores.matrix, validated(model, data).matrix)


def test_the_loss_is_compiled_once_and_costs_no_pass_of_the_network():
    data, traced, calls = noisy([(64, 64)] * 36 + [(40, 50), (70, 90)] * 2), [], []

    def loss(logits, labels):
        traced.append((logits.shape, logits.dtype, labels.shape))
        jax.debug.callback(lambda: calls.append(1))
        return cross_entropy(logits, labels)

    plain, model = painted.Painted(), painted.Painted()
    without = validated(plain, data)
    first, second = (validated(model, data, loss=loss, crop=(48, 32)) for _ in range(2))
    jax.effects_barrier()
    assert traced == [((1, 48, 32, 4), np.float32, (1, 48, 32))] and len(calls) == 2 * 32
    assert first.loss == second.loss and without.loss is None
    assert len(model.batches) <= 2 * len(plain.batches)
    assert len(set(model.batches)) <= len(set(plain.batches))
    np.testing.assert_array_equal(first.matrix, without.matrix)


def test_the_loss_is_the_same_for_any_number_of_processes(monkeypatch):
    data, options, sent = noisy([(64, 64)] * 40), {"loss": cross_entropy, "crop": (16, 16)}, []
    alone = validated(painted.Painted(), data, **options)
    monkeypatch.setattr(devices, "process_shard", lambda: (1, 2))
    monkeypatch.setattr(devices, "gather", lambda x: sent.append(x) or x[None])
    assert validated(painted.Painted(), data, **options).loss != alone.loss
    monkeypatch.setattr(devices, "process_shard", lambda: (0, 2))
    monkeypatch.setattr(devices, "gather", lambda x: np.stack([x, sent.pop(0)]))
    assert validated(painted.Painted(), data, **options).loss == alone.loss
