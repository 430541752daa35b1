"""Each example runs as a user would run it, with public names only."""

import ast
import os
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

import hyperseg_jax as hs
from tests.runs import ROOT, rows

EXAMPLES = ROOT / "examples"


def run(folder, *words, env=None, status=0):
    done = subprocess.run(
        [sys.executable, *map(str, words)],
        cwd=folder,
        env=os.environ | (env or {}),
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == status, done.stderr
    return done.stdout + done.stderr


def miou(folder):
    return float(rows(folder)[-1]["miou"])


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.name)
def test_an_example_uses_public_names_only(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("hyperseg_jax"):
            assert node.module == "hyperseg_jax.configs"
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "hs":
            assert node.attr in hs.__all__


def test_every_public_name_is_there():
    assert all(hasattr(hs, name) for name in hs.__all__)
    assert sorted(hs.__all__) == sorted(["HyperSegError", *sum(hs._NAMES.values(), [])])  # noqa: RUF017


@pytest.mark.slow
def test_notebook(tmp_path):
    assert len((EXAMPLES / "notebook.py").read_text().splitlines()) <= 15
    assert "Scores(miou=" in run(tmp_path, EXAMPLES / "notebook.py")
    assert miou(tmp_path / "runs/leaves") > 0.9
    assert hs.load(tmp_path / "leaf.hsg").class_names == ("soil", "leaf")


@pytest.mark.slow
def test_own_loss_and_optimiser(tmp_path):
    assert "Stopped at step 20," in run(tmp_path, EXAMPLES / "own_loss_and_optimiser.py")
    assert miou(tmp_path / "runs/focal") > 0.8


@pytest.mark.slow
def test_own_backbone_on_two_devices_and_under_the_commands(tmp_path):
    run(tmp_path, code := EXAMPLES / "own_backbone.py", env={"JAX_NUM_CPU_DEVICES": "2"})
    assert miou(tmp_path / "runs/resnet") > 0.8 and (tmp_path / "resnet.stablehlo").exists()
    command = "-m", "hyperseg_jax.main"
    Image.new("RGB", (128, 128), "skyblue").save(tmp_path / "a.png")
    predict = *command, "predict", "--model=runs/resnet", "--output=out", "a.png"
    assert "--import=own_backbone.py" in run(tmp_path, *predict, status=1)
    run(tmp_path, *predict, f"--import={code}")
    assert np.asarray(Image.open(tmp_path / "out/a.png")).shape == (128, 128)
    text = run(tmp_path, *command, "train", f"--import={code}", "--workdir=runs/resnet")
    assert "has finished" in text and "predict --import=" in text


@pytest.mark.slow
def test_exportable_backbone_needs_no_code_once_it_is_native(tmp_path):
    run(tmp_path, EXAMPLES / "exportable_backbone.py")
    assert hs.evaluate(tmp_path / "mobilenet.hsg", "scenes").miou == pytest.approx(
        miou(tmp_path / "runs/mobilenet"), abs=1e-3
    )


@pytest.mark.slow
def test_patchwise_layer(tmp_path):
    words = run(tmp_path, EXAMPLES / "patchwise_layer.py").replace(",", " ").split()
    assert float(words[words.index("loss") + 1]) < 0.25 * float(words[words.index("has") + 1])
    assert Image.open(tmp_path / "weights.png").size == (800, 400)
