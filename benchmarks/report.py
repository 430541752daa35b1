"""Times `write_report` against `evaluate`, on one split. The two take turns, after a first round.

Both open and check the dataset, and neither compiles. The model is loaded before.
"""

import argparse
import logging
import statistics
import tempfile
from pathlib import Path

import hyperseg_jax
from benchmarks.harness import describe_machine, print_table, timed


def measure(name: str, data: str, split: str, rounds: int, page: Path) -> list[str]:
    model = hyperseg_jax.load(name)
    jobs = (
        lambda: hyperseg_jax.evaluate(model, data, split=split),
        lambda: hyperseg_jax.write_report(model, data, page, split=split),
    )
    times = [[timed(job) for job in jobs] for _ in range(1 + rounds)][1:]
    ratios = sorted(report / plain for plain, report in times)
    seconds = [f"{statistics.median(each):.2f}" for each in zip(*times, strict=True)]
    ratio = f"{statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"
    return [name, *seconds, ratio, f"{page.stat().st_size / 1e6:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("models", nargs="+")
    parser.add_argument("--data", required=True)
    parser.add_argument("--split", default="val")
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    logging.getLogger("hyperseg_jax").setLevel(logging.ERROR)
    print(describe_machine("jax"))
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder, "report.html")
        rows = [measure(name, args.data, args.split, args.rounds, page) for name in args.models]
    print_table(["model", "evaluate, s", "write_report, s", "ratio", "page, MB"], rows)


if __name__ == "__main__":
    main()
