"""Builds the CPU kernels for XLA, once per instruction set, the C++ runtime, and the augmentation
kernel. The package works without any of them.
"""

import os
import platform
import runpy
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import jaxlib
from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext
from setuptools.command.build_py import build_py
from setuptools.errors import CompileError

NATIVE = Path("hyperseg_jax/ops/native")
AUGMENTATION = Extension(
    "hyperseg_jax.data.feeding._kernel",
    ["hyperseg_jax/data/feeding/kernel.cc"],
    extra_compile_args=[
        *("-std=c++17", "-O3", "-fvisibility=hidden", "-g0", "-mavx2", "-fopenmp-simd"),
        # It must round as Pillow does, whatever CFLAGS holds. Loops with floor() need the last.
        *("-fno-fast-math", "-ffp-contract=off", "-fno-trapping-math"),
    ],
    language="c++",
    optional=True,
    py_limited_api=True,
)
BUILDS = runpy.run_path(str(NATIVE / "builds.py"))
# The runtime's Python package is shipped inside this one too, so that `export` can check a file.
FOLDERS = {
    "hyperseg_jax.configs": "configs",
    "hyperseg_jax.runtime": "runtime/python/hyperseg_runtime",
}
RUNTIME = Extension("hyperseg_jax.runtime.libhyperseg", [], optional=True, py_limited_api=True)


class BuildWithRuntimeFiles(build_py):
    """A wheel has no runtime folder, so what is read from there is put beside its reader."""

    def run(self) -> None:
        super().run()
        if not self.editable_mode:
            shutil.copy("runtime/instruction_sets.txt", Path(self.build_lib, NATIVE))
            web = Path(self.build_lib, "hyperseg_jax/export/web")
            shutil.rmtree(web, ignore_errors=True)
            tools = shutil.ignore_patterns("*.py", "*.tgz", "__pycache__", "node_modules")
            shutil.copytree("runtime/web", web, ignore=tools)


class BuildKernels(build_ext):
    """Compiles the builds side by side. They share their source, so each gets its own stub."""

    def build_extensions(self) -> None:
        self.parallel = os.cpu_count()
        super().build_extensions()

    def build_extension(self, extension: Extension) -> None:
        if extension.name == RUNTIME.name:
            return self._build_runtime(Path(self.get_ext_fullpath(extension.name)))
        if extension.name == AUGMENTATION.name:
            return super().build_extension(extension)
        stub = Path(self.build_temp, f"{extension.name.rpartition('.')[2]}.cc")
        stub.parent.mkdir(parents=True, exist_ok=True)
        stub.write_text('#include "library.cc"\n')
        extension.sources = [str(stub)]
        return super().build_extension(extension)

    def _build_runtime(self, target: Path) -> None:
        folder, jobs = Path(self.build_temp, "runtime").absolute(), str(os.cpu_count())
        release = "--config", "Release"
        commands = (
            ["-S", "runtime", "-B", folder, "-DSKBUILD=ON", *(["-TClangCL"] * (os.name == "nt"))],
            ["--build", folder, *release, "--target", "hyperseg_shared", "--parallel", jobs],
            ["--install", folder, *release, "--prefix", folder],
        )
        try:
            for command in commands:
                subprocess.run(["cmake", *command], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise CompileError(error) from error
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(next((folder / "hyperseg_runtime").iterdir()), target)

    def get_export_symbols(self, extension: Extension) -> list[str]:
        return []  # They are opened with ctypes, not imported.


def kernels(build: str) -> Extension:
    flags = BUILDS["BUILD_FLAGS"][build]
    headers = str(Path(jaxlib.__file__).parent / "include")
    return Extension(
        f"hyperseg_jax.ops.native._{build}",
        sources=[str(NATIVE / "src/library.cc")],
        depends=sorted(map(str, [*NATIVE.glob("src/*"), *Path("runtime/kernels").rglob("*.*")])),
        include_dirs=[str(NATIVE / "src"), "runtime"],
        extra_compile_args=[*BUILDS["COMMON_FLAGS"], *flags, "-isystem", headers],
        language="c++",
        optional=True,
        py_limited_api=True,
    )


if sys.platform == "darwin":
    os.environ["MACOSX_DEPLOYMENT_TARGET"] = BUILDS["macos_target"](
        os.environ.get("MACOSX_DEPLOYMENT_TARGET")
        or sysconfig.get_config_var("MACOSX_DEPLOYMENT_TARGET")
    )
wanted = [name for name in BUILDS["sets_for"](platform.machine()) if name in BUILDS["BUILD_FLAGS"]]
extensions = [*map(kernels, wanted), *[AUGMENTATION] * ("avx2" in wanted)]
# The kernels do not link to Python, so one wheel serves every version that has a stable ABI.
tags = {} if sysconfig.get_config_var("Py_GIL_DISABLED") else {"py_limited_api": "cp311"}
setup(
    packages=[*find_packages(include=["hyperseg_jax*"]), *FOLDERS],
    package_dir={"hyperseg_jax": "hyperseg_jax", **FOLDERS},
    ext_modules=[RUNTIME, *(extensions if os.name != "nt" else [])],
    cmdclass={"build_ext": BuildKernels, "build_py": BuildWithRuntimeFiles},
    options={"bdist_wheel": tags},
)
