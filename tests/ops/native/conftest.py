import platform

import pytest

from hyperseg_jax.ops.native import library
from hyperseg_jax.ops.native.builds import BFLOAT16_BUILD, BUILD_FLAGS

IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
BUILDS = [name for name in BUILD_FLAGS if name != BFLOAT16_BUILD] if IS_X86 else ["baseline"]


@pytest.fixture(params=BUILDS)
def build(request, builds):
    """Each float32 build in turn. One that this CPU cannot run is reported as a skip."""
    if BUILDS.index(request.param) >= library._open("baseline").hyperseg_runnable_builds():
        pytest.skip(f"this CPU cannot run the {request.param} kernels")
    assert request.param in builds, f"the {request.param} kernels were not built"
    return request.param
