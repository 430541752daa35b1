"""Every path argument, spelled in every awkward way."""

import json
import os
import shutil

import numpy as np
import pytest
from PIL import Image

import hyperseg_jax
from hyperseg_jax.formats import workdir
from tests import runs

AWKWARD = "a b [1] é日本 ** ? {x} %s @2,#"


@pytest.fixture(params=["dots", "tilde", "link"])
def place(request, tmp_path, monkeypatch):
    """A folder with an awkward name, and a roundabout way to write it."""
    real = tmp_path / "home" / AWKWARD
    (real / "inner").mkdir(parents=True)
    (tmp_path / "cwd").mkdir()
    (tmp_path / "cwd/link").symlink_to(real / "inner")
    monkeypatch.chdir(tmp_path / "cwd")
    monkeypatch.setenv("HOME", str(real.parent))
    ways = {"dots": f"../home/{AWKWARD}", "tilde": f"~/{AWKWARD}", "link": "link/.."}
    yield real, ways[request.param]
    assert os.listdir(tmp_path / "cwd") == ["link"]


def write_dataset(folder):
    for split in ("train", "val"):
        for kind, pixels in (("images", np.eye(64) * 200), ("masks", np.eye(64))):
            (folder / split / kind).mkdir(parents=True)
            Image.fromarray(np.uint8(pixels)).save(folder / split / kind / f"{split} [0].png")


def succeed(cli, *words):
    status, text = cli(*words)
    assert status == 0, text
    return text


@pytest.mark.slow
def test_a_run_and_its_exports(place, cli, trained_run):
    real, way = place
    shutil.copytree(trained_run, real / "run")
    shutil.rmtree(workdir.checkpoint_path(real / "run", 60))
    succeed(cli, f"--config={way}/run/config.json", f"--workdir={way}/run/")
    runs.assert_same_run(real / "run", trained_run)
    succeed(cli, "export", f"--model={way}/run/", "--format=orbax", f"--output={way}/model/")
    assert hyperseg_jax.load(f"{way}/model").card == hyperseg_jax.load(trained_run).card
    model = f"--model={way}/model"
    succeed(cli, "eval", model, "--data=scenes", f"--json={way}/e.json", f"--html={way}/e.html")
    succeed(cli, "profile", model, "--frames=1", f"--json={way}/p.json")
    Image.new("RGB", (64, 64)).save(real / "inner/[x].jpg")
    succeed(cli, "predict", model, f"--output={way}/out/", f"{way}/inner/")
    succeed(cli, "predict", model, f"--output={way}/one", f"{way}/inner/[x].jpg")
    for name in ("e.json", "e.html", "p.json", "out/[x].png", "one/[x].png"):
        assert (real / name).stat().st_size


def test_a_dataset(place, cli):
    real, way = place
    write_dataset(real / "data")
    (real / "names.txt").write_text("wall\ncrack\n")
    data = f"--data={way}/data/", f"--classes={way}/names.txt"
    assert "crack" in succeed(cli, "check", *data, f"--json={way}/c.json", f"--sheet={way}/c.png")
    assert (real / "c.json").exists() and (real / "c.png").exists()
    assert "inside the dataset" in cli("check", *data, f"--sheet={way}/data/c.png")[1]
    folders = "--images=*/images/", "--masks=../data/*/masks/"
    succeed(cli, "check", data[0], *folders)
    succeed(cli, "prepare", *data, f"--output={way}/tfds/")
    assert "crack" in succeed(cli, "check", f"--data={way}/tfds/data/")
    assert "crack" in succeed(cli, "check", "--data=tfds:data", f"--tfds-dir={way}/tfds")


@pytest.mark.parametrize("name", ["back\\slash", "gs:", "x.__lock", os.fsdecode(b"caf\xe9")])
@pytest.mark.slow
def test_names_that_libraries_misread(name, cli, trained_run, tmp_path):
    output = tmp_path / name / "model"
    succeed(cli, "export", f"--model={trained_run}", "--format=orbax", f"--output={output}")
    assert hyperseg_jax.load(output).class_names[0] == "sky"


@pytest.mark.slow
def test_a_checkpoint_that_release_0_1_0_saved_under_brackets_opens(trained_run, tmp_path):
    """It lacks the index that Orbax makes of each process's own."""
    folder = shutil.copytree(workdir.checkpoint_path(trained_run, 60), tmp_path / "[1]")
    (folder / "variables/manifest.ocdbt").unlink()
    assert hyperseg_jax.load(folder).class_names[0] == "sky"


def test_an_output_that_is_a_link_a_pipe_or_a_folder(cli, tmp_path):
    write_dataset(tmp_path / "data")
    check = "check", f"--data={tmp_path}/data"
    (tmp_path / "link.json").symlink_to("real.json")
    succeed(cli, *check, f"--json={tmp_path}/link.json")
    assert (tmp_path / "link.json").is_symlink() and (tmp_path / "real.json").exists()
    os.mkfifo(pipe := tmp_path / "pipe.png")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        succeed(cli, *check, f"--json={pipe}")
        assert json.load(reader) == json.loads((tmp_path / "real.json").read_text())
    assert "a device or a pipe" in cli(*check, f"--sheet={pipe}")[1] and pipe.is_fifo()
    assert "Cannot write" in cli(*check, f"--json={tmp_path}/data/..")[1]
    assert "no model at '~nobody-here/x'" in cli("profile", "--model=~nobody-here/x")[1]
