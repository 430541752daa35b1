"""Several devices, several processes on loopback, and the launch scripts."""

import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest

from hyperseg_jax.formats import workdir
from tests import runs

TWO_DEVICES = {"JAX_NUM_CPU_DEVICES": "2"}
LAUNCH = runs.ROOT / "launch"
# No dropout, and a rate so low that rounding does not grow from step to step.
EXACT = {
    "train__dropout": False,
    "train__steps": 4,
    "train__learning_rate": 1e-6,
    "train__dice": 0.5,
}


def assert_close_runs(folder, other):
    ours, theirs = runs.last_arrays(folder), runs.last_arrays(other)
    for part in ("moments/mu", "training/variables/batch_stats"):
        a, b = (
            np.concatenate([x.ravel() for k, x in run.items() if part in k])
            for run in (ours, theirs)
        )
        assert np.linalg.norm(a - b) < 2e-2 * np.linalg.norm(b), part
    (row,), (other_row,) = runs.rows(folder), runs.rows(other)
    assert float(row["loss"]) == pytest.approx(float(other_row["loss"]), abs=1e-5)
    assert float(row["miou"]) == pytest.approx(float(other_row["miou"]), abs=1e-4)


@pytest.mark.slow
def test_two_devices_and_two_processes_equal_one(tmp_path):
    one, two, apart = (tmp_path / name for name in ("one", "two", "apart [1]"))
    assert runs.Process(one, **EXACT).finish() == 0
    assert runs.Process(two, env=TWO_DEVICES, **EXACT).finish() == 0
    assert_close_runs(two, one)

    script = [LAUNCH / "several_machines.sh", f"127.0.0.1:{runs.free_port()}", 2]
    processes = [runs.Process(apart, command=[*script, i, "demo"], **EXACT) for i in range(2)]
    assert [process.finish() for process in processes] == [0, 0]
    assert ["mIoU" in process.output for process in processes] == [True, False]
    assert_close_runs(apart, one)


@pytest.mark.slow
def test_a_run_resumes_on_another_device_count(trained_run, tmp_path):
    folder = shutil.copytree(trained_run, tmp_path / "run")
    shutil.rmtree(workdir.checkpoint_path(folder, 60))
    refused = runs.Process(folder, env={"JAX_NUM_CPU_DEVICES": "3"})
    assert refused.finish() == 1 and "Use 3 or 6" in refused.output
    process = runs.Process(folder, env=TWO_DEVICES)
    assert process.finish() == 0 and "Resuming from step 50" in process.output
    assert [row["step"] for row in runs.rows(folder)] == [
        row["step"] for row in runs.rows(trained_run)
    ]


FAKE_SLURM = {
    "scontrol": 'if [ "$2" = hostnames ]; then echo 127.0.0.1; echo 127.0.0.1; '
    'elif [ "$2" = job ]; then echo "PreemptEligibleTime=2026 PreemptTime=${PREEMPTED:-None}"; '
    'else echo "$@" >"$JOB/requeued"; fi',
    # Only one task gets the signal, so the other must learn of it.
    "scancel": 'kill -TERM "$(cat "$JOB/pid")"',
    "srun": 'shift; SLURM_PROCID=0 "$@" & first=$!; '
    'SLURM_PROCID=1 "$@" & echo $! >"$JOB/pid"; wait $!; wait $first',
}


def slurm_job(tmp_path, **programs):
    for name, body in (FAKE_SLURM | programs).items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    env = {
        "PATH": f"{tmp_path}:{os.environ['PATH']}",
        "JOB": str(tmp_path),
        "PORT": str(runs.free_port()),
    }
    return env | {"SLURM_JOB_ID": "7", "SLURM_JOB_NODELIST": "node[1-2]"}


@pytest.mark.parametrize(
    ("preempted", "ending", "requeued"),
    [("2026-01-01T00:00:00", 143, True), ("2026-01-01T00:00:00", 0, False), ("", 143, False)],
)
def test_slurm_requeues_only_an_unfinished_preempted_job(tmp_path, preempted, ending, requeued):
    env = os.environ | slurm_job(tmp_path, srun=f'echo "$@"; exit {ending}')
    env = {key: value for key, value in env.items() if key != "SLURM_NTASKS"}
    command = [LAUNCH / "slurm.sh", "demo"]
    job = subprocess.run(command, env=env | {"PREEMPTED": preempted}, capture_output=True)
    assert b"--processes=2" in job.stdout
    assert (tmp_path / "requeued").exists() == requeued
    assert job.returncode == (0 if requeued else ending)


@pytest.mark.slow
def test_slurm_saves_requeues_and_goes_on(tmp_path):
    env = slurm_job(tmp_path) | {"SLURM_NTASKS": "2"}
    folder, command = tmp_path / "run", [LAUNCH / "slurm.sh", "demo"]

    job = runs.Process(folder, command=command, env=env).until(lambda: workdir.saved_steps(folder))
    job.send_signal(signal.SIGUSR1)
    assert job.finish() == 0 and job.output.count("Stopped and saved") == 2
    assert (tmp_path / "requeued").read_text() == "requeue 7\n"

    (tmp_path / "requeued").unlink()
    job = runs.Process(folder, command=command, env=env | {"PORT": str(runs.free_port())})
    assert job.finish() == 0 and "Resuming" in job.output and not (tmp_path / "requeued").exists()
    assert [int(row["step"]) for row in runs.rows(folder)] == list(range(4, 61, 4))


def test_the_scripts_pass_shellcheck():
    program = shutil.which("shellcheck", path=os.path.dirname(sys.executable)) or "shellcheck"
    subprocess.run([program, *LAUNCH.glob("*.sh"), runs.ROOT / ".ci/run"], check=True)
