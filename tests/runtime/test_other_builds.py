"""The runtime as users build it, under sanitizers, and on other CPUs."""

import os
import re
import shutil
import sys
import zipfile
from pathlib import Path

import cv2
import numpy as np
import pytest
from PIL import Image

from hyperseg_jax.export.plan import probe_images
from tests.runs import ROOT
from tests.runtime import plans
from tests.runtime.mutants import mutants
from tests.runtime.tools import need, run

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")]
SOURCE, STORED = ROOT / "runtime", Path(__file__).with_name("version_1")
MUTANTS = int(os.environ.get("HYPERSEG_TEST_MUTANTS", 150))  # Of each file.
VARIANTS = "plain", "wide_hidden_halo", "ordinary", "grid_2", "residual_block"


def build(folder, compiler, *flags, optimise="-O1", driver_flags=()):
    """The library, which must give no warning, and the driver."""
    need("cmake", compiler)
    options = f"-DCMAKE_CXX_COMPILER={compiler}", f"-DHYPERSEG_KERNEL_OPTIMISATION={optimise}"
    options += f"-DCMAKE_CXX_FLAGS=-Werror -O1 {' '.join(flags)}", "-DCMAKE_BUILD_TYPE=None"
    run("cmake", "-S", SOURCE, "-B", folder, *options)
    run("cmake", "--build", folder, "--parallel", os.cpu_count())
    sources = Path(__file__).with_name("driver.cc"), folder / "libhyperseg.a"
    flags = "-std=c++17", "-pthread", f"-I{SOURCE}/include", *flags, *driver_flags
    run(compiler, *flags, *sources, "-o", folder / "driver")
    return folder / "driver"


def drive(command, jobs, folder, kernels="auto", threads=2, callers=0):
    """`jobs` has files and pictures. Gives each one's status, kernels and allocations."""
    lines = []
    for i, (content, picture, *_) in enumerate(jobs):
        (folder / f"{i}").write_bytes(content), picture.tofile(folder / f"{i}.rgb")
        lines.append(f"{i} {i}.rgb {picture.shape[0]} {picture.shape[1]} {threads} {callers}\n")
    env = os.environ | {"HYPERSEG_KERNELS": kernels}
    printed = run(*command, input="".join(lines), cwd=folder, env=env, timeout=3000).splitlines()
    assert len(printed) == len(jobs)
    return [tuple(line.split()) for line in printed]


def assert_parity(command, jobs, folder, kernels, **options):
    """Int8 plans must be exact. A picture of an odd size has labels in place of scores."""
    assert set(drive(command, jobs, folder, **options)) == {("0", kernels, "0")}
    for i, (content, _, expected) in enumerate(jobs):
        if expected.ndim == 2:
            assert (np.fromfile(folder / f"{i}.labels", "i4") == expected.ravel()).mean() >= 0.999
        else:
            tolerance = 0 if b"int8_mbconv" in content else 1e-4 * np.abs(expected).max()
            got = np.fromfile(folder / f"{i}.scores", "f")
            np.testing.assert_allclose(got, expected.ravel(), 0, tolerance)


@pytest.fixture
def jobs(exported):
    found = [plans.made(case, seed) for case, seed in plans.CASES]
    for name in VARIANTS:
        model, content = exported(name)
        image = probe_images(1, model.card.preprocessing.size)
        found.append((content, image[0], np.asarray(model.network("scores", image))[0]))
    odd, (model, content) = probe_images(1, (77, 101))[0], exported(fit="pad")
    return [*found, (content, odd, model.predict(odd))]


