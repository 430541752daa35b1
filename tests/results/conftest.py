import pytest

from hyperseg_jax.inference import loader, tiles
from tests.painted import NAMES, Painted


@pytest.fixture
def predict(cli, monkeypatch, tmp_path):
    """Runs the command on the stand-in model, with `tmp_path/out` as the default output."""
    monkeypatch.setattr(tiles, "TILE", (64, 64))

    def run(*words, names=NAMES):
        monkeypatch.setattr(loader, "load", lambda *_, **__: Painted(names))
        return cli("predict", "--model=painted", f"--output={tmp_path}/out", *words)

    return run
