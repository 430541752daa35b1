"""One training step on 8 crops of 256×256, optimiser included: us against PyTorch eager."""

import argparse
import dataclasses
import functools
from collections.abc import Callable, Mapping

import numpy as np

from benchmarks import subjects
from benchmarks.harness import THREADS, Setup, describe_machine, interleave, print_table
from hyperseg_jax.process import keep_freed_memory

BACKBONES = {"camvid_cpu": "lite0", "camvid_s": "b1"}
_CLASSES = 11


def batch() -> tuple[np.ndarray, np.ndarray]:
    from tests.reference.weights import labels

    return subjects.picture((8 * 256, 256)).reshape(8, 256, 256, 3), labels(
        8, 256, 256, _CLASSES, 0
    )


def warmed(step: Callable[[], float]) -> Callable[[], float]:
    """The heap takes several steps to stop growing."""
    for _ in range(8):
        step()
    return step


def ours(
    config: str, keep_memory: bool, overrides: Mapping[str, str] | None = None
) -> Callable[[], float]:
    if keep_memory:
        keep_freed_memory()
    from hyperseg_jax.config.loader import load_config
    from hyperseg_jax.models.variables import initial_variables
    from hyperseg_jax.training import devices, plan
    from hyperseg_jax.training.step import initial_state

    recipe, card = plan.without_dataset(load_config(config, overrides))
    update = devices.parallel(plan.make_step(recipe, card, range(1, _CLASSES + 1)).__call__)
    state = devices.replicate(initial_state(initial_variables(recipe.model, 0), recipe.train))
    images, labels = batch()
    arrays = {
        "images": images,
        "labels": labels.astype(np.int16),
        "step": np.int32(0),
        "stop": False,
    }

    def step() -> float:
        nonlocal state
        state, metrics = update(state, devices.distribute(arrays))
        return float(metrics["loss"])

    return warmed(step)


def pytorch(config: str, keep_memory: bool) -> Callable[[], float]:
    if keep_memory:
        keep_freed_memory()
    import torch

    from tests import torch_spec

    torch.set_num_threads(THREADS)
    preset = torch_spec.PRESETS["camvid_s"]
    widths = [*preset.widths[:-1], _CLASSES]
    model = torch_spec.HyperSeg(
        dataclasses.replace(preset, backbone=BACKBONES[config], widths=widths)
    )
    model.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    optimiser = torch.optim.Adam(model.parameters(), 1e-3, (0.5, 0.999), fused=True)
    images, labels = map(torch.from_numpy, batch())

    def step() -> float:
        optimiser.zero_grad()
        logits = model((images.permute(0, 3, 1, 2) - 127.0) / 128)
        loss = torch_spec.bootstrapped_cross_entropy(logits, labels)
        loss.backward()
        optimiser.step()
        return float(loss.detach())

    return warmed(step)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("configs", nargs="*", default=list(BACKBONES))
    parser.add_argument("--rounds", type=int, default=4)
    args = parser.parse_args()
    print(describe_machine())
    for config in args.configs:
        # The train command tunes the allocator, so PyTorch is measured with that help too.
        engines: dict[str, Setup] = {
            "hyperseg-jax": functools.partial(ours, config, True),
            "hyperseg-jax, default allocator": functools.partial(ours, config, False),
            "PyTorch channels-last": functools.partial(pytorch, config, True),
            "PyTorch channels-last, default allocator": functools.partial(pytorch, config, False),
        }
        results = interleave(engines, args.rounds)
        base = results["hyperseg-jax"].median
        rows = [[name, r.timing(), f"{r.median / base:.2f}"] for name, r in results.items()]
        print_table([config, "ms", "time ÷ ours"], rows)


if __name__ == "__main__":
    main()
