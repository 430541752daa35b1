"""Orbax's files are its own affair, and it is asked when they are not as we know them."""

import json
import subprocess
import sys

import numpy as np
import orbax.checkpoint as ocp
import pytest

from hyperseg_jax.formats import orbax_model
from tests.painted import Painted

TREE = {"params": {"a": {"kernel": np.arange(6, dtype="f4").reshape(2, 3)}}, "step": np.array(3)}


@pytest.fixture
def stored(tmp_path):
    orbax_model.write_model(tmp_path / "model [1]", Painted().card, TREE)
    return tmp_path / "model [1]"


def assert_reads(path):
    card, tree = orbax_model.read_model(path)
    assert card == Painted().card and type(tree["params"]["a"]["kernel"]) is np.ndarray
    np.testing.assert_equal(tree, TREE)


def test_arrays_in_another_layout(stored, tmp_path):
    handler = ocp.PyTreeCheckpointHandler(use_ocdbt=False)
    with ocp.Checkpointer(handler) as checkpointer:
        checkpointer.save(tmp_path / "other", TREE)
    (stored / "variables").rename(tmp_path / "usual")
    (tmp_path / "other").rename(stored / "variables")
    with pytest.raises(ValueError):
        orbax_model._read_arrays(stored / "variables")
    assert_reads(stored)


@pytest.mark.parametrize("misread", [lambda _: {}["tree_metadata"], lambda _: {"a": np.zeros(1)}])
def test_a_layout_that_we_cannot_read_or_that_we_misread(misread, stored, monkeypatch):
    monkeypatch.setattr(orbax_model, "_read_arrays", misread)
    assert_reads(stored)


def test_json_under_another_name(stored, monkeypatch):
    monkeypatch.setattr(orbax_model, "json_file", lambda path, item: path / item / "elsewhere")
    assert_reads(stored)


def test_what_orbax_reads_is_checked_too(stored):
    file = orbax_model.json_file(stored, "card")
    file.write_text(json.dumps(json.loads(file.read_text()) | {"checksums": {"variables": 1}}))
    with pytest.raises(orbax_model.DamagedError, match="the checksum of its variables is wrong"):
        orbax_model.read_model(stored)


@pytest.mark.slow
def test_the_usual_layout_is_read_without_importing_orbax(stored):
    script = (
        "import pathlib, sys; from hyperseg_jax.formats.orbax_model import read_model;"
        "read_model(pathlib.Path(sys.argv[1])); assert 'orbax.checkpoint' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, stored], check=True)
