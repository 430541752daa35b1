"""Our own stored formats. The files in `version_1/` must open in every later release."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import orbax.checkpoint as ocp
import pytest

import hyperseg_jax
from hyperseg_jax import HyperSegError
from hyperseg_jax.formats import orbax_model, workdir
from hyperseg_jax.media.bands import Bands
from tests import runs
from tests.reference import weights

VERSION_1 = Path(__file__).parent / "version_1"


@pytest.fixture
def stored(tmp_path):
    with zipfile.ZipFile(VERSION_1 / "stored.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", ["run", "export"])
def test_version_1_opens_whole(stored, name):
    model = hyperseg_jax.load(stored / name)
    assert model.class_names == ("sky", "meadow", "mountain", "tree", "house", "balloon")
    assert model.card.preprocessing.size == (64, 64)
    assert model.card.preprocessing.bands == Bands(legacy=True)
    logits = np.asarray(model.logits(weights.images(1, 64, 64, 0)))[0, ::8, ::8]
    np.testing.assert_allclose(logits, np.load(VERSION_1 / "logits.npy"), 0, 1e-4)


@pytest.mark.slow
def test_a_version_1_run_goes_on(stored, cli):
    folder = stored / "run"
    status, text = cli(
        f"--config={folder}/config.json",
        f"--workdir={folder}",
        "--config.train.steps=12",
        "--extend",
    )
    assert status == 0 and "Resuming from step 10" in text
    assert [row["step"] for row in runs.rows(folder)] == ["4", "8", "10", "12"]


def test_plain_orbax_opens_an_export(stored):
    variables = ocp.StandardCheckpointer().restore(stored / "export/variables")
    assert variables["params"]["backbone"]["stem"]["kernel"].shape == (3, 3, 3, 8)


def test_a_newer_format_asks_for_an_upgrade(stored):
    file = orbax_model.json_file(stored / "export", "card")
    file.write_text(json.dumps({"format_version": 99, "novel": 1}))
    with pytest.raises(HyperSegError, match="format version 99.*Upgrade"):
        hyperseg_jax.load(stored / "export")


@pytest.mark.parametrize("harm", ["flip", "delete", "card"])
def test_damage_is_noticed(stored, harm):
    largest = max((stored / "export/variables").rglob("d/*"), key=lambda path: path.stat().st_size)
    data = bytearray(largest.read_bytes())
    data[len(data) // 2] ^= 1
    if harm == "flip":
        largest.write_bytes(data)
    elif harm == "delete":
        largest.unlink()
    else:
        orbax_model.json_file(stored / "export", "card").write_text("{")
    with pytest.raises(HyperSegError, match="export is damaged"):
        hyperseg_jax.load(stored / "export")


def test_choosing_a_checkpoint(trained_run, tmp_path):
    folder = shutil.copytree(trained_run, tmp_path / "run")
    file = orbax_model.json_file(workdir.checkpoint_path(folder, 60), "progress")
    file.write_text(json.dumps(json.loads(file.read_text()) | {"best_step": 50}))
    assert [workdir.find_checkpoint(folder, which).name for which in ("best", "last", 50)] == [
        "50",
        "60",
        "50",
    ]
    with pytest.raises(HyperSegError, match="no checkpoint '7'.*50, 60"):
        hyperseg_jax.load(folder, checkpoint=7)
