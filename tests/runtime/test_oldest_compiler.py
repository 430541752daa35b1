"""GCC 8.5, which RHEL 8 has, builds the runtime and the kernels as an install does.

HYPERSEG_TEST_OLDEST_GCC names its g++. conda-forge has it as gxx_linux-64=8.5.
"""

import os
import re
import shutil
import sys

import pytest

from tests.runs import ROOT
from tests.runtime.tools import need, run

COMPILER = os.environ.get("HYPERSEG_TEST_OLDEST_GCC", "g++-8")
TESTS = (
    "tests/data/test_augment.py::test_the_kernel_gives_pillows_crops_of_any_shape",
    "tests/ops/native/test_kernels.py",
    "tests/runtime/test_int8.py::test_every_build_equals_the_definition_on_any_thread_count",
    "tests/runtime/test_predictions.py::test_any_size_in_every_build",
    "tests/runtime/test_refusals.py::test_files_of_version_1_give_what_they_gave",
)


@pytest.mark.slow
def test_it_builds_all_but_bfloat16_and_they_pass_their_tests(tmp_path):
    need(COMPILER, "cmake")
    assert run(COMPILER, "-dumpfullversion").startswith("8.5.")
    env = os.environ | {"CC": re.sub(r"g\+\+(?=[^/]*$)", "gcc", COMPILER), "CXX": COMPILER}
    folders = f"--build-lib={tmp_path}", f"--build-temp={tmp_path}/temp"
    run(sys.executable, "setup.py", "build_ext", *folders, cwd=ROOT, env=env)
    built = tmp_path / "hyperseg_jax"
    names = {path.name.split(".")[0] for path in built.rglob("*.so")}
    x86 = {"_avx2", "_avx512", "_kernel"} if os.uname().machine == "x86_64" else set()
    assert names == {"libhyperseg", "_baseline", *x86}
    package = (built / "runtime").rename(tmp_path / "runtime_by_gcc_8")
    for source in (ROOT / "runtime/python/hyperseg_runtime").glob("*.py"):
        shutil.copy(source, package)
    env = os.environ | {
        "HYPERSEG_TEST_AUGMENTATION": str(built / "data/feeding"),
        "HYPERSEG_TEST_KERNELS": str(built / "ops/native"),
        "HYPERSEG_TEST_RUNTIME": str(package),
    }
    run(sys.executable, "-m", "pytest", "-qx", "-p", "no:cacheprovider", *TESTS, cwd=ROOT, env=env)
