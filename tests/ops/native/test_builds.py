"""Other builds of the kernels: with AddressSanitizer, and for aarch64."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import pytest

from hyperseg_jax.ops.native import library
from hyperseg_jax.ops.native.builds import BUILD_FLAGS, COMMON_FLAGS, macos_target
from tests import runs
from tests.runtime.tools import need


def compile_library(compiler, output, *flags):
    headers = [
        "-isystem",
        jax.ffi.include_dir(),
        f"-I{runs.ROOT}/runtime",
        "-Wall",
        "-Wextra",
        "-Werror",
    ]
    source = library.FOLDER / "src/library.cc"
    command = [compiler, *COMMON_FLAGS, *flags, *headers, "-shared", "-fPIC", source, "-o", output]
    subprocess.run(command, check=True)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
def test_the_property_tests_pass_under_address_sanitizer(tmp_path, builds):
    need("g++")

    def build(name):
        flags = *BUILD_FLAGS[name], "-Og", "-fsanitize=address", "--param=asan-stack=0"
        compile_library("g++", tmp_path / f"_{name}.abi3.so", *flags)

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(build, library.available_builds()))
    runtimes = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    env = os.environ | {
        "LD_PRELOAD": " ".join(runtimes),
        "ASAN_OPTIONS": "detect_leaks=0:alloc_dealloc_mismatch=0:"
        "malloc_context_size=0:quarantine_size_mb=16",
        "HYPERSEG_TEST_KERNELS": str(tmp_path),
    }
    tests = Path(__file__).with_name("test_kernels.py")
    command = [sys.executable, "-m", "pytest", "-qxs", "-p", "no:cacheprovider", tests]
    done = subprocess.run(command, env=env, cwd=runs.ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[:3000]


@pytest.mark.slow
def test_the_baseline_builds_for_aarch64(tmp_path):
    need("aarch64-linux-gnu-g++")
    compile_library("aarch64-linux-gnu-g++", tmp_path / "library.so", "-O1")
    assert (tmp_path / "library.so").read_bytes()[18] == 183  # The ELF code of the machine.


@pytest.mark.parametrize(
    ("ci", "outcome"), [("true", AssertionError), ("", pytest.skip.Exception)], ids=["CI", "local"]
)
def test_a_missing_compiler_fails_in_ci(ci, outcome, tmp_path, monkeypatch):
    monkeypatch.setenv("CI", ci), monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(BaseException, match="aarch64-linux-gnu-g") as caught:
        test_the_baseline_builds_for_aarch64(tmp_path)
    assert caught.type is outcome


def test_macos_is_new_enough_for_aligned_allocation():
    configured = None, "", 10.9, "10.15", "11", "14.2"
    assert [macos_target(version) for version in configured] == ["11.0"] * 4 + ["11", "14.2"]
