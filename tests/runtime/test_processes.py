"""The runtime among signals, forks and CPU quotas."""

import os
import signal
import sys
from pathlib import Path

import pytest

from tests.runs import ROOT
from tests.runtime.comparing import picture
from tests.runtime.tools import need, run

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
STORED, SOURCE = Path(__file__).with_name("version_1") / "float32.hsg", ROOT / "runtime"


def python(code, *arguments):
    env = os.environ | {"PYTHONPATH": str(SOURCE / "python")}
    return run(sys.executable, "-c", code, STORED, *arguments, env=env, timeout=600).split()


# The timer counts CPU time, so a busy machine changes nothing.
INTERRUPTED = """
import signal, sys, time, numpy, hyperseg_runtime
model = hyperseg_runtime.load(sys.argv[1], int(sys.argv[2]), scale=1)
small = numpy.random.default_rng(0).integers(0, 256, (64, 96, 3), numpy.uint8)
before = model.predict_with_confidence(small)
signal.signal(signal.SIGPROF, lambda *_: signal.raise_signal(signal.SIGINT))
signal.signal(signal.SIGINT, signal.default_int_handler)
for call, size in ((model.predict, (12000, 12000)), (model.scores, (4096, 8192))):
    image, start = numpy.zeros(size, numpy.uint8), time.process_time()
    signal.setitimer(signal.ITIMER_PROF, 0.2)
    try:
        call(image)
    except KeyboardInterrupt:
        print(time.process_time() - start - 0.2)
    numpy.testing.assert_equal(model.predict_with_confidence(small), before)
"""


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_a_call_and_leaves_the_model_usable(threads):
    delays = list(map(float, python(INTERRUPTED, threads)))
    assert len(delays) == 2 and max(delays) < threads, delays


def test_a_handler_that_returns_runs_meanwhile_and_changes_nothing(runtime):
    model, image, calls = runtime.load(STORED, scale=1), picture((1500, 2000)), []
    want = model.predict(image)
    former = signal.signal(signal.SIGPROF, lambda *_: calls.append(model.predict(image[:9, :9])))
    signal.setitimer(signal.ITIMER_PROF, 0.01, 0.01)
    try:
        got = model.predict(image)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0), signal.signal(signal.SIGPROF, former)
    assert calls and (got == want).all()


@pytest.mark.slow
def test_forks_while_other_threads_predict(runtime, tmp_path):
    need("c++")
    source, program = Path(__file__).with_name("forking.cc"), tmp_path / "forking"
    (tmp_path / "libhyperseg.so").symlink_to(runtime._library.c._name)
    library = f"-I{SOURCE}/include", f"-L{tmp_path}", f"-Wl,-rpath,{tmp_path}", "-lhyperseg"
    run("c++", "-std=c++17", "-pthread", source, *library, "-o", program)
    assert run(program, STORED, timeout=600) == "0 children failed\n"


@pytest.fixture(scope="module")
def quota(tmp_path_factory):
    """Gives the CPUs that a made-up /proc and /sys allow."""
    need("c++")
    program = tmp_path_factory.mktemp("quota") / "quota"
    main = """#include <cstdio>
    #include "src/cpus.cc"
    int main(int, char** words) { std::printf("%d", int(hyperseg::cpu_quota(words[1]))); }"""
    run("c++", "-std=c++17", "-pthread", f"-I{SOURCE}", "-xc++", "-", "-o", program, input=main)

    def read(groups, mounts, files):
        root = tmp_path_factory.mktemp("root")
        mounts = f"22 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw\n{mounts}\n"
        files = {f"sys/{name}": f"{text}\n" for name, text in files.items()}
        files |= {"proc/self/cgroup": f"{groups}\n", "proc/self/mountinfo": mounts}
        for name, text in files.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_text(text)
        return int(run(program, root))

    return read


V2 = "30 22 0:26 / /sys/two rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = "31 22 0:27 {} /sys/one rw master:9 - cgroup cgroup rw,cpu,cpuacct"
CPUSET = "32 22 0:28 / /sys/set rw - cgroup cgroup rw,cpuset"


def cfs(folder, quota, period=100000):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": period}


QUOTAS = {
    "v2 container": ("0::/", V2, {"two/cpu.max": "200000 100000"}, 2),
    "v2 without a limit": ("0::/", V2, {"two/cpu.max": "max 100000"}, 0),
    "a part of a CPU": ("0::/", V2, {"two/cpu.max": "125000 50000"}, 3),
    "a parent's limit": (
        "0::/pod/a:b",
        V2,
        {"two/pod/cpu.max": "50000 100000", "two/pod/a:b/cpu.max": "400000 100000"},
        1,
    ),
    "its own limit": (
        "0::/pod/a:b",
        V2,
        {"two/pod/cpu.max": "800000 100000", "two/pod/a:b/cpu.max": "400000 100000"},
        4,
    ),
    "a sibling's limit": ("0::/a", V2, {"two/b/cpu.max": "100000 100000"}, 0),
    "v1 container": ("4:cpu,cpuacct:/docker/1", V1.format("/docker/1"), cfs("one", 200000), 2),
    "v1 in a namespace": ("4:cpu,cpuacct:/", V1.format("/docker/1"), cfs("one", 200000), 2),
    "v1 without a limit": ("4:cpu,cpuacct:/", V1.format("/"), cfs("one", -1), 0),
    "another's mount": ("4:cpu,cpuacct:/docker/12", V1.format("/docker/1"), cfs("one", 100000), 0),
    "a space": ("4:cpu,cpuacct:/a b/c", V1.format(r"/a\040b"), cfs("one/c", 500000), 5),
    "both versions": (
        "5:cpuset:/other\n4:cpu,cpuacct:/job\n0::/",
        f"{CPUSET}\n{V2}\n{V1.format('/')}",
        cfs("one/job", 300000) | cfs("one/other", 100000) | cfs("set/job", 100000),
        3,
    ),
    "nonsense": ("0::x", f"{V2}\n - cgroup", {"two/cpu.max": "5 0"}, 0),
    "no cgroups": ("", "", {}, 0),
}


@pytest.mark.parametrize("name", QUOTAS)
def test_cpu_quotas(name, quota):
    *system, cpus = QUOTAS[name]
    assert quota(*system) == cpus
