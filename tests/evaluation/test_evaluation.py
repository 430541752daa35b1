import dataclasses
import json

import numpy as np
import pytest
from PIL import Image

from hyperseg_jax.data.labels import label_set as standard_labels
from hyperseg_jax.data.sample import Sample
from hyperseg_jax.evaluation.evaluate import evaluate
from hyperseg_jax.evaluation.metrics import Scores, count_confusion
from hyperseg_jax.export.plan import probe_images
from hyperseg_jax.formats.orbax_model import write_model
from hyperseg_jax.inference.segmenter import Strategy
from tests import runs, small_models


def samples(count=7):
    rng = np.random.default_rng(0)
    sizes = [(30 + 9 * i, 100 - 7 * i) for i in range(count)]
    return [Sample(probe_images(1, s)[0], rng.integers(-1, 5, s, np.int16), f"{s}") for s in sizes]


def test_scores_by_hand():
    matrix = count_confusion(
        np.array([0, 0, 0, 1, -1, 255]), np.array([0, 0, 2, 1, 3, 3], np.uint8), 4
    )
    assert Scores(tuple("abcd"), matrix, 1).to_json() == {
        "miou": pytest.approx(5 / 9),
        "iou": {"a": 2 / 3, "b": 1.0, "c": 0.0, "d": None},
        "pixel_accuracy": 0.75,
        "images": 1,
        "pixels": 4,
    }
    assert Scores(tuple("abcd"), matrix * (2**31 + 1), 1).pixels == 2**33 + 4
    assert "n/a" in Scores(tuple("abcd"), matrix, 1).to_text()


@pytest.mark.parametrize(
    ("fit", "strategy"), [("resize", Strategy()), ("native", Strategy()), ("pad", Strategy(True))]
)
def test_every_image_counts_once_whatever_the_batch_or_the_shards(fit, strategy):
    model, data = small_models.segmenter(fit=fit), samples()
    want = sum(
        count_confusion(s.label, model.predict(s.image, flip=strategy.flip), 5) for s in data
    )
    for batch_size in (1, 3):
        scores = evaluate(model, data, batch_size=batch_size, strategy=strategy)
        np.testing.assert_array_equal(scores.matrix, want)
        assert scores.images == 7 and scores.matrix.dtype == np.int64
    shards = [evaluate(model, data, strategy=strategy, shard=(i, 9)) for i in range(9)]
    np.testing.assert_array_equal(sum(part.matrix for part in shards), want)


def test_the_command_gives_the_score_that_training_logged(trained_run, tmp_path, cli):
    status, text = cli(
        "eval", f"--model={trained_run}", "--data=scenes", f"--json={tmp_path}/s.json"
    )
    scores = json.loads((tmp_path / "s.json").read_text())
    assert status == 0 and "balloon" in text and "Protocol" in text
    assert scores["miou"] == max(float(row["miou"] or 0) for row in runs.rows(trained_run))
    assert (scores["images"], scores["pixels"]) == (32, 32 * 128 * 128)


def test_cityscapes_own_script_gives_the_same_iou(tmp_path, cli, monkeypatch):
    from cityscapesscripts.evaluation import evalPixelLevelSemanticLabeling as official

    model = small_models.segmenter(dataclasses.replace(small_models.TINY, num_classes=19))
    write_model(
        tmp_path / "m",
        dataclasses.replace(model.card, labels=standard_labels.CITYSCAPES),
        model.variables,
    )
    images, truths = (tmp_path / f"data/{kind}/val/town" for kind in ("leftImg8bit", "gtFine"))
    images.mkdir(parents=True)
    truths.mkdir(parents=True)
    rng = np.random.default_rng(0)
    for i, image in enumerate(probe_images(3, (96, 192))):
        Image.fromarray(image).save(images / f"town_000000_00000{i}_leftImg8bit.png")
        ids = rng.integers(0, 28, (12, 24), np.uint8).repeat(8, 0).repeat(8, 1)
        Image.fromarray(ids).save(truths / f"town_000000_00000{i}_gtFine_labelIds.png")
    model_flag = f"--model={tmp_path}/m"
    assert cli("eval", model_flag, f"--data={tmp_path}/data", f"--json={tmp_path}/s.json")[0] == 0
    assert (
        cli("predict", model_flag, f"--output={tmp_path}/out", "--mask-values=dataset", images)[0]
        == 0
    )

    official.args.evalInstLevelScore, official.args.quiet = False, True
    official.args.exportFile, official.args.predictionPath = (
        str(tmp_path / "o.json"),
        str(tmp_path / "out"),
    )
    monkeypatch.setattr(np, "in1d", np.isin, raising=False)
    files = sorted(map(str, truths.iterdir()))
    theirs = official.evaluateImgLists(
        [official.getPrediction(official.args, f) for f in files], files, official.args
    )
    ours = json.loads((tmp_path / "s.json").read_text())
    assert 0 < ours["miou"] == pytest.approx(theirs["averageScoreClasses"], abs=1e-12)
    for name, iou in ours["iou"].items():
        assert (np.nan if iou is None else iou) == pytest.approx(
            theirs["classScores"][name], nan_ok=True
        )
