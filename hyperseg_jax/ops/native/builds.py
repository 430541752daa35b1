"""The builds of the kernels and their compiler flags. `setup.py` reads this file on its own."""

COMMON_FLAGS = ["-std=c++17", "-O3", "-ffp-contract=fast", "-fvisibility=hidden", "-DNDEBUG", "-g0"]

_AVX2 = ["-mavx2", "-mfma"]
_AVX512 = [*_AVX2, "-mavx512f", "-mavx512dq", "-mavx512bw", "-mavx512vl"]

# Each needs more of the CPU than the one before. Only the first exists outside x86-64. The last
# multiplies the encoder's matrices in bfloat16, and is used only on request.
BUILD_FLAGS = {
    "baseline": [],
    "avx2": _AVX2,
    "avx512": _AVX512,
    "avx512_bf16": [*_AVX512, "-mavx512bf16"],
}
BFLOAT16_BUILD = "avx512_bf16"


def macos_target(configured: str | float | None) -> str:
    """The oldest macOS to build for. Some Pythons ask for 10.9, whose C++ library is too old."""
    version = tuple(int(part) for part in str(configured or 0).split("."))
    return str(configured) if version >= (11,) else "11.0"
