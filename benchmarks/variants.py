"""A prediction and a training step of `camvid_fast` and its variants, beside `camvid_cpu`.

The manual uses `--rounds 4`, and predicts a 360×480 frame.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

from benchmarks import subjects, training
from benchmarks.harness import describe_machine, interleave, print_table

_WITH_M0 = {
    "model.block_kernels": "1,1,1,3,3,3",
    "model.block_widths": "64,32,16,16,16",
    "model.mapper_groups": "64,32,32,16,8,8",
}
VARIANTS: dict[str, tuple[str, dict[str, str]]] = {
    "camvid_cpu": ("camvid_cpu", {}),
    "camvid_fast": ("camvid_fast", {}),
    "with the context head": ("camvid_fast", {"model.context": "split"}),
    "with an ordinary decoder": ("camvid_fast", {"model.decoder": "ordinary"}),
    "with m0": ("camvid_fast", _WITH_M0),
}


def prediction(config: str, overrides: dict[str, str]) -> Callable[[], Any]:
    from hyperseg_jax import Segmenter
    from hyperseg_jax.config.loader import load_config
    from hyperseg_jax.models.variables import initial_variables
    from hyperseg_jax.training.plan import without_dataset

    recipe, card = without_dataset(load_config(config, overrides))
    model = Segmenter(card, initial_variables(recipe.model, 0))
    return functools.partial(model.predict, subjects.picture((360, 480)))


def step(config: str, overrides: dict[str, str]) -> Callable[[], Any]:
    return training.ours(config, True, overrides)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=6)
    rounds = parser.parse_args().rounds
    print(describe_machine())
    columns = []
    for work, runs in ((prediction, 10), (step, 2)):
        engines = {name: functools.partial(work, *variant) for name, variant in VARIANTS.items()}
        results = interleave(engines, rounds, runs)
        base = results["camvid_cpu"].median
        columns.append([f"{r.timing()} **{r.median / base:.2f}×**" for r in results.values()])
    print_table(
        ["", "predict, ms", "training step, ms"], list(zip(VARIANTS, *columns, strict=True))
    )


if __name__ == "__main__":
    main()
