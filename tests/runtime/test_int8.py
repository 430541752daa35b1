"""The int8 kernels equal their definition, and calibration keeps a model's results."""

import copy
import dataclasses
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import hyperseg_jax
from hyperseg_jax.data.sample import Sample
from hyperseg_jax.evaluation.evaluate import compare
from hyperseg_jax.export import export_model, native_export, quantisation
from hyperseg_jax.export.int8_plan import Int8Plan
from hyperseg_jax.export.native_export import native_bytes
from hyperseg_jax.export.plan import probe_images, trace_plan
from hyperseg_jax.export.quantisation import ChannelStatistics, collect_statistics
from hyperseg_jax.inference.loader import NativeSegmenter
from hyperseg_jax.ops import int8
from tests import small_models
from tests.runtime import plans


@pytest.mark.parametrize(("case", "seed"), plans.CASES)
def test_every_build_equals_the_definition_on_any_thread_count(case, seed, load_in_each_set):
    content, picture, scores = plans.made(case, seed)
    assert scores.std((0, 1)).mean() > 1 or scores.shape[0] * scores.shape[1] < 5
    for threads in (1, 2, 5):
        np.testing.assert_array_equal(load_in_each_set(content, threads).scores(picture), scores)


def test_silu_is_near_the_true_one():
    x = np.arange(-32768, 32768) / int8.SILU_UNIT
    error = int8.silu(np.arange(-32768, 32768)) / int8.SILU_UNIT - x / (1 + np.exp(-x))
    assert np.abs(error).max() < 0.008


def test_rounded_weights_suit_avx2_and_keep_the_mean():
    rng = np.random.default_rng(0)
    matrix, means = rng.normal(1, 1, (18, 40)), rng.uniform(0, 200, (18, 1))
    rounded, unit, lost = quantisation.round_matrix(matrix, means, np.zeros(40), run=9)
    runs = rounded.astype(int).reshape(2, 9, 40)
    assert 126 <= np.abs(runs[:, :8:2] + runs[:, 1::2]).max() <= 128
    np.testing.assert_allclose(means.T @ rounded * unit[None] + lost[None], means.T @ matrix)


def test_a_channel_that_calibration_did_not_see_has_room():
    seen = ChannelStatistics()
    seen.add(np.linspace(0, 1, 64, dtype="f")[:, None] * np.float32([[4, 4, 0, 100]]))
    scale = quantisation.choose_scale(seen, "relu")
    assert not scale.zero.any() and 255 * scale.step[2] >= 1 and 255 * scale.step[3] >= 90


def error_of_each(model, images, runtime, op):
    """What each layer that can be int8 does to the logits by itself, as a share of their spread."""
    steps = trace_plan(model)
    plan = Int8Plan(steps, collect_statistics(steps, images[:, None]))

    def scores(*numbers):
        return runtime.load(native_bytes(model.card, plan.steps(numbers))).scores(images[0])

    exact = scores()
    return [(scores(n) - exact).std() / exact.std() for n, s in plan.forms.items() if op in s.op]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "op", "count"),
    [
        ("plain", "", 17),
        ("mapper_bias", "meta", 2),
        ("ordinary", "mbconv", 7),
        ("shared_mapper_two_steps", "meta", 2),
    ],
)
def test_each_layer_in_int8_is_near_float32(name, op, count, exported, runtime):
    model = exported(name)[0]
    errors = error_of_each(model, probe_images(3, model.card.preprocessing.size), runtime, op)
    assert len(errors) == count and all(0 < error < 0.06 for error in errors), errors


@pytest.mark.slow
def test_each_layer_of_a_lite_backbone_is_near_float32(runtime, tmp_path, monkeypatch):
    """A deep network of random weights magnifies any error, so each is taken where it is made."""
    made = []
    monkeypatch.setattr(
        native_export, "_harmless_steps", lambda _, p, *__: made.append(p) or p.forms
    )
    spec = dataclasses.replace(small_models.TINY, backbone="efficientnet-lite0")
    model, images = small_models.segmenter(spec), list(probe_images(3, (64, 128)))
    export_model(model, "native", tmp_path / "m.hsg", precision="int8", pictures=images)
    stored = plans.take_apart((tmp_path / "m.hsg").read_bytes())[1]
    blocks = [step for step in stored["steps"] if step["op"] == "int8_mbconv"]
    assert len(blocks) == 16 and not any("gate.ratio" in step["weights"] for step in blocks)

    def output(last, in_int8):
        plan = copy.copy(made[0])
        plan._steps = {number: step for number, step in plan._steps.items() if number <= last}
        height, _, channels = plan._steps[last].shape
        outlet = {"class_names": [""] * channels, "palette": [(0, 0, 0)] * channels}
        outlet["output_stride"] = 64 // height
        content = native_export.encode(plan.steps(in_int8), stored | outlet, {})
        return runtime.load(content).scores(images[0])

    errors = []
    for number in made[0].forms:
        exact = output(number, [])
        errors.append((output(number, [number]) - exact).std() / exact.std())
    assert len(errors) == 26 and all(0 < error < 0.03 for error in errors), errors


