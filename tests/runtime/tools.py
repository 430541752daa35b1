"""Runs the compilers and emulators that tests need."""

import os
import shutil
import subprocess

import pytest


def need(*programs):
    """In CI, a missing one is a failure."""
    for program in programs:
        if not shutil.which(program):
            assert not os.environ.get("CI"), f"{program} is not installed"
            pytest.skip(f"needs {program}")


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[:4000]
    return done.stdout
