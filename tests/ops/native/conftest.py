import platform

import pytest

from hyperseg_jax.ops.native import library
from hyperseg_jax.ops.native.builds import INSTRUCTION_SETS, sets_for

BUILDS = [n for n in sets_for(platform.machine()) if "float32" in INSTRUCTION_SETS[n].kernels]


@pytest.fixture(params=BUILDS)
def build(request, builds):
    """Each float32 build in turn. One that this CPU cannot run is reported as a skip."""
    if not all(map(library._cpu_has, INSTRUCTION_SETS[request.param].features)):
        pytest.skip(f"this CPU cannot run the {request.param} kernels")
    assert request.param in builds, f"the {request.param} kernels were not built"
    return request.param
