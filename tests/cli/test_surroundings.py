"""The terminal, the user and the GPU that a command finds itself with."""

import os
import subprocess
import sys
import tempfile
import tomllib
import types

import pytest
from packaging.requirements import Requirement
from tqdm import tqdm

from hyperseg_jax import files, process
from hyperseg_jax.terminal import printing_as_text
from tests import runs
from tests.cli.test_paths import write_dataset

RED = "\x1b[31m"


def test_escape_codes_in_names_are_printed_as_text(cli, tmp_path):
    write_dataset(tmp_path / f"set{RED}")
    texts = [
        cli("check", f"--data={tmp_path}/set{RED}", f"--classes=wall,crack{RED}")[1],
        cli("check", f"--data={tmp_path}/gone{RED}\x9b\r\x07")[1],
        cli("check", f"--what{RED}")[1],
    ]
    for text in texts:
        assert r"\x1b[31m" in text and not set(text) & set("\x1b\x9b\r\x07")


def test_progress_bars_still_move(capsys):
    with printing_as_text(), tqdm(total=1, desc=f"a{RED}"), tqdm(total=1):
        pass
    text = capsys.readouterr().err
    assert "\ra\\x1b[31m" in text and "\x1b[A" in text and RED not in text and r"\x0d" not in text


UNLISTED = """
import grp, pwd, sys
def unlisted(number):
    raise KeyError(number)
pwd.getpwuid = grp.getgrgid = unlisted
from hyperseg_jax.main import main
sys.exit(main())
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs user ids")
def test_a_user_without_a_name_or_a_home_gets_a_compilation_cache(trained_run, tmp_path):
    unset = "JAX_COMPILATION", "HYPERSEG_CACHE", "XDG_", "USER", "LOGNAME"
    env = {key: value for key, value in os.environ.items() if not key.startswith(unset)}
    env |= {"HOME": os.devnull, "TMPDIR": str(tmp_path)}
    command = sys.executable, "-c", UNLISTED, "profile", f"--model={trained_run}", "--frames=1"
    (compiled := tmp_path / f"hyperseg-jax-{os.getuid()}/compiled").mkdir(parents=True)
    compiled.parent.chmod(0o700)
    (compiled / "earlier-cache").write_bytes(b"1")
    (compiled / "earlier-atime").write_bytes(bytes(8))
    result = subprocess.run(command, env=env, cwd=runs.ROOT, capture_output=True, text=True)
    assert result.returncode == 0 and "Error" not in result.stderr, result.stderr
    assert result.stderr.count("HYPERSEG_CACHE") == 1 and len(list(compiled.glob("*-cache"))) > 1


@pytest.mark.skipif(os.name != "posix", reason="needs user ids")
def test_a_temporary_cache_that_others_can_write_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (shared := tmp_path / f"hyperseg-jax-{os.getuid()}").mkdir()
    shared.chmod(0o777)
    assert files._temporary_cache.__wrapped__() != shared


@pytest.mark.parametrize(
    ("situation", "advice"),
    [
        ("no plugin", "hyperseg-jax[cuda13]"),
        ("plugin", "nvidia-smi"),
        ("windows", "WSL2"),
        ("no card", None),
        ("asked for", None),
        ("in use", None),
    ],
)
def test_an_idle_gpu_is_mentioned_once(situation, advice, monkeypatch, caplog):
    plugins = [types.SimpleNamespace(name="xla_cuda13")] if situation == "plugin" else []
    asked = {"jax_platforms": "cpu" if situation == "asked for" else None}
    stand_in = types.SimpleNamespace(config=types.SimpleNamespace(values=asked))
    stand_in.default_backend = lambda: "gpu" if situation == "in use" else "cpu"
    process.mention_idle_gpu.cache_clear()
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "jax", stand_in)
        patch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
        patch.setattr(process, "DEVICE_FILES", () if situation == "no card" else (__file__,))
        patch.setattr(
            process, "metadata", types.SimpleNamespace(entry_points=lambda group: plugins)
        )
        patch.setattr(process, "shutil", types.SimpleNamespace(which=lambda name: name))
        platform = "win32" if situation == "windows" else "linux"
        patch.setattr(process, "sys", types.SimpleNamespace(platform=platform))
        process.mention_idle_gpu()
        process.mention_idle_gpu()
    assert [advice in message for message in caplog.messages] == ([True] if advice else [])


def failure_on_a_card(capability, error, cli, monkeypatch):
    def fail(args):
        raise RuntimeError(error)

    card = types.SimpleNamespace(compute_capability=capability)
    monkeypatch.setattr("jax.local_devices", lambda: [card])
    monkeypatch.setattr("hyperseg_jax.cli.train.run", fail)
    return cli("train")


@pytest.mark.parametrize("capability", ["6.1", "7.0"])
def test_cudnn_failing_on_pascal_or_volta_names_the_last_that_works(capability, cli, monkeypatch):
    error = "UNKNOWN: <unknown cudnn status: 5003>"
    status, text = failure_on_a_card(capability, error, cli, monkeypatch)
    assert status == 1 and "nvidia-cudnn-cu12==9.10.2.21" in text
    with pytest.raises(RuntimeError, match="5003"):
        failure_on_a_card("7.5", error, cli, monkeypatch)


def test_the_cuda12_extra_keeps_a_cudnn_for_old_cards():
    project = tomllib.loads((runs.ROOT / "pyproject.toml").read_text())["project"]
    needs = {r.name: r for r in map(Requirement, project["optional-dependencies"]["cuda12"])}
    allowed = needs["nvidia-cudnn-cu12"].specifier
    assert "9.10.2.21" in allowed and "9.11.0.98" not in allowed


def test_a_full_card_is_told_of_the_share_that_jax_takes(cli, monkeypatch):
    text = failure_on_a_card("8.0", "RESOURCE_EXHAUSTED", cli, monkeypatch)[1]
    assert "75%" in text and "XLA_PYTHON_CLIENT_MEM_FRACTION=0.95" in text
    monkeypatch.setenv("XLA_CLIENT_MEM_FRACTION", ".5")
    text = failure_on_a_card("8.0", "RESOURCE_EXHAUSTED", cli, monkeypatch)[1]
    assert "75%" not in text and "XLA_CLIENT_MEM_FRACTION=.5" in text
