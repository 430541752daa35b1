"""What a killed command leaves is removed by the next one, and nothing else is."""

import errno
import fcntl
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from hyperseg_jax import HyperSegError, files
from hyperseg_jax.data.writers import write_folder
from hyperseg_jax.export import export_model
from hyperseg_jax.inference import loader
from hyperseg_jax.training.logs import RunLogs
from tests import painted, runs, small_models
from tests.data.helpers import label, make_folder, opened

# Runs a command that stands still just before its first output would get its name.
STANDING_STILL = """
import os, sys
from hyperseg_jax.main import main

def stand_still(draft, target, replace=os.replace):
    if str(target).startswith(os.environ["HYPERSEG_CACHE"]):
        return replace(draft, target)
    print("writing", file=sys.__stdout__, flush=True)
    sys.stdin.read()

os.replace = os.rename = stand_still
if sys.argv[1] == "predict":
    from hyperseg_jax.inference import loader
    from tests.painted import Painted
    loader.load = lambda *_, **__: Painted()
if sys.argv[1] == "write":
    from hyperseg_jax.files import write_text
    write_text(sys.argv[2], "theirs")
main(sys.argv[1:])
"""


@pytest.fixture
def start(request):
    def start(*words):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [sys.executable, "-c", STANDING_STILL, *map(str, words)]
        process = subprocess.Popen(command, cwd=runs.ROOT, **pipes)
        request.addfinalizer(lambda: kill(process))
        assert "writing\n" in process.stdout
        return process

    return start


def kill(process):
    process.kill()
    process.wait()
    process.stdin.close()
    process.stdout.close()


def hidden(folder):
    return sorted(path.name for path in folder.rglob(".*"))


def age(folder, hours):
    for path in folder.rglob("*"):
        os.utime(path, (time.time() - 3600 * hours,) * 2, follow_symlinks=False)


@pytest.mark.parametrize("exists", [True, False])
def test_a_killed_prepare_is_run_again(exists, start, cli, tmp_path):
    data, output = make_folder(tmp_path / "data", [label()] * 2), tmp_path / "out"
    words = "prepare", f"--data={data}", "--format=folder", f"--output={output}"
    if exists:
        output.mkdir()
    first = start(*words)
    theirs = hidden(tmp_path)
    if exists:
        status, text = cli(*words)
        assert status == 1 and f"Another command is writing into {output}" in text
    assert hidden(tmp_path) == theirs != []
    kill(first)
    assert cli(*words)[0] == 0 and not hidden(tmp_path)
    assert len(opened(output).split("all")) == 2


def test_a_prepare_that_ends_while_moving_leaves_no_part_for_the_whole(tmp_path, monkeypatch):
    dataset, rename = opened(make_folder(tmp_path / "data", [label()] * 2)), Path.rename
    (output := tmp_path / "out").mkdir()

    def until_val(path, target):
        return sys.exit() if path.name == "val" else rename(path, target)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Path, "rename", until_val)
        write_folder(dataset, output)
    with pytest.raises(HyperSegError, match="exists already"):
        write_folder(dataset, output)
    assert sorted(os.listdir(output)) == ["classes.txt", "train", "val"]


def test_a_users_hidden_file_still_blocks_prepare(tmp_path):
    dataset = opened(make_folder(tmp_path / "data", [label()] * 2))
    (tmp_path / "out/.partial-notes").mkdir(parents=True)
    with pytest.raises(HyperSegError, match="exists already"):
        write_folder(dataset, tmp_path / "out")
    (tmp_path / "out/.partial-notes").rename(tmp_path / "out/.partial-0123456789ab")
    make_folder(tmp_path / "out/.partial-0123456789ab/train", [label()] * 3)
    write_folder(dataset, tmp_path / "out")  # An earlier release's draft is not in the way.
    assert len(opened(tmp_path / "out").split("all")) == 2


