"""Builds wasm/ from the C++ sources. Its files are committed, so that nobody else needs Emscripten.

Run it after any change to the runtime. It takes the same tools to get the same bytes:

    micromamba create -p DIR -c conda-forge --file runtime/web/toolchain.txt
    HYPERSEG_EMSCRIPTEN=DIR python runtime/web/build.py
"""

import argparse
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

HERE = Path(__file__).absolute().parent
BANNER = b"// Generated with Emscripten by runtime/web/build.py of hyperseg-jax. Do not edit.\n"
# Of what is linked in. The licence of LLVM's libraries asks for no notice in compiled code.
NOTICES = "LICENSE", "system/lib/libc/musl/COPYRIGHT"


def build(tools: Path, output: Path) -> None:
    # The user's CXXFLAGS and the like would change the result.
    env = {key: os.environ[key] for key in ("HOME", "TMPDIR") if key in os.environ}
    env["PATH"] = f"{tools / 'bin'}{os.pathsep}{os.environ['PATH']}"
    with tempfile.TemporaryDirectory() as folder:
        for command in (
            ["emcmake", "cmake", "-S", str(HERE.parent), "-B", folder, "-DCMAKE_CXX_FLAGS=-Werror"],
            ["cmake", "--build", folder, "--parallel", str(os.cpu_count())],
        ):
            subprocess.run(command, env=env, check=True)
        output.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(Path(folder, "hyperseg.wasm"), output / "hyperseg.wasm")
        (output / "hyperseg.js").write_bytes(BANNER + Path(folder, "hyperseg.js").read_bytes())
    emscripten = (tools / "bin/emcc").resolve().parent
    notices = b"\n\n".join((emscripten / name).read_bytes() for name in NOTICES)
    (output / "NOTICES.txt").write_bytes(notices)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--output", type=Path, default=HERE / "wasm")
    args = parser.parse_args()
    tools = Path(os.environ.get("HYPERSEG_EMSCRIPTEN", "")).absolute()
    if not (tools / "bin/emcc").exists():
        parser.error("HYPERSEG_EMSCRIPTEN must name the folder of the tools: see --help.")
    build(tools, args.output)


if __name__ == "__main__":
    main()
