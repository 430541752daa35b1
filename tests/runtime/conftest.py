import functools
import os

import pytest

from hyperseg_jax import HyperSegError
from hyperseg_jax.export.native.writing import native_bytes
from hyperseg_jax.export.plan import trace_plan
from hyperseg_jax.inference import native
from tests import small_models


@pytest.fixture(scope="session", autouse=True)
def runtime():
    try:
        return native.runtime()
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


@pytest.fixture
def in_every_build(runtime, monkeypatch):
    """Loads a file once for each instruction set that this CPU has."""

    def load(content, threads=0):
        for name in ("baseline", "avx2", "avx512", "avx512_vnni", "neon_dot"):
            monkeypatch.setenv("HYPERSEG_KERNELS", name)
            try:
                model = runtime.load(content, threads)
            except runtime.Error as error:
                assert name != "baseline" and "HYPERSEG_KERNELS" in str(error), error
            else:
                assert model.instruction_set == name
                monkeypatch.delenv("HYPERSEG_KERNELS")
                yield model
        monkeypatch.delenv("HYPERSEG_KERNELS", raising=False)

    return load
