"""What a process that keeps one core busy costs a training step and a prediction.

The manual uses `--rounds 3`. An equal share of 2 cores would make each take 1.5 times as long.
"""

import argparse
import functools
import subprocess
import sys

from benchmarks import inference, subjects, training
from benchmarks.harness import THREADS, Setup, describe_machine, interleave, print_table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=4)
    rounds = parser.parse_args().rounds
    print(describe_machine())
    image = subjects.picture((512, 1024))
    engines: dict[str, Setup] = {
        "training step, camvid_fast": functools.partial(training.ours, "camvid_fast", True),
        "prediction, HyperSeg-M": functools.partial(inference.ours, "cityscapes_m", image),
    }
    alone = interleave(engines, rounds)
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as neighbour:
        try:
            beside = interleave(engines, rounds)
        finally:
            neighbour.kill()
    rows = [
        [name, r.timing(), beside[name].timing(), f"{beside[name].median / r.median:.2f}"]
        for name, r in alone.items()
    ]
    print_table(["", "alone, ms", "beside a busy process, ms", "ratio"], rows)
    print(
        f"With {THREADS + 1} equal threads on {THREADS} cores, it would be {1 + 1 / THREADS:.2f}."
    )


if __name__ == "__main__":
    main()
