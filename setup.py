"""Builds the CPU kernels, once per instruction set. The package works without them."""

import os
import platform
import runpy
import sysconfig
from pathlib import Path

import jaxlib
from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext

NATIVE = Path("hyperseg_jax/ops/native")
BUILDS = runpy.run_path(str(NATIVE / "builds.py"))


class BuildKernels(build_ext):
    """Compiles the builds side by side. They share their source, so each gets its own stub."""

    def build_extensions(self) -> None:
        self.parallel = os.cpu_count()
        for extension in self.extensions:
            stub = Path(self.build_temp, f"{extension.name.rpartition('.')[2]}.cc")
            stub.parent.mkdir(parents=True, exist_ok=True)
            stub.write_text('#include "library.cc"\n')
            extension.sources = [str(stub)]
        super().build_extensions()

    def get_export_symbols(self, extension: Extension) -> list[str]:
        return []  # They are opened with ctypes, not imported.


def kernels(build: str, flags: list[str]) -> Extension:
    headers = str(Path(jaxlib.__file__).parent / "include")
    return Extension(
        f"hyperseg_jax.ops.native._{build}",
        sources=[str(NATIVE / "src/library.cc")],
        depends=sorted(map(str, NATIVE.glob("src/*"))),
        include_dirs=[str(NATIVE / "src")],
        extra_compile_args=[*BUILDS["COMMON_FLAGS"], *flags, "-isystem", headers],
        language="c++",
        optional=True,
        py_limited_api=True,
    )


is_x86 = platform.machine().lower() in ("x86_64", "amd64")
wanted = [(build, flags) for build, flags in BUILDS["BUILD_FLAGS"].items() if is_x86 or not flags]
# The kernels do not link to Python, so one wheel serves every version that has a stable ABI.
tags = {} if sysconfig.get_config_var("Py_GIL_DISABLED") else {"py_limited_api": "cp311"}
setup(
    packages=[*find_packages(include=["hyperseg_jax*"]), "hyperseg_jax.configs"],
    package_dir={"hyperseg_jax": "hyperseg_jax", "hyperseg_jax.configs": "configs"},
    ext_modules=[kernels(*build) for build in wanted],
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": tags},
)
