"""A small real training run, as a process of its own."""

import csv
import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from hyperseg_jax.formats import orbax_model, workdir
from hyperseg_jax.models.variables import flatten

ROOT = Path(__file__).parent.parent
STEPS = 60
SMALL = {
    "model.backbone": "efficientnet-tiny",
    "augment.crop": "64x64",
    "augment.scale": "0.5,1.0",
    "eval.size": "64x64",
    "train.steps": STEPS,
    "train.batch_size": 4,
    "train.average": 0.5,
    "train.eval_every": 20,
    "train.checkpoint_every": 10,
    "train.log_every": 4,
}
COMMAND = [sys.executable, "-m", "hyperseg_jax.main", "--config=demo"]


def flags(folder, **changes):
    keys = SMALL | {key.replace("__", "."): value for key, value in changes.items()}
    return [f"--workdir={folder}", *(f"--config.{key}={value}" for key, value in keys.items())]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Process(subprocess.Popen):
    def __init__(self, folder, *more, command=COMMAND, env=None, **changes):
        self.log = tempfile.TemporaryFile("a+")  # noqa: SIM115
        env = os.environ | {"PYTHON": sys.executable} | (env or {})
        words = [*map(str, command), *flags(folder, **changes), *more]
        super().__init__(
            words, stdout=self.log, stderr=self.log, env=env, cwd=ROOT, process_group=0
        )

    @property
    def output(self):
        self.log.seek(0)
        return self.log.read()

    def until(self, condition):
        """Waits for `condition` while the process runs."""
        deadline = time.monotonic() + 600
        while not condition():
            assert self.poll() is None and time.monotonic() < deadline, self.output
            time.sleep(0.002)
        return self

    def finish(self):
        try:
            return self.wait(600)
        finally:
            self.kill()
            print(self.output)


def rows(folder):
    """The CSV, less the column that depends on the clock."""
    with (folder / workdir.METRICS).open() as file:
        return [row | {"images_per_second": None} for row in csv.DictReader(file)]


def last_arrays(folder):
    path = workdir.find_checkpoint(folder, "last")
    return flatten({item: orbax_model.read_tree(path, item) for item in ("variables", "training")})


def assert_same_run(folder, other):
    ours, theirs = last_arrays(folder), last_arrays(other)
    assert ours.keys() == theirs.keys()
    for key, array in ours.items():
        np.testing.assert_array_equal(array, theirs[key], key)
    assert rows(folder) == rows(other)
    best = [workdir.find_checkpoint(path, "best").name for path in (folder, other)]
    assert best[0] == best[1]
