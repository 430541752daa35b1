"""The builds of the kernels and their compiler flags. `setup.py` reads this file on its own."""

from pathlib import Path
from typing import NamedTuple

COMMON_FLAGS = ["-std=c++17", "-O3", "-ffp-contract=fast", "-fvisibility=hidden", "-DNDEBUG", "-g0"]


class InstructionSet(NamedTuple):
    """A row of the runtime's table, which explains the columns."""

    machine: str
    kernels: list[str]
    features: list[str]
    flags: list[str]


def _read_table() -> dict[str, InstructionSet]:
    table = Path(__file__).absolute().with_name("instruction_sets.txt")  # A wheel's copy.
    if not table.exists():
        table = table.parents[3] / "runtime" / table.name
    lines = table.read_text(encoding="utf-8").splitlines()
    rows = (line.split("|") for line in lines if line[:1].isalpha())
    return {
        name.strip(): InstructionSet(machine.strip(), *map(str.split, lists))
        for name, machine, *lists, _ in rows
    }


INSTRUCTION_SETS = _read_table()
# XLA has no int8 kernels.
BUILD_FLAGS = {name: row.flags for name, row in INSTRUCTION_SETS.items() if row.kernels != ["int8"]}
# It multiplies the encoder's matrices in bfloat16, and is used only on request.
BFLOAT16_BUILD = "avx512_bf16"


def sets_for(machine: str) -> list[str]:
    """The instruction sets of a kind of machine, which is named as by `platform.machine`."""
    machine = {"amd64": "x86_64", "arm64": "aarch64"}.get(machine.lower(), machine)
    return [name for name, row in INSTRUCTION_SETS.items() if row.machine in ("", machine)]


def build_within(name: str) -> str:
    """The best build that needs no more of the CPU than an instruction set does."""
    features = set(INSTRUCTION_SETS[name].features)
    return [build for build in BUILD_FLAGS if features >= set(INSTRUCTION_SETS[build].features)][-1]


def macos_target(configured: str | float | None) -> str:
    """The oldest macOS to build for. Some Pythons ask for 10.9, whose C++ library is too old."""
    version = tuple(int(part) for part in str(configured or 0).split("."))
    return str(configured) if version >= (11,) else "11.0"
