"""Where the runtime's time goes, and how near each kernel comes to this machine's peak.

The peak is that of the instruction set in use, which HYPERSEG_KERNELS can lower. Padding and
rounding count as no work. Narrow layers spend their time on rounding and SiLU, and the decoder on
padding odd widths to whole vectors. AVX2's int8 peak is that of paired products.
"""

import argparse
import collections
import functools
import json
import math
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import engines, subjects
from benchmarks.harness import THREADS, describe_machine, print_table, timed
from hyperseg_jax.ops.native.builds import INSTRUCTION_SETS


@functools.cache
def machine_limits(within: str, precision: str) -> tuple[float, float]:
    """Multiply-adds, and bytes from memory, a second, with the kernels that the runtime takes."""
    allowed = set(INSTRUCTION_SETS[within].features)
    *_, name = (
        name
        for name, row in INSTRUCTION_SETS.items()
        if precision in row.kernels and allowed >= set(row.features)
    )
    flags = ["-std=c++17", "-O2", "-ffp-contract=fast", "-pthread", "-Iruntime"]
    flags += [f"-DHYPERSEG_ISA={name}", f"-D{precision.upper()}", *INSTRUCTION_SETS[name].flags]
    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).with_name("limits.cc")
        subprocess.run(["c++", *flags, source, "-o", f"{folder}/limits"], check=True)
        adds, moved = map(
            float, subprocess.check_output([f"{folder}/limits", str(THREADS)]).split()
        )
    print(f"Peak of {name}: {adds / 1e9:.0f} G {precision} multiply-adds/s, {moved / 1e9:.0f} GB/s")
    return adds, moved


def work_of(step: Any, steps: list[Any]) -> tuple[int, int]:
    """A traced step's multiply-adds without padding, and the values that it must read or write."""
    inputs, pixels = [steps[i - 1].shape for i in step.inputs], math.prod(step.shape[:2])
    sizes = {key: x.size for key, x in step.weights.items()}
    adds = pixels * sum(
        sizes.get(key, 0) for key in ("kernel", "kernels.depthwise", "kernels.project")
    )
    if step.op == "mbconv":
        adds += pixels * step.options["stride"] ** 2 * sizes.get("kernels.expand", 0)
    if step.op == "meta_block":
        shape, patches = step.options["shape"], math.prod(inputs[-1][:2])
        halo = (
            ((math.sqrt(pixels / patches) + 2) ** 2 * patches - pixels)
            * shape.hidden
            * shape.inputs
        )
        fan_in = step.weights["mapper"].shape[2]
        adds = (shape.stop - shape.start) * (pixels + patches * fan_in) + round(halo)
    return adds, sum(sizes.values()) + sum(map(math.prod, [*inputs, step.shape]))


def stage_of(op: str, pixels: int, size: tuple[int, int]) -> str:
    stride = round(math.sqrt(math.prod(size) / pixels))
    if op.endswith("mbconv"):
        return f"backbone, stride {stride}"
    if op.endswith("meta_block"):
        return f"decoder, stride {stride}"
    return "stem, heads and skips" if op.endswith("conv") else "the rest"


def report(subject: str, precision: str, folder: Path, runs: int) -> None:
    from hyperseg_jax.runtime import load

    from hyperseg_jax.export.plan import trace_plan

    size, steps = subjects.DEPLOYED[subject], trace_plan(subjects.deployed_model(subject))
    work: dict[str, Any] = collections.defaultdict(lambda: np.zeros(2))
    stages: Any = collections.defaultdict(collections.deque)  # Of each kind of layer, in order.
    for step in steps[1:]:
        stages[step.op].append(stage := stage_of(step.op, math.prod(step.shape[:2]), size))
        work[stage] += work_of(step, steps)
    model = load(subjects.exports(subject, folder, engines.OUR_FILES) / f"{precision}.hsg")
    image, limits = subjects.picture(size), functools.partial(machine_limits, model.instruction_set)
    ops = [step["op"] for step in json.loads(model.metadata("plan"))["steps"]]
    times = [(*model.profile(image)[0], timed(lambda: model.predict(image))) for _ in range(runs)]
    *each, whole = np.median(times, 0)
    seconds: dict[str, float] = dict.fromkeys(work, 0.0)
    in_int8 = set()
    for op, own in zip(ops, each, strict=True):
        kind = stages[op.removeprefix("int8_")]
        seconds[stage := kind.popleft() if kind else "the rest"] += own
        in_int8 |= {stage} if op.startswith("int8") else set()
    seconds["the rest"] += whole - sum(each)
    rows = []
    for stage in sorted(seconds, key=lambda name: name == "the rest"):
        (adds, values), int8, own = work[stage], stage in in_int8, seconds[stage]
        peak, bandwidth = limits("int8" if int8 else "float32")
        shares = adds / peak / own, values * (1 if int8 else 4) / bandwidth / own
        name = stage + ", float32" * bool(adds and not int8 and in_int8)
        cells = [f"{share:.0%}" if adds else "" for share in shares]
        rows.append([name, f"{1000 * own:.1f}", f"{own / whole:.0%}", *cells])
    share = sum(adds for adds, _ in work.values()) / limits(precision)[0] / whole
    rows.append(["all", f"{1000 * whole:.1f}", "", f"{share:.0%}", ""])
    columns = "ms", "of the time", "of the arithmetic peak", "of the memory's peak"
    print_table([f"{subject}, {precision}", *columns], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("subjects", nargs="*", default=["camvid_fast", "cityscapes_s"])
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--folder", type=Path, default=subjects.EXPORTS, help="keeps the exports")
    args = parser.parse_args()
    print(describe_machine())
    for subject in args.subjects:
        for precision in ("int8", "float32"):
            report(subject, precision, args.folder, args.runs)


if __name__ == "__main__":
    main()
