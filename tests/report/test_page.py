"""The page as a file: what it says when things are missing, its size, and users' text in it."""

import dataclasses
import json
import shutil

import numpy as np
import pytest

from hyperseg_jax import HyperSegError, evaluate, write_report
from hyperseg_jax.cli import flags
from hyperseg_jax.data.datasets import open_dataset
from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers.source import names_digest
from hyperseg_jax.data.sample import Sample
from hyperseg_jax.evaluation.metrics import Scores, count_confusion
from hyperseg_jax.report import page as pages
from hyperseg_jax.report.released import Gallery, html_report
from tests import painted
from tests.report.samples import (
    HOSTILE,
    Parsed,
    clean,
    evaluated,
    model_of_run,
    with_square,
    write_folder,
)


def page_of(truths, predictions, names):
    """Of any classes, with no model."""
    labels = dataclasses.replace(LabelSet.numbered(len(names)), names=tuple(names))
    gallery, matrix, rng = Gallery(labels), 0, np.random.default_rng(0)
    for i, (truth, prediction) in enumerate(zip(truths, predictions, strict=True)):
        own = count_confusion(truth, prediction, len(names))
        photo = rng.integers(256, size=(*truth.shape, 3), dtype=np.uint8)
        gallery.consider(i, Sample(photo, truth, f"{i}"), prediction, own)
        matrix = matrix + own
    return html_report(Scores(labels.names, matrix, len(truths)), gallery, "title", "protocol")


def test_the_page_is_self_contained_and_keeps_names_as_text(tmp_path):
    data = [with_square(x, 0, 1)._replace(name=f"{HOSTILE}\u202e\udc80") for x in clean(3)]
    model = model_of_run(tmp_path / "<b>", HOSTILE).with_labels(
        LabelSet((HOSTILE[:12], "<!--<script>", "c", "d"), painted.Painted().palette)
    )
    parsed = Parsed(pages.render_page(evaluated(data, model, against=model)).encode().decode())
    assert [tag for tag, _ in parsed.tags].count("script") == 2
    sources = [x for _, a in parsed.tags for key, x in a.items() if key in ("src", "href")]
    assert all(x.startswith(("#", "data:image/jpeg")) for x in sources)
    assert not any(key.startswith("on") for _, attributes in parsed.tags for key in attributes)
    assert f"{HOSTILE}\\u202e\\udc80" in parsed.texts and "<!--<script>" in parsed.texts
    (stored,) = (json.loads(text) for text in parsed.texts if text.startswith('{"names"'))
    assert stored["names"] == list(model.class_names)


def test_the_released_gallery_still_makes_a_page():
    model, data = painted.Painted(), [with_square(x, 1, 2, 2 + i) for i, x in enumerate(clean(13))]
    gallery = Gallery(model.card.labels)
    page = html_report(evaluate(model, data, observer=gallery.consider), gallery, HOSTILE, HOSTILE)
    own = sorted(evaluate(model, [sample]).miou for sample in data)
    worst, best = gallery.worst_and_best()
    assert [entry.miou for entry in worst + best] == pytest.approx(own[:5] + own[:-6:-1])
    assert [url[:5] for url in worst[0].pictures] == ["data:"] * 3
    assert Parsed(page).texts.count(HOSTILE) == 2 and page.count("<img ") == 13


def test_one_class():
    page = page_of(*[[np.zeros((9, 9), np.int16)]] * 2, ["all"])
    assert "one class, so it cannot be wrong" in page and "no interval" in page


@pytest.mark.slow
def test_250_classes_with_long_names_and_noisy_pictures_stay_under_the_limit():
    maps = np.random.default_rng(0).integers(250, size=(2, 8, 640, 640), dtype=np.int16)
    page = page_of(*maps, [f"{i}{'<' * 500}" for i in range(250)])
    assert pages.MOST_BYTES / 2 < len(page.encode()) <= pages.MOST_BYTES < 10e6 * 3 / 4
    assert "Of 250 classes, the 40 with the most errors" in page and 0 < page.count("<img ") < 8


@pytest.fixture
def run(tmp_path, monkeypatch):
    data = write_folder(tmp_path / "data", {"train": clean(8)[:4], "val": clean(8)[4:]})
    model = model_of_run(tmp_path / "run", data)
    monkeypatch.setattr(flags, "model_from", lambda _: model)
    return model, data, tmp_path / "report.html"


def test_a_deleted_picture_is_left_out_and_named(run, cli):
    model, data, path = run
    (data / "val/images/picture 5.png").unlink()
    status, output = cli("eval", f"--model={model.origin}", f"--html={path}")
    assert status == 0 and "Left out: " in output
    assert "picture 5" in next(x for x in Parsed(path.read_text()).texts if "Left out: " in x)
    assert write_report(model, data, path).images == 3
    with pytest.raises(HyperSegError, match="picture 5"):
        evaluate(model)


def test_a_small_set_that_is_divided_anew_gets_a_warning(tmp_path, caplog):
    data = write_folder(tmp_path / "data", {"train": clean(5)})
    model = model_of_run(tmp_path / "run", data)
    names = names_digest(open_dataset(DataOptions(str(data))).source)
    model.card = dataclasses.replace(model.card, data_names=names)
    evaluate(model)
    assert "since the run" not in caplog.text
    (data / "train/images/picture 1.png").unlink()
    write_report(model, None, tmp_path / "report.html")
    assert "gained or lost pictures since the run" in caplog.text
    assert "gained or lost pictures since the run" in (tmp_path / "report.html").read_text()


def test_a_picture_that_goes_while_the_others_are_scored(run, monkeypatch):
    model, data, path = run
    network = painted.Painted.network

    def deleting(*arguments):
        (data / "val/images/picture 9.png").unlink(missing_ok=True)
        return network(*arguments)

    for part, name in ((part, name) for part in ("images", "masks") for name in "89"):
        shutil.copy(data / f"val/{part}/picture 4.png", data / f"val/{part}/picture {name}.png")
    monkeypatch.setattr(painted.Painted, "network", deleting)
    assert write_report(model, None, path).images == 5
    assert "Left out: " in path.read_text() and "picture 9" in path.read_text()


def test_a_run_without_its_data_gets_its_curves_and_the_reason(run, cli, caplog):
    model, data, path = run
    shutil.rmtree(data)
    assert write_report(model, None, path).images == 0 and "curves alone" in caplog.text
    page = path.read_text()
    assert "no validation data" in page and f"{data} does not exist" in page and "<polyline" in page
    path.unlink()
    status, output = cli("eval", f"--model={model.origin}", f"--html={path}")
    assert status == 1 and "curves alone" in output and path.read_text() == page
    with pytest.raises(HyperSegError, match="does not exist"):
        write_report(model, data, path)


def test_scores_on_training_pictures_say_so(run):
    model, _, path = run
    write_report(model, None, path)
    assert "trained on these" not in path.read_text()
    write_report(model, None, path, split="train")
    assert "trained on these" in path.read_text() and "list may miss more" in path.read_text()
