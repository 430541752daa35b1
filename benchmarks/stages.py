"""Where the runtime's time goes, and how near each stage comes to this machine's limits.

The manual's shares are of 435 G int8 or 108 G float32 multiply-adds, and 30 GB, a second. Padding
and rounding count as no work. Narrow layers spend their time on rounding and SiLU, and the decoder
on padding odd widths to 16 channels.
"""

import argparse
import collections
import json
import math
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import subjects
from benchmarks.harness import THREADS, describe_machine, print_table, timed


def machine_limits() -> list[float]:
    """Float32 and int8 multiply-adds, and bytes from memory, a second."""
    source = Path(__file__).with_name("limits.cc")
    flags = "-std=c++17", "-O2", "-march=native", "-ffp-contract=fast", "-pthread", "-Iruntime"
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["c++", *flags, source, "-o", f"{folder}/limits"], check=True)
        printed = subprocess.check_output([f"{folder}/limits", str(THREADS)])
    return [float(word) for word in printed.split()]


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
        return "backbone, strides " + ("2 to 8" if stride <= 8 else "16 and 32")
    if op.endswith("meta_block"):
        return "decoder, " + ("last two blocks" if stride <= 4 else "first three blocks")
    return "heads and skips" if op.endswith("conv") else "the rest"


def report(subject: str, folder: Path, limits: list[float], runs: int) -> None:
    from hyperseg_jax.runtime import load

    from hyperseg_jax.export.plan import trace_plan

    size, steps = subjects.DEPLOYED[subject], trace_plan(subjects.deployed_model(subject))
    work: dict[str, Any] = collections.defaultdict(lambda: np.zeros(2))
    stages: Any = collections.defaultdict(collections.deque)  # Of each kind of layer, in order.
    for step in steps[1:]:
        stages[step.op].append(stage := stage_of(step.op, math.prod(step.shape[:2]), size))
        work[stage] += work_of(step, steps)
    model, image = load(subjects.exports(subject, folder) / "int8.hsg"), subjects.picture(size)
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
        shares = adds / limits[int8] / own, values * (1 if int8 else 4) / limits[2] / own
        cells = [f"{share:.0%}" if adds else "" for share in shares]
        rows.append([stage + ", float32" * bool(adds and not int8), f"{1000 * own:.1f}", *cells])
    print_table([subject, "ms", "of the arithmetic limit", "of the memory limit"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("subjects", nargs="*", default=["camvid_fast", "cityscapes_m"])
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--folder", type=Path, default=subjects.EXPORTS, help="keeps the exports")
    args = parser.parse_args()
    print(describe_machine())
    limits = machine_limits()
    print(
        "Limits: {:.0f} G float32 or {:.0f} G int8 multiply-adds/s, {:.0f} GB/s\n".format(
            *np.divide(limits, 1e9)
        )
    )
    for subject in args.subjects:
        report(subject, args.folder, limits, args.runs)


if __name__ == "__main__":
    main()
