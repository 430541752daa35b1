"""Lists the kernel launches of a program that XLA has optimised for a GPU, from its HLO text.

A kernel counts as reading all of its operands and writing all of its results, once each. So the
caches are left out, and so is whatever cuDNN or cuBLAS launches or moves inside one call.
"""

import dataclasses
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

KINDS = ("convolution", "matmul", "reduction", "transpose", "collective", "other")
# These only name or regroup what is in memory already.
_FREE = frozenset(
    {"parameter", "constant", "bitcast", "tuple", "get-tuple-element", "opt-barrier"}
    | {"after-all", "add-dependency", "partition-id", "replica-id"}
)
_COLLECTIVE = re.compile(r"all-(reduce|gather|to-all)|reduce-scatter|collective-")
_HEADER = re.compile(r"(ENTRY )?%?([\w.-]+) .*\{$")
_LINE = re.compile(r"\s+(?:ROOT )?%?([\w.-]+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(.*)")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+)\w*)\[([\d,]*)\]")
_WORKSPACE = re.compile(r", [us]8\[\d+\]\{0\}\)$")


@dataclasses.dataclass(frozen=True)
class Launch:
    """One kernel, library call or collective.

    Attributes:
        name: Of its instruction.
        kind: One of `KINDS`.
        scope: JAX's path of the operation that it came from, or "".
        bytes: What it reads and writes.
        times: How often it runs.
    """

    name: str
    kind: str
    scope: str
    bytes: int
    times: int = 1


class _Instruction(NamedTuple):
    shape: str
    opcode: str
    operands: list[str]
    attributes: str

    def called(self) -> list[str]:
        """The computations that it runs, or chooses from."""
        pattern = r"(?:calls|body|to_apply|_computations?)=(\{.*?\}|%?[\w.-]+)"
        return re.findall(r"[\w.-]+", " ".join(re.findall(pattern, self.attributes)))


_Program = dict[str, dict[str, _Instruction]]


def launches(text: str) -> list[Launch]:
    """All of a program's. A loop's body counts for each trip, and a choice by its cheapest branch.

    Raises:
        ValueError: If the text is no program, or the compiler does not know a loop's length.
    """
    program: _Program = {}
    entry, current = None, {}
    for line in text.splitlines():
        if header := _HEADER.match(line):
            current = program[header[2]] = {}
            entry = header[2] if header[1] else entry
        elif found := _LINE.match(line):
            operands = re.findall(r"%([\w.-]+)", found[4])
            current[found[1]] = _Instruction(found[2], found[3], operands, found[5])
    if entry is None:
        raise ValueError("the program has no entry computation")
    return list(_walk(program, entry, 1))


def _walk(program: _Program, computation: str, times: int) -> Iterator[Launch]:
    body = program[computation]
    scopes: dict[str, str] = {}
    for name, step in body.items():
        fused = [x for f in step.called() for x in program[f].values()] * (step.opcode == "fusion")
        # What the compiler adds has no scope, so it goes with what it reads.
        named = (_scope(each.attributes) for each in (step, *reversed(fused)))
        scopes[name] = next(filter(None, (*named, *map(scopes.get, step.operands))), "")
        if step.opcode == "while":
            if not (trips := re.search(r'known_trip_count":\{"n":"(\d+)', step.attributes)):
                raise ValueError(f"the number of trips of the loop {name} is not known")
            yield from _walk(program, step.called()[0], times * int(trips[1]))
        elif step.opcode in ("call", "conditional", "async-start"):
            branches = (list(_walk(program, branch, times)) for branch in step.called())
            yield from min(branches, key=lambda found: sum(x.bytes * x.times for x in found))
        elif step.opcode not in _FREE and not step.opcode.endswith("-done"):
            written = (
                _WORKSPACE.sub(")", step.shape) if step.opcode == "custom-call" else step.shape
            )
            moved = sum(map(_bytes, (written, *(body[x].shape for x in step.operands))))
            yield Launch(name, _kind(name, step), scopes[name], moved, times)


def _scope(attributes: str) -> str:
    found = re.search(r'op_name="([^"]*/[^"]*)"', attributes)
    return found[1] if found and not found[1].endswith("/shard_map") else ""


def _bytes(shape: str) -> int:
    return sum(
        max(1, int(bits or 8) // 8) * math.prod(int(side) for side in sides.split(",") if side)
        for bits, sides in _ARRAY.findall(shape)
    )


def _kind(name: str, step: _Instruction) -> str:
    if _COLLECTIVE.match(step.opcode):
        return "collective"
    if "__cudnn" in step.attributes:
        return "convolution"
    if "__cublas" in step.attributes or "gemm" in name:
        return "matmul"
    return "transpose" if "transpose" in name else "reduction" if "reduce" in name else "other"
