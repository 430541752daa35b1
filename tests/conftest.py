import gc
import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

# Workers and the commands that tests start inherit one cache, so each program is compiled once.
_OWNS_CACHE = "HYPERSEG_TEST_CACHE" not in os.environ
_CACHE = (
    tempfile.mkdtemp(prefix="hyperseg-tests-") if _OWNS_CACHE else os.environ["HYPERSEG_TEST_CACHE"]
)
os.environ.update(
    HYPERSEG_TEST_CACHE=_CACHE,
    HYPERSEG_CACHE=_CACHE,
    HYPERSEG_KEEP_MEMORY="0",
    HF_HUB_DISABLE_TELEMETRY="1",
    JAX_COMPILATION_CACHE_DIR=f"{_CACHE}/jax",
    JAX_COMPILATION_CACHE_MAX_SIZE=str(2 << 30),
    JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0.5",
    JAX_DISABLE_MOST_OPTIMIZATIONS="1",  # Compiling is what takes the time. See `optimised`.
    JAX_NUMPY_RANK_PROMOTION="raise",
    JAX_PLATFORMS="cpu",
)


def pytest_configure():
    if folder := os.environ.get("HYPERSEG_TEST_KERNELS"):  # Builds with a sanitizer.
        from hyperseg_jax.ops.native import library

        library.FOLDER = Path(folder)
    if folder := os.environ.get("HYPERSEG_TEST_AUGMENTATION"):  # Another compiler's build.
        from hyperseg_jax.data.feeding import kernel

        kernel._FOLDER = Path(folder)


def pytest_unconfigure():
    if _OWNS_CACHE:
        shutil.rmtree(_CACHE, ignore_errors=True)


def pytest_runtest_makereport(call):
    """A compiled training step holds thousands of memory mappings, and Linux allows 65,530."""
    maps, jax = Path("/proc/self/maps"), sys.modules.get("jax")
    if call.duration > 0.5 and jax and maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def builds():
    """The float32 builds of the kernels that this machine can run."""
    from hyperseg_jax.ops.native import library

    found = [build for build in library.available_builds() if "bf16" not in build]
    if not found:
        assert not os.environ.get("CI"), "the kernels were not built"
        pytest.skip("the kernels are not built")
    return found


@pytest.fixture
def optimised():
    """Compiles new programs as a user's are, with all of XLA's optimisations."""
    import jax

    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(params=["kernels", "plain"])
def kernels(request):
    """Runs a test with the kernels, and again without."""
    from hyperseg_jax import use_kernels

    with use_kernels(
        request.getfixturevalue("builds")[-1] if request.param == "kernels" else "off"
    ):
        yield request.param


@pytest.fixture(scope="session")
def trained_run():
    """The work directory of a finished small run. Tests must not change it."""
    from filelock import FileLock

    from tests.runs import Process

    folder = Path(_CACHE, "trained")
    with FileLock(f"{folder}.lock"):
        if not folder.exists():
            assert Process(folder.with_name("training")).finish() == 0
            folder.with_name("training").rename(folder)
    return folder


@pytest.fixture(scope="module")
def browser():
    """The Chromium on the PATH, driven by Playwright."""
    from playwright.sync_api import sync_playwright

    from tests.runtime.tools import need

    need("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and gives its status and all that it printed."""
    from hyperseg_jax.main import main

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return status, "".join(capsys.readouterr())

    return run