@pytest.mark.slow
def test_a_sensitive_layer_stays_float32(trained_run, tmp_path, monkeypatch, caplog):
    class Spoilt(Int8Plan):
        def __init__(self, *args):
            super().__init__(*args)
            self.forms[max(self.forms)].weights["pw2.scale"][::2] *= -1

    monkeypatch.setattr(native_export, "Int8Plan", Spoilt)
    model, images = hyperseg_jax.load(trained_run), list(probe_images(4, (64, 64)))
    export_model(model, "native", tmp_path / "m.hsg", precision="int8", pictures=images)
    loaded = hyperseg_jax.load(tmp_path / "m.hsg")
    ops = [step["op"] for step in plans.take_apart((tmp_path / "m.hsg").read_bytes())[1]["steps"]]
    assert ops[-1] == "meta_block" and "int8_mbconv" in ops
    assert np.mean([loaded.predict(x) == model.predict(x) for x in images]) > 0.98


@pytest.mark.slow
def test_export_scores_both_precisions_as_eval_does(tmp_path, cli):
    """The weights are stored, since each CPU trains other ones, and int8's loss depends on them.

    They are an Orbax export of `runs.SMALL`, trained for 300 steps.
    """
    shutil.unpack_archive(Path(__file__).with_name("scenes_model.zip"), trained := tmp_path / "run")
    words = f"--model={trained}", "--format=native", f"--output={tmp_path}/m.hsg"
    status, text = cli("export", *words, "--precision=int8", "--data=scenes")
    before, after = (float(re.search(rf"\n{k} +([\d.]+)", text)[1]) for k in ("float32", "int8"))
    assert status == 0 and abs(before - after) < 0.5, text
    assert float(re.search(r"keeps ([\d.]+)% of the labels", text)[1]) > 99.5, text
    assert "Warning" not in text, text
    for model, score in ((trained, before), (tmp_path / "m.hsg", after)):
        printed = cli("eval", f"--model={model}", "--data=scenes")[1]
        assert float(re.search(r"mean IoU +([\d.]+)", printed)[1]) == pytest.approx(score, abs=0.02)
    status, text = cli("profile", f"--model={tmp_path}/m.hsg", "--frames=2")
    assert status == 0 and "the runtime, int8" in text


@pytest.mark.slow
def test_pictures_without_masks(trained_run, tmp_path, cli):
    (tmp_path / "photos").mkdir()
    for i, image in enumerate(probe_images(6, (50, 70))):
        Image.fromarray(image).save(tmp_path / f"photos/{i}.jpg")
    words = f"--model={trained_run}", "--format=native", f"--output={tmp_path}/m.hsg"
    status, text = cli("export", *words, "--precision=int8", f"--data={tmp_path}/photos")
    assert status == 0 and "Calibrated on 4 pictures" in text and "On 2 pictures" in text, text
    assert "mIoU" not in text.replace("validation mIoU of", "") and "% of the labels" in text
    in_order = "in float32.*Reading 4 pictures.*Measuring the range.*Rounding.*agrees.*Calibrated"
    assert re.search(in_order, text, re.DOTALL), text


def test_a_loss_is_warned_of(exported):
    good, bad = (NativeSegmenter(exported(**how)[1]) for how in ({}, {"mean": (0.9, 0.1, 0.9)}))
    images = list(probe_images(2, (64, 128)))
    samples = [Sample(image, good.predict(image), "") for image in images]
    assert not compare(good, good, samples).warning and not compare(good, good, images).warning
    assert re.match(r"Warning: int8 loses [\d.]+ mIoU", compare(good, bad, samples).warning)
    assert "% of the labels" in compare(good, bad, images).warning


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--format=onnx", "--precision=int8"], "no int8 export to onnx"),
        (["--format=native", "--data=scenes"], "Only --precision=int8 reads data"),
        (["--format=native", "--logits"], "leave out --batch-size and --logits"),
        (["--format=native", "--precision=int8", "--data=nowhere"], "does not exist"),
    ],
)
def test_refusals(words, message, trained_run, tmp_path, cli):
    status, text = cli("export", f"--model={trained_run}", f"--output={tmp_path}/m", *words)
    assert status == 1 and message in text and not list(tmp_path.iterdir()), text