@pytest.mark.slow
def test_a_killed_predict_is_run_again(start, cli, tmp_path, monkeypatch):
    painted.save(tmp_path / "in/deep/a.png", painted.rings())
    words = "predict", "--model=m", f"--output={tmp_path}/out", tmp_path / "in"
    kill(start(*words))
    assert hidden(tmp_path / "out/deep")
    monkeypatch.setattr(loader, "load", lambda *_, **__: painted.Painted())
    assert cli(*words)[0] == 0 and not hidden(tmp_path)


@pytest.mark.slow
def test_a_killed_orbax_export_is_run_again(start, tmp_path):
    export_model(model := small_models.segmenter(), "orbax", tmp_path / "model")
    output = tmp_path / "out/model"
    kill(start("export", f"--model={tmp_path}/model", "--format=orbax", f"--output={output}"))
    assert any("orbax" in name for name in hidden(output.parent))
    export_model(model, "orbax", output)
    assert os.listdir(output.parent) == ["model"]


def test_a_running_commands_draft_stays_however_old(start, tmp_path):
    running = start("write", tmp_path / "theirs.txt")
    theirs = hidden(tmp_path)
    age(tmp_path, 1000)
    RunLogs(tmp_path, {}, []).close()
    assert files.remove_stale(tmp_path) and hidden(tmp_path) == theirs != []
    kill(running)
    assert not files.remove_stale(tmp_path) and not hidden(tmp_path)


def test_a_users_files_stay(tmp_path):
    names = [".partial", ".partial-notes.txt", ".partial-0123456789abc", "a.partial-0123456789ab"]
    for name in names:
        (tmp_path / name).write_text("mine")
    (tmp_path / "photos").mkdir()
    (tmp_path / "photos/a.png").touch()
    (tmp_path / ".partial-0123456789ab").symlink_to("photos")
    age(tmp_path, 1000)
    before = sorted(tmp_path.rglob("*"))
    files.remove_stale(tmp_path)
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize("case", ["another machine", "an earlier release", "no locks"])
def test_where_no_lock_can_tell_a_draft_goes_after_a_day(case, tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    machine = {"another machine": ["0" * 6] * 2, "no locks": files._machine()}.get(case, [])
    stem = "-".join([".partial", *machine, "0123456789ab"])
    (tmp_path / stem).mkdir()
    if machine:
        (tmp_path / f"{stem}-lock").touch()
    if case == "no locks":
        monkeypatch.setattr(fcntl, "flock", unsupported)
    (tmp_path / stem / "part").touch()
    age(tmp_path, 25)
    (tmp_path / stem / "part").write_text("still being written")
    files.write_text(tmp_path / "a", "")
    assert (tmp_path / stem).exists()
    age(tmp_path, 25)
    files.remove_stale(tmp_path)
    assert os.listdir(tmp_path) == ["a"]


@pytest.mark.parametrize("same", [0, 1], ids=["after a restart", "in another container"])
def test_this_machines_drafts_go_at_once(same, tmp_path):
    machine = [part if i == same else "0" * 6 for i, part in enumerate(files._machine())]
    for ending in ("-lock", ".png"):
        (tmp_path / "-".join([".partial", *machine, f"0123456789ab{ending}"])).touch()
    files.write_text(tmp_path / "a", "")
    assert os.listdir(tmp_path) == ["a"]


def test_writers_are_safe_from_a_sweep_at_any_moment(tmp_path):
    with ThreadPoolExecutor(3) as threads:
        writes = [threads.submit(files.write_text, tmp_path / f"{i % 9}", "x") for i in range(900)]
        while not writes[-1].done():
            files.remove_stale(tmp_path)
    assert [write.result() for write in writes] and not hidden(tmp_path)


def test_a_folder_is_not_listed_for_each_file(tmp_path, monkeypatch):
    listed = []
    monkeypatch.setattr(files, "remove_stale", listed.append)
    for number in range(50):
        files.write_text(tmp_path / f"{number}", "")
    assert 1 <= len(listed) <= 2
