"""What is said when no pseudo-labels can be made."""

import json
import sys

import pytest

from hyperseg_jax import HyperSegError
from hyperseg_jax.training.dinov2 import read_encoder
from hyperseg_jax.training.pseudo_labels import dataset
from tests import runs
from tests.teachers import few_scenes, tiny_encoder


def test_a_later_releases_set_is_not_called_unreadable(tmp_path):
    (path := tmp_path / "model-labelled.json").write_text('{"version": 99}')
    with pytest.raises(HyperSegError) as caught:
        dataset.read_record(tmp_path)
    assert str(caught.value) == f"{path} is from a later release. Upgrade hyperseg-jax."


def test_another_kind_of_encoder_is_not_called_unreadable(tmp_path):
    path = tiny_encoder(tmp_path) / "config.json"
    path.write_text(json.dumps({"model_type": "vit"}))
    with pytest.raises(HyperSegError) as caught:
        read_encoder(str(tmp_path))
    text = str(caught.value)
    assert text.startswith(f"{path} describes no DINOv2") and text.count("Give") == 1


@pytest.mark.slow
def test_the_other_processes_learn_why_the_leader_failed(tmp_path):
    data, run = few_scenes(tmp_path / "data"), tmp_path / "run"
    words = [f"--data={data}", f"--unlabelled={tmp_path}/none", "--processes=2"]
    words.append(f"--coordinator=127.0.0.1:{runs.free_port()}")
    leader, other = (runs.Process(run, *words, f"--process-id={i}") for i in range(2))
    assert [leader.finish(), other.finish()] == [1, 1]
    cause = f"--unlabelled: there is no {tmp_path}/none. Give a folder or a video.\n"
    assert leader.output.endswith(f"error: {cause}")
    assert other.output.endswith(f"error: Process 0 failed while making pseudo-labels: {cause}")
    assert not run.exists()


LEADER_ONLY = """
import pathlib, sys, time
from hyperseg_jax.training import devices
from hyperseg_jax.training.pseudo_labels import _leader_only

folder = pathlib.Path(sys.argv[3])
devices.connect(sys.argv[1], 2, int(sys.argv[2]))
with _leader_only(folder / "flag"):
    if devices.is_leader():
        time.sleep(5)
        (folder / "done").touch()
assert (folder / "done").exists()
for error in (KeyboardInterrupt(), MemoryError("of 9 GB")):
    try:
        with _leader_only(folder / "flag"):
            if devices.is_leader():
                raise error
    except BaseException as caught:
        print(caught)
"""


@pytest.mark.slow
def test_the_others_wait_for_the_leader_however_it_ends(tmp_path):
    script = [sys.executable, "-c", LEADER_ONLY, f"127.0.0.1:{runs.free_port()}"]
    leader, other = (runs.Process(tmp_path, command=[*script, i, tmp_path]) for i in range(2))
    assert [leader.finish(), other.finish()] == [0, 0]
    for part in ("Waiting for process 0", "it was interrupted", "MemoryError: of 9 GB. Its own"):
        assert part in other.output and part not in leader.output
    assert [path.name for path in tmp_path.iterdir()] == ["done"]
