"""Image in, labels out: the runtime, in float32 and int8, against OpenVINO and ONNX Runtime.

All float32 engines agree on at least 99.9% of the labels. The manual gives the fastest of
OpenVINO's four int8 rows.
"""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import engines, subjects
from benchmarks.harness import THREADS, describe_machine, interleave, print_table


def work(name: str, folder: Path, size: tuple[int, int], *how: Any) -> Callable[[], np.ndarray]:
    return functools.partial(engines.start(name, folder, *how), subjects.picture(size))


def in_jax(subject: str) -> Callable[[], np.ndarray]:
    model = subjects.deployed_model(subject)
    return functools.partial(model.predict, subjects.picture(model.card.preprocessing.size))


def compare(subject: str, args: argparse.Namespace) -> dict[str, str]:
    """Each engine's cell of the table."""
    size, folder = subjects.DEPLOYED[subject], subjects.exports(subject, args.folder)
    skip = [*args.skip, *["bfloat16"] * args.avx2]
    setups = {
        name: functools.partial(work, name, folder, size, args.threads, args.avx2)
        for name in engines.ENGINES
    }
    if args.threads == THREADS and not args.avx2:
        setups["hyperseg-jax, float32"] = functools.partial(in_jax, subject)
    chosen = {name: setup for name, setup in setups.items() if not any(w in name for w in skip)}
    results = interleave(chosen, args.rounds)
    exact, fastest = results["our runtime, float32"], results["our runtime, int8"].median
    cells = {}
    for name, result in results.items():
        if "float32" in name and (same := (result.output == exact.output).mean()) < 0.999:
            raise SystemExit(f"{name} agrees on only {same:.2%} of the pixels.")
        ratios = result.median / exact.median, result.median / fastest
        cells[name] = "{} **{:.2f}×**, {:.1f}×".format(result.timing(), *ratios)
    sizes = ((folder / f"{kind}.hsg").stat().st_size / 1e6 for kind in ("float32", "int8"))
    return cells | {"our files, float32 and int8, MB": "{:.1f}, {:.1f}".format(*sizes)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("subjects", nargs="*", default=list(subjects.DEPLOYED))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--threads", type=int, default=THREADS)
    parser.add_argument("--avx2", action="store_true", help="hold us and OpenVINO to AVX2")
    parser.add_argument("--skip", nargs="*", default=[], help="engines with these words")
    parser.add_argument("--folder", type=Path, default=subjects.EXPORTS, help="keeps the exports")
    args = parser.parse_args()
    print(describe_machine())
    columns = [compare(subject, args) for subject in args.subjects]
    print("Milliseconds, then the time over our float32's in bold, and over our int8's.\n")
    print_table(["", *args.subjects], [[k, *(c[k] for c in columns)] for k in columns[0]])


if __name__ == "__main__":
    main()
