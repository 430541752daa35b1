import dataclasses
import json
import subprocess
import sys

import jax
import numpy as np
import onnx
import pytest

import hyperseg_jax
from hyperseg_jax import PRESETS, HyperSegError, Segmenter
from hyperseg_jax.export import export_model, native_export, onnx_export
from hyperseg_jax.export.plan import probe_images
from hyperseg_jax.formats.release import import_release
from tests import reference_cases, small_models


def assert_agrees(model, images, labels, logits):
    want = np.concatenate(
        [model.logits(model.card.preprocessing.normalise(x[None])) for x in images]
    )
    np.testing.assert_allclose(logits, want, 0, 1e-3 * max(1, np.abs(want).max()))
    assert (labels == want.argmax(-1)).mean() > 0.999


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name == "plain" else pytest.mark.slow)
        for name in (*small_models.VARIANTS, *PRESETS)
    ],
)
def test_native_and_onnx_in_their_runtimes(name, tmp_path):
    if name in PRESETS:
        case = reference_cases.case(name)
        model = Segmenter(*import_release(case.arch, case.state, name)).with_preprocessing(
            size=(128, 256)
        )
    else:
        spec = small_models.variant(name)
        model = small_models.segmenter(spec, (max(128, spec.stride), 2 * max(128, spec.stride)))
    checked = export_model(model, "onnx", tmp_path / "m.onnx", logits=True)
    assert checked == ["ONNX Runtime", "OpenVINO"] and sys.modules["openvino_telemetry"] is None
    images = probe_images(3, model.card.preprocessing.size)[::-1]
    assert_agrees(model, images, *onnx_export.onnxruntime_runner(tmp_path / "m.onnx")(images))
    assert export_model(model, "native", tmp_path / "m.hsg") == ["the runtime"]
    native = hyperseg_jax.load(tmp_path / "m.hsg")
    assert native.card == model.card
    assert (native.predict(images[0]) == model.predict(images[0])).mean() > 0.999


def test_onnx_signature_and_metadata(trained_run, tmp_path, cli):
    words = (
        f"--model={trained_run}",
        f"--output={tmp_path}/m.onnx",
        "--size=64x192",
        "--batch-size=1",
    )
    assert cli("export", "--format=onnx", *words)[0] == 0
    proto, model = onnx.load(tmp_path / "m.onnx"), hyperseg_jax.load(trained_run)
    assert {node.domain for node in proto.graph.node} == {""}
    assert [
        onnx.helper.printable_type(v.type) for v in (*proto.graph.input, *proto.graph.output)
    ] == [
        "UINT8, 1x64x192x3",
        "UINT8, 1x64x192",
    ]
    metadata = {entry.key: json.loads(entry.value) for entry in proto.metadata_props}
    assert tuple(metadata["class_names"]) == model.class_names
    assert tuple(map(tuple, metadata["palette"])) == model.palette


@pytest.mark.slow
def test_stablehlo_runs_with_jax_alone(tmp_path):
    model, images = (
        small_models.segmenter(small_models.variant("mapper_bias")),
        probe_images(3, (64, 128)),
    )
    export_model(model, "stablehlo", tmp_path / "m.stablehlo", logits=True)
    exported = jax.export.deserialize(bytearray((tmp_path / "m.stablehlo").read_bytes()))
    assert (
        exported.platforms == ("cpu", "cuda", "tpu") and "@hyperseg_" not in exported.mlir_module()
    )
    np.save(tmp_path / "in.npy", images)
    code = (
        "import sys; sys.modules['hyperseg_jax'] = sys.modules['flax'] = None; import jax, numpy;"
        "f = jax.export.deserialize(bytearray(open('m.stablehlo', 'rb').read()));"
        "numpy.savez('out.npz', *f.call(numpy.load('in.npy')))"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path)
    assert_agrees(model, images, *np.load(tmp_path / "out.npz").values())


def test_orbax_holds_only_the_model_and_replaces_nothing(trained_run, tmp_path, cli):
    words = "export", f"--model={trained_run}", "--format=orbax", f"--output={tmp_path}/m"
    assert cli(*words)[0] == 0
    assert {path.name for path in (tmp_path / "m").iterdir() if path.is_dir()} == {
        "card",
        "variables",
    }
    assert hyperseg_jax.load(tmp_path / "m").card == hyperseg_jax.load(trained_run).card
    status, text = cli(*words)
    assert status == 1 and "exists already" in text


@pytest.mark.parametrize("logits", [False, True])
def test_a_wrong_export_is_not_kept(logits, tmp_path, monkeypatch):
    model, build = small_models.segmenter(), onnx_export.build_onnx
    other = model.with_preprocessing(mean=(0.9, 0.1, 0.9))
    monkeypatch.setattr(onnx_export, "build_onnx", lambda _, signature: build(other, signature))
    (tmp_path / "m.onnx").write_text("earlier")
    with pytest.raises(HyperSegError, match="not kept"):
        export_model(model, "onnx", tmp_path / "m.onnx", logits=logits)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_wrong_native_export_is_not_kept(tmp_path, monkeypatch):
    model = small_models.segmenter()
    steps = native_export.trace_plan(model.with_preprocessing(mean=(0.9, 0.1, 0.9)))
    monkeypatch.setattr(native_export, "trace_plan", lambda _: steps)
    with pytest.raises(HyperSegError, match="not kept"):
        export_model(model, "native", tmp_path / "m.hsg")
    assert not list(tmp_path.iterdir())


def test_torch_refuses_with_the_reason(tmp_path):
    spec = dataclasses.replace(small_models.TINY, backbone="efficientnet-b0", mapper_bias=True)
    with pytest.raises(HyperSegError, match="differently: model.mapper_bias"):
        export_model(small_models.segmenter(spec), "torch", tmp_path / "m.pth")
    assert not list(tmp_path.iterdir())
