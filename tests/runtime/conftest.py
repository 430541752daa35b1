import functools
import importlib
import os
import platform
import re
import sys
from pathlib import Path

import pytest

from hyperseg_jax import HyperSegError
from hyperseg_jax.export.native_export import native_bytes
from hyperseg_jax.export.plan import trace_plan
from hyperseg_jax.inference import loader
from hyperseg_jax.ops.native.builds import BFLOAT16_BUILD, sets_for
from tests import small_models


@pytest.fixture(scope="session", autouse=True)
def runtime():
    if folder := os.environ.get("HYPERSEG_TEST_RUNTIME"):  # The package with another build.
        sys.path.append(str(Path(folder).parent))
        return importlib.import_module(Path(folder).name)
    try:
        return loader.runtime()
    except HyperSegError:
        assert not os.environ.get("CI"), "the runtime was not built"
        pytest.skip("the runtime is not built")


@pytest.fixture(scope="session")
def exported():
    """Gives a small model of a variant, and its file's bytes."""

    @functools.cache
    def export(name="plain", **how):
        spec = small_models.variant(name)
        side = max(64, spec.stride)
        model = small_models.segmenter(spec, (side, 2 * side), **how)
        return model, native_bytes(model.card, trace_plan(model))

    return export


@pytest.fixture(scope="session")
def instruction_sets(runtime):
    """Those that this CPU runs, as the library itself lists them."""
    with pytest.MonkeyPatch.context() as patch, pytest.raises(runtime.Error) as refusal:
        patch.setenv("HYPERSEG_KERNELS", "?")
        runtime.load(Path(__file__).with_name("version_1") / "int8.hsg")
    return re.search(r"choose from: auto, (.*)\.", str(refusal.value))[1].split(", ")


@pytest.fixture(params=[name for name in sets_for(platform.machine()) if name != BFLOAT16_BUILD])
def load_in_each_set(request, runtime, instruction_sets):
    """`load`, for each instruction set in turn. One that this CPU lacks is reported as a skip."""
    if request.param not in instruction_sets:
        pytest.skip(f"this CPU cannot run {request.param}")

    def load(*args):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("HYPERSEG_KERNELS", request.param)
            model = runtime.load(*args)
        assert model.instruction_set == request.param
        return model

    return load
