import json
import re
import shutil
import subprocess
import sys

import pytest

from hyperseg_jax.config.loader import preset_names
from tests import runs


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("train", 1, "needs --config"),
        ("--config=vco", 1, "Did you mean 'voc'"),
        ("--config=demo --config.train.stpes=3", 1, "Did you mean 'train.steps'"),
        ("--config=demo --config.steps=3", 1, "Did you mean 'train.steps'"),
        ("--config=demo --config.train.steps=many", 1, "train.steps must be a whole number"),
        ("--config=demo --config.train.steps", 1, "has no value"),
        ("--config=demo --config.augment.crop=100x100", 1, "augment.crop is 100x100"),
        ("--config=demo --config.train.accumulate=3", 1, "Use 6 or 9"),
        ("--config=demo --config.train.pretrained=imagenet", 1, "no ImageNet weights"),
        ("--config=demo --config.train.pretrained=gone.pth", 1, "no file gone.pth"),
        ("--config=demo --config.model.num_classes=3", 1, "6 classes"),
        ("--config=demo --processes=2", 1, "--coordinator"),
        ("--config=demo --wrokdir=x", 2, "Did you mean '--workdir'"),
        ("--config=demo --steps=4", 2, "Did you mean '--config.train.steps'"),
        ("--config=demo --batch-size=4", 2, "Did you mean '--config.train.batch_size'"),
        ("--config=demo --config.train.lr=1", 1, "Did you mean 'train.learning_rate'"),
        ("check pictures", 2, "--data=pictures"),
        ("eval --model=runs/camvid_cpu --data=scenes", 1, "No run is beside it"),
        ("eval --model=camvid-s --data=scenes", 1, "Did you mean 'camvid_s'"),
        (f"--config={runs.ROOT}/configs/voc.py", 1, "VOCtrainval"),
        ("--config=cityscapes_m", 1, "gtFine"),
        ("--config=custom", 1, "--data"),
        ("eval --model=. --data=scenes", 1, "holds no model"),
        ("eval --model=x", 1, "--data"),
        ("predict --model=x --output=y --size=big z", 2, "HEIGHTxWIDTH"),
        ("profile", 1, "either --config or --model"),
        ("profile --config=custom", 1, "from the data"),
    ],
)
def test_a_mistake_gets_a_short_message(words, status, message, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    got, text = cli(*words.split())
    assert got == status and message in text and "Traceback" not in text, text


def test_a_missing_model_gets_the_runs_that_exist(cli, trained_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(trained_run, "runs/demo")
    assert "Did you mean 'runs/demo'?" in cli("profile", "--model=demo")[1]
    assert "Beside it are: runs/demo." in cli("profile", "--model=runs/other")[1]


def test_the_help_names_every_preset(cli):
    assert set(preset_names()) <= set(re.findall(r"\w+", cli("train", "--help")[1]))


def test_help_imports_nothing_heavy():
    code = "import sys, hyperseg_jax.main; assert not {'jax', 'numpy', 'PIL'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=runs.ROOT)


def test_profile(cli, trained_run, tmp_path):
    status, text = cli(
        "profile", f"--model={trained_run}", "--frames=3", f"--json={tmp_path}/p.json"
    )
    figures = json.loads((tmp_path / "p.json").read_text())
    assert status == 0 and "frames per second" in text and len(figures["seconds"]) == 3
    assert figures["parameters"] == sum(
        p["parameters"] for k, p in figures["parts"].items() if k != "total"
    )
