"""The choice of kernels by the CPU's features."""

import os
import platform
import re
import subprocess
from pathlib import Path

import pytest

from hyperseg_jax.ops.native import library
from hyperseg_jax.ops.native.builds import BUILD_FLAGS, INSTRUCTION_SETS, build_within, sets_for
from tests.runs import ROOT
from tests.runtime.tools import need, run

AVX2 = "avx2 fma"
AVX512 = f"{AVX2} avx512f avx512dq avx512bw avx512vl"
# The CPU's features, HYPERSEG_KERNELS, and the reported name with the float32 and int8 kernels'.
CHOICES = [
    ("", "", "baseline baseline baseline"),
    ("avx2 avx_vnni", "", "baseline baseline baseline"),
    (f"{AVX2} avx512f avx512_vnni", "", "avx2 avx2 avx2"),
    (f"{AVX2} avx_vnni", "", "avx_vnni avx2 avx_vnni"),  # Alder Lake
    (AVX512, "auto", "avx512 avx512 avx2"),  # Skylake
    (f"{AVX512} avx512_vnni", "1", "avx512_vnni avx512 avx512_vnni"),  # Zen 4
    (f"{AVX512} avx_vnni", "off", "avx512 avx512 avx_vnni"),
    (f"{AVX512} avx_vnni avx512_vnni avx512_bf16", "0", "avx512_vnni avx512 avx512_vnni"),  # Zen 5
    (f"{AVX512} avx_vnni avx512_vnni", "avx512", "avx512 avx512 avx2"),
    (f"{AVX512} avx_vnni avx512_vnni", "avx_vnni", "avx_vnni avx2 avx_vnni"),
    (f"{AVX512} avx_vnni avx512_vnni", "avx2", "avx2 avx2 avx2"),
    (f"{AVX512} avx512_vnni", "avx_vnni", "from: auto, baseline, avx2, avx512, avx512_vnni."),
]


@pytest.mark.slow
@pytest.mark.skipif("avx2" not in sets_for(platform.machine()), reason="needs x86-64")
def test_each_precision_gets_the_best_kernels_that_the_features_allow(tmp_path):
    need("cmake", "c++")
    run("cmake", "-S", ROOT / "runtime", "-B", tmp_path)
    folders = f"-I{ROOT}/runtime", f"-I{ROOT}/runtime/include", f"-I{tmp_path}"
    run("c++", "-std=c++17", *folders, Path(__file__).with_name("choice.cc"), "-o", tmp_path / "c")
    for features, wanted, expected in CHOICES:
        env = os.environ | {"HYPERSEG_KERNELS": wanted}
        assert run(tmp_path / "c", *features.split(), env=env).endswith(expected), features


def test_xla_chooses_by_the_same_features(builds, monkeypatch):
    monkeypatch.setattr(library, "_file", lambda build: build)
    monkeypatch.setattr(library, "_try_registering", lambda: None)
    for features, wanted, expected in CHOICES[:8]:
        monkeypatch.setattr(library, "_cpu_has", features.split().__contains__)
        found = library._available_builds.__wrapped__()
        assert ("avx512_bf16" in found) == ("avx512_bf16" in features)
        assert [b for b in found if b != "avx512_bf16"][-1] == expected.split()[1], wanted


def test_the_runtime_s_names_stand_for_builds_of_xla_s_kernels():
    assert list(BUILD_FLAGS) == ["baseline", "avx2", "avx512", "avx512_bf16"]
    assert all(build_within(name) == name for name in BUILD_FLAGS)
    names = "avx_vnni", "avx512_vnni", "neon_dot", "neon_i8mm"
    assert list(map(build_within, names)) == ["avx2", "avx512", "baseline", "baseline"]


def test_the_detector_agrees_with_linux(builds, instruction_sets):
    if not Path("/proc/cpuinfo").exists():
        pytest.skip("needs Linux")
    listed, source = Path("/proc/cpuinfo").read_text().split(), ROOT / "runtime/kernels"
    known = re.findall(r'\{"(\w+)", ', (source / "cpu_features.cc").read_text())
    for name, row in INSTRUCTION_SETS.items():
        assert set(row.features) <= set(known)
        assert [library._cpu_has(f) for f in row.features] == [f in listed for f in row.features]
        assert name not in instruction_sets or set(row.features) <= set(listed)
        assert ("int8" in row.kernels) == (source / f"int8/isa/{name}.h").exists()


def test_a_big_endian_cpu_is_refused():
    need("aarch64-linux-gnu-g++")
    source = ROOT / "runtime/kernels/scratch.cc"
    command = ["aarch64-linux-gnu-g++", "-mbig-endian", "-fsyntax-only", "-Wfatal-errors", source]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode and "needs a little-endian CPU" in done.stderr
