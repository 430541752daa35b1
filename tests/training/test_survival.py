"""Real processes, really killed."""

import os
import resource
import shutil
import signal
import sys

import pytest

import hyperseg_jax
from hyperseg_jax.formats import workdir
from tests import runs


def saving(folder, step):
    return lambda: any((folder / workdir.CHECKPOINTS).glob(f"{step}*"))


def logged(folder, step):
    return lambda: (
        (folder / workdir.METRICS).exists()
        and f"\n{step}," in (folder / workdir.METRICS).read_text()
    )


@pytest.mark.slow
def test_kills_and_signals_change_nothing(trained_run, tmp_path):
    for number, moment, status in [
        (signal.SIGKILL, saving(tmp_path, 20), -9),
        (signal.SIGTERM, logged(tmp_path, 24), 143),
        (signal.SIGINT, logged(tmp_path, 32), 130),
        (signal.SIGKILL, logged(tmp_path, 48), -9),
    ]:
        process = runs.Process(tmp_path).until(moment)
        os.killpg(process.pid, number)
        assert process.finish() == status
        with pytest.raises(ProcessLookupError):  # Nothing is left in its group.
            os.killpg(process.pid, 0)
        if number != signal.SIGKILL:
            assert f"saved at step {workdir.saved_steps(tmp_path)[-1]}" in process.output
    assert (
        runs.Process(
            tmp_path,
            command=[runs.ROOT / "launch/one_machine.sh", "demo"],
            env={"HYPERSEG_KEEP_MEMORY": "1"},
        ).finish()
        == 0
    )
    runs.assert_same_run(tmp_path, trained_run)
    assert all(path.name.isdecimal() for path in (tmp_path / workdir.CHECKPOINTS).iterdir())


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
@pytest.mark.parametrize("count", [1, 2])
def test_a_write_that_fails_leaves_the_last_checkpoint(count, trained_run, tmp_path):
    folder = shutil.copytree(trained_run, tmp_path / "run")
    shutil.rmtree(workdir.checkpoint_path(folder, 60))
    group = [f"--coordinator=127.0.0.1:{runs.free_port()}", "--processes=2"] if count > 1 else []
    env = {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "9999"}
    process, *others = (
        runs.Process(folder, *group, f"--process-id={i}", env=env) for i in range(count)
    )
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (300_000, 300_000))
    assert process.finish() == 1 and all(other.finish() for other in others)
    assert (
        "File too large. Earlier checkpoints are intact" in process.output
        and "Traceback" not in process.output
    )
    assert workdir.saved_steps(folder)[-1] == 50 and hyperseg_jax.load(folder, checkpoint="last")
