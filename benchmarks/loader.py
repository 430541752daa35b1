"""How many training crops one core makes in a second, for the Cityscapes recipes."""

import argparse
import itertools
import time

from benchmarks.harness import print_table
from hyperseg_jax.config.loading import load_config
from hyperseg_jax.data.datasets import open_dataset
from hyperseg_jax.data.loader import training_batches
from hyperseg_jax.data.options import Augmentation, DataOptions


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", required=True, help="Cityscapes, or other 2048×1024 PNG pairs")
    parser.add_argument("--crops", type=int, default=100)
    args = parser.parse_args()
    samples, rows = open_dataset(DataOptions(path=args.data)).split("train"), []
    for name in ("cityscapes_m", "cityscapes_s"):
        augmentation = Augmentation(**load_config(name).augment.to_dict())
        with training_batches(samples, augmentation, batch_size=1, seed=0, workers=1) as batches:
            start = time.process_time()
            count = sum(1 for _ in itertools.islice(batches, args.crops))
            rows.append([name, f"{count / (time.process_time() - start):.1f}"])
    print_table(["recipe", "images a second per core"], rows)


if __name__ == "__main__":
    main()