def test_cmake_installs_it_for_c_and_it_runs_on_old_cpus(jobs, exported, runtime, tmp_path):
    driver = build(tmp_path / "build", "c++", optimise="-O3", driver_flags=["-DCOUNT_ALLOCATIONS"])
    run("cmake", "--install", tmp_path / "build", "--prefix", tmp_path / "prefix")
    options = f"-DCMAKE_PREFIX_PATH={tmp_path}/prefix", "-DCMAKE_C_FLAGS=-Wall -Wextra -Werror"
    run("cmake", "-S", SOURCE / "examples", "-B", tmp_path / "examples", *options)
    run("cmake", "--build", tmp_path / "examples")
    image, model = probe_images(1, (45, 80))[0], runtime.load(STORED / "int8.hsg")
    Image.fromarray(image).save(tmp_path / "picture.ppm")
    shares = np.bincount(model.predict(image).ravel(), None, len(model.class_names)) / 36
    for program in ("segment", "segment_static"):
        text = run(tmp_path / "examples" / program, STORED / "int8.hsg", tmp_path / "picture.ppm")
        assert text.splitlines() == list(map("{:6.2f}% {}".format, shares, model.class_names))

    huge = np.zeros((2049, 2049, 3), np.uint8), exported(fit="native", scale=1.0)[1]
    assert {row[::2] for row in drive([driver], [*jobs, huge[::-1]], tmp_path)} == {("0", "0")}

    # A function that a build shares with others could be the copy that a linker keeps.
    for path in (tmp_path / "build").glob("CMakeFiles/*avx*/**/*.o"):
        shared = re.findall(r"^\w+ [TW] (.*)", run("nm", path), re.MULTILINE)
        assert not [name for name in shared if "avx" not in name]
    if os.uname().machine == "x86_64":
        need("qemu-x86_64")
        for cpu, kernels in (("Nehalem", "baseline"), ("Haswell", "avx2")):
            assert_parity(["qemu-x86_64", "-cpu", cpu, driver], jobs[::7], tmp_path, kernels)


def test_the_sdist_gives_a_small_wheel_that_runs_the_video_example(tmp_path):
    shutil.copytree(SOURCE, tmp_path / "source")
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, tmp_path / "source")
    (wheel,) = tmp_path.glob("hyperseg_runtime-*-py3-none-*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    (metadata,) = tmp_path.glob("site/*.dist-info/METADATA")
    assert re.findall("Requires-Dist: (.*)", metadata.read_text()) == ["numpy"]
    assert wheel.stat().st_size < 5e6 and len(list(tmp_path.glob("site/*/*.so"))) == 1

    writer = cv2.VideoWriter(tmp_path / "in.avi", cv2.VideoWriter.fourcc(*"MJPG"), 10, (96, 64))
    for frame in probe_images(5, (64, 96)):
        writer.write(frame)
    writer.release()
    (tmp_path / "site/jax.py").write_text("raise ImportError")
    arguments = SOURCE / "examples/video.py", STORED / "float32.hsg", "in.avi", "out.mp4"
    run(sys.executable, *arguments, cwd=tmp_path, env=os.environ | {"PYTHONPATH": "site"})
    assert cv2.VideoCapture(tmp_path / "out.mp4").get(cv2.CAP_PROP_FRAME_COUNT) == 5


def test_fuzzing_under_the_address_and_undefined_sanitizers(jobs, instruction_sets, tmp_path):
    flags = "-fsanitize=address,undefined", "-fno-sanitize-recover=all"
    driver = build(tmp_path / "build", "g++", *flags, "--param=asan-stack=0", optimise="-Og")
    names = instruction_sets
    for name in names:
        assert {row[0] for row in drive([driver], jobs, tmp_path, name)} == {"0"}
    picture = probe_images(1, (64, 64))[0]
    seeds = [job[:2] for job in jobs[::9]]
    seeds += [(path.read_bytes(), picture) for path in sorted(STORED.glob("*.hsg"))]
    statuses = []
    for seed, (content, picture) in enumerate(seeds):
        damaged = [(mutant, picture) for mutant in mutants(content, MUTANTS, seed)]
        statuses += [row[0] for row in drive([driver], damaged, tmp_path, names[seed % len(names)])]
    assert set(statuses) <= set("0345") and statuses.count("0") > len(statuses) / 10


def test_threads_under_the_thread_sanitizer(jobs, tmp_path):
    driver = build(tmp_path / "build", "g++", "-fsanitize=thread", optimise="-Og")
    command = ["setarch", "-R", driver]  # GCC's sanitizer needs addresses that are not randomised.
    assert {row[0] for row in drive(command, jobs[1::4], tmp_path, threads=3, callers=3)} == {"0"}


def test_aarch64_under_qemu(jobs, tmp_path):
    need("qemu-aarch64")
    driver = build(
        tmp_path / "b", "aarch64-linux-gnu-g++", optimise="-O2", driver_flags=["-static"]
    )
    for cpu, kernels in (("cortex-a53", "baseline"), ("cortex-a76", "neon_dot")):
        assert_parity(["qemu-aarch64", "-cpu", cpu, driver], jobs, tmp_path, kernels)


def test_clang(jobs, tmp_path):
    driver = build(tmp_path / "build", "clang++")
    best = drive([driver], jobs[:1], tmp_path)[0][1]
    assert_parity([driver], jobs, tmp_path, best)
