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
from hyperseg_jax.ops.native.builds import INSTRUCTION_SETS
from tests.runs import ROOT
from tests.runtime import plans
from tests.runtime.tools import need, run

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")]
SOURCE, HERE = ROOT / "runtime", Path(__file__).parent
STORED, DRIVER, FUZZER = HERE / "version_1", HERE / "driver.cc", HERE / "fuzzer.cc"
MUTANTS = int(os.environ.get("HYPERSEG_TEST_MUTANTS", 150))  # For each of the fuzzer's seeds.
FUZZING = "-verbosity=0 -print_funcs=0 -reload=0 -mutate_depth=1 -max_len=8000000"
FUZZING += " -malloc_limit_mb=2048 -rss_limit_mb=8192"  # A long run's corpus takes gigabytes.
VARIANTS = "plain", "wide_hidden_halo", "ordinary", "grid_2", "residual_block"


def build(folder, compiler, *flags, optimise="-O1", sets=INSTRUCTION_SETS):
    """The library, which must give no warning. Gives a function that links a program to it."""
    need("cmake", compiler)
    options = [f"-DCMAKE_CXX_COMPILER={compiler}", f"-DHYPERSEG_KERNEL_OPTIMISATION={optimise}"]
    options += f"-DCMAKE_CXX_FLAGS=-Werror -O1 {' '.join(flags)}", "-DCMAKE_BUILD_TYPE=None"
    options += [f"-DHYPERSEG_BUILDS_{name}=OFF" for name in INSTRUCTION_SETS if name not in sets]
    run("cmake", "-S", SOURCE, "-B", folder, *options)
    run("cmake", "--build", folder, "--target", "hyperseg_static", "--parallel", os.cpu_count())

    def link(source, *more):
        program = folder / source.stem
        common = "-std=c++17", "-pthread", f"-I{SOURCE}", f"-I{SOURCE}/include", *flags
        run(compiler, *common, source, *more, folder / "libhyperseg.a", "-o", program)
        return program

    return link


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


def int8_of(jobs):
    return [job for job in jobs if b"int8_mbconv" in job[0]]


@pytest.fixture
def jobs(exported):
    found = [plans.made(case, seed) for case, seed in plans.CASES]
    for name in VARIANTS:
        model, content = exported(name)
        image = probe_images(1, model.card.preprocessing.size)
        found.append((content, image[0], np.asarray(model.network("scores", image))[0]))
    odd, (model, content) = probe_images(1, (77, 101))[0], exported(fit="pad")
    return [*found, (content, odd, model.predict(odd))]


def test_cmake_installs_it_for_c_and_it_runs_on_other_cpus(
    jobs, exported, runtime, instruction_sets, tmp_path
):
    link = build(tmp_path / "build", "c++", optimise="-O3")
    driver = link(DRIVER, "-DCOUNT_ALLOCATIONS")
    run("cmake", "--build", tmp_path / "build")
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
    if "avx2" in instruction_sets:
        emulated = link(HERE / "avx_vnni_emulator.cc", DRIVER)
        assert_parity([emulated], int8_of(jobs)[::5], tmp_path, "avx_vnni")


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
    arguments += ("--smooth",)
    run(sys.executable, *arguments, cwd=tmp_path, env=os.environ | {"PYTHONPATH": "site"})
    assert cv2.VideoCapture(tmp_path / "out.mp4").get(cv2.CAP_PROP_FRAME_COUNT) == 5


def test_fuzzing_under_the_address_and_undefined_sanitizers(jobs, instruction_sets, tmp_path):
    flags = "-fsanitize=address,undefined,fuzzer-no-link", "-fno-sanitize-recover=all", "-DUNROLL="
    kernels = "-O1;-fno-sanitize-coverage=trace-cmp"
    link = build(tmp_path / "build", "clang++", *flags, optimise=kernels, sets=instruction_sets)
    driver = link(DRIVER)
    # The fuzzer's own code is not instrumented, so that only the runtime's coverage guides it.
    run("clang++", "-std=c++17", "-O1", f"-I{SOURCE}/include", "-c", FUZZER, cwd=tmp_path)
    fuzzer = link(tmp_path / "fuzzer.o", "-fsanitize=fuzzer")
    (corpus := tmp_path / "corpus").mkdir()
    seeds = [job[0] for job in jobs[::9]] + [p.read_bytes() for p in HERE.glob("version_*/*.hsg")]
    for i, content in enumerate(seeds):
        (corpus / str(i)).write_bytes(content)
    for seed, name in enumerate(instruction_sets, 1):
        assert {row[0] for row in drive([driver], jobs, tmp_path, name)} == {"0"}
        runs, env = MUTANTS * len(seeds) // len(instruction_sets), {"HYPERSEG_KERNELS": name}
        options = f"-seed={seed}", f"-runs={runs}", *FUZZING.split(), corpus
        inputs, predicted = run(fuzzer, *options, cwd=tmp_path, env=os.environ | env).split()
        assert int(inputs) >= runs and int(predicted) > runs / 10


def test_threads_under_the_thread_sanitizer(jobs, instruction_sets, tmp_path):
    link = build(tmp_path / "b", "g++", "-fsanitize=thread", optimise="-Og", sets=instruction_sets)
    command = ["setarch", "-R", link(DRIVER)]  # GCC's sanitizer needs addresses that are fixed.
    assert {row[0] for row in drive(command, jobs[1::4], tmp_path, threads=3, callers=3)} == {"0"}


def test_aarch64_under_qemu(jobs, tmp_path):
    need("qemu-aarch64")
    link = build(tmp_path / "build", "aarch64-linux-gnu-g++", optimise="-O2")
    driver = link(DRIVER, "-static")
    assert_parity(["qemu-aarch64", "-cpu", "cortex-a53", driver], jobs, tmp_path, "baseline")
    for cpu, kernels in (("cortex-a76", "neon_dot"), ("max", "neon_i8mm")):  # The same in float32.
        assert_parity(["qemu-aarch64", "-cpu", cpu, driver], int8_of(jobs), tmp_path, kernels)


def test_the_portable_kernels_on_32_bit_arm_under_qemu(jobs, exported, tmp_path):
    need("qemu-arm")
    link = build(tmp_path / "build", "arm-linux-gnueabihf-g++", "-DUNROLL=", optimise="-Og")
    command = ["qemu-arm", link(DRIVER, "-static")]
    assert_parity(command, [*int8_of(jobs), jobs[-1]], tmp_path, "baseline")

    def resizing(content, size):
        tensors, plan = plans.take_apart(content)
        rules = plan["input"] | {"size": size, "fit": "resize"}
        return plans.put_together(tensors, plan | {"input": rules})

    # The first one's half-resized picture has just over 2**32 bytes. The second has 300 classes,
    # whose logits fit the arena only with 64 bits.
    files = [resizing((STORED / "float32.hsg").read_bytes(), [32, 1440])]
    files += [resizing(exported("shared_mapper_two_steps")[1], [2048, 2048])]
    tall = np.zeros((1_000_000, 1, 3), np.uint8)
    assert [row[0] for row in drive(command, [(f, tall) for f in files], tmp_path)] == ["6", "5"]


def test_clang(jobs, tmp_path):
    driver = build(tmp_path / "build", "clang++")(DRIVER)
    best = drive([driver], jobs[:1], tmp_path)[0][1]
    assert_parity([driver], jobs, tmp_path, best)
