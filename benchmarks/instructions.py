"""Counts the instructions that the runtime executes for one frame on ARM CPUs, under QEMU.

A count is no time: instructions differ in cost, and memory is left out. It needs Debian's
g++-aarch64-linux-gnu and qemu-user. `benchmarks.runtime` leaves models in build/benchmarks/.
"""

import argparse
import collections
import re
import subprocess
from pathlib import Path

from benchmarks.harness import print_table

CPUS = "cortex-a72", "cortex-a76", "max"  # Plain NEON, the dot product, and i8mm.
COMPILER = "aarch64-linux-gnu-g++"

# Arguments: a model, the height, the width, and the number of frames.
PROGRAM = """
#include <cstdio>
#include <cstdlib>
#include <vector>
#include "hyperseg.h"
int main(int, char** words) {
  const int height = atoi(words[2]), width = atoi(words[3]);
  std::vector<uint8_t> pixels(3 * height * width), labels(height * width);
  for (uint8_t& byte : pixels) byte = rand();
  const hyperseg_image image{pixels.data(), width, height, 0, HYPERSEG_RGB, true};
  hyperseg_model* model;
  int status = hyperseg_load(words[1], 1, &model);
  for (int i = 0; !status && i < atoi(words[4]); ++i)
    status = hyperseg_predict(model, &image, labels.data(), nullptr);
  puts(status ? hyperseg_last_error() : hyperseg_instruction_set(model));
  return status;
}
"""

# Prints how many instructions each translated block executed, and its function. Debian ships no
# header for QEMU's plugins, so this declares what it uses.
PLUGIN = """
#include <cstdio>
#include <deque>
struct Block { const char* function; unsigned long size, runs; };
static auto& blocks = *new std::deque<Block>;
extern "C" {
using Id = unsigned long;
void qemu_plugin_register_vcpu_tb_trans_cb(Id, void (*)(Id, void*));
void qemu_plugin_register_vcpu_tb_exec_cb(void*, void (*)(unsigned, void*), int, void*);
void qemu_plugin_register_atexit_cb(Id, void (*)(Id, void*), void*);
unsigned long qemu_plugin_tb_n_insns(void*);
void* qemu_plugin_tb_get_insn(void*, unsigned long);
const char* qemu_plugin_insn_symbol(void*);
int qemu_plugin_version = VERSION;
int qemu_plugin_install(Id id) {
  qemu_plugin_register_vcpu_tb_trans_cb(id, [](Id, void* tb) {
    const char* function = qemu_plugin_insn_symbol(qemu_plugin_tb_get_insn(tb, 0));
    blocks.push_back({function && *function ? function : "?", qemu_plugin_tb_n_insns(tb), 0});
    const auto count = [](unsigned, void* block) { ++static_cast<Block*>(block)->runs; };
    qemu_plugin_register_vcpu_tb_exec_cb(tb, count, 0, &blocks.back());
  });
  qemu_plugin_register_atexit_cb(id, [](Id, void*) {
    for (const Block& b : blocks) fprintf(stderr, "%lu %s\\n", b.size * b.runs, b.function);
  }, nullptr);
  return 0;
}
}
"""


def run(*command: object, text: str = "") -> subprocess.CompletedProcess[str]:
    done = subprocess.run(list(map(str, command)), input=text, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{command[0]} failed: {done.stdout[-2000:]}{done.stderr[:2000]}")
    return done


def build(source: Path, folder: Path) -> None:
    run("cmake", "-S", source, "-B", folder, f"-DCMAKE_CXX_COMPILER={COMPILER}")
    run("cmake", "--build", folder, "--target", "hyperseg_static")
    library = f"-I{source}/include", f"-L{folder}", "-lhyperseg", "-pthread", "-static"
    run(COMPILER, "-O1", "-xc++", "-", *library, "-o", folder / "frames", text=PROGRAM)
    is_old = int(re.findall(r"\d+(?=\.)", run("qemu-aarch64", "-version").stdout)[0]) < 9
    flags = "-O2", "-shared", "-fPIC", f"-DVERSION={1 if is_old else 2}"
    run("c++", *flags, "-xc++", "-", "-o", folder / "count.so", text=PLUGIN)


def count(folder: Path, cpu: str, *arguments: object) -> tuple[str, collections.Counter[str]]:
    """The instruction set, and each function's instructions in a frame. Loading is left out."""
    counts: collections.Counter[str] = collections.Counter()
    for frames, sign in ((0, -1), (1, 1)):
        qemu = "qemu-aarch64", "-cpu", cpu, "-plugin", folder / "count.so"
        done = run(*qemu, folder / "frames", *arguments, frames)
        for line in run("c++filt", "-p", text=done.stderr).stdout.splitlines():
            number, function = line.split(" ", 1)
            counts[re.sub(r"hyperseg::(\w+::)?", "", function)] += sign * int(number)
    return done.stdout.strip(), counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path, help="a .hsg file")
    parser.add_argument("--size", type=int, nargs=2, default=(256, 512), help="height and width")
    parser.add_argument("--cpus", nargs="+", default=CPUS, help="QEMU's names")
    parser.add_argument("--source", type=Path, default="runtime", help="such as another commit's")
    parser.add_argument("--folder", type=Path, default="build/aarch64", help="keeps the build")
    parser.add_argument("--functions", type=int, default=0, help="how many to list")
    args = parser.parse_args()
    build(args.source, args.folder)
    rows = []
    for cpu in args.cpus:
        kernels, counts = count(args.folder, cpu, args.model, *args.size)
        rows.append([cpu, kernels, f"{counts.total() / 1e6:.1f}"])
        rows += [
            ["", name[:90], f"{n / 1e6:.1f}"] for name, n in counts.most_common(args.functions)
        ]
    print_table(["CPU", "kernels", "million instructions a frame"], rows)


if __name__ == "__main__":
    main()
