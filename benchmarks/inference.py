"""Image in, labels out, at batch 1: the model in JAX against PyTorch."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks import subjects
from benchmarks.harness import Result, Setup, describe_machine, interleave, print_table

Work = Callable[[], Any]
_MATRIX_SIDE = 1536
_LEAST_AGREEMENT = 0.999  # Near ties may go either way.


def ours(preset: str, image: np.ndarray, kernels: str = "auto", precision: str = "float32") -> Work:
    import os

    os.environ["HYPERSEG_KERNELS"] = kernels
    model = subjects.our_model(preset, precision).with_preprocessing(size=image.shape[:2])
    model.network.compile("labels", image[None])
    return lambda: model.predict(image)


def pytorch(preset: str, image: np.ndarray, colours: Any, mode: str) -> Work:
    import torch
    import torch._inductor.config

    from tests.reference_cases import case

    layout = torch.contiguous_format if mode == "eager" else torch.channels_last
    model = subjects.torch_model(preset, case(preset).state).to(memory_format=layout)
    mean, std = (255 * torch.tensor(values).view(1, 3, 1, 1) for values in colours)

    def segment(pixels: Any) -> Any:
        x = pixels[None].permute(0, 3, 1, 2).contiguous(memory_format=layout)
        # On a CPU, max finds the indices several times faster than argmax does.
        return model((x - mean) / std).max(1).indices[0].to(torch.uint8)

    torch.set_grad_enabled(False)
    torch._inductor.config.freezing = True
    run = torch.compile(segment) if mode == "compile" else segment
    run(torch.from_numpy(image))  # Whatever is made once is not working memory.
    return lambda: run(torch.from_numpy(image)).numpy()


def matrix_product() -> Work:
    """The limit: XLA's large float32 product."""
    import jax

    square, product = jax.numpy.ones((_MATRIX_SIDE,) * 2), jax.jit(lambda a: a @ a)
    return lambda: bool(product(square).block_until_ready().size)


def engines_for(model: Any, preset: str, bfloat16: bool) -> dict[str, Setup]:
    how, bind = model.card.preprocessing, functools.partial
    image = subjects.picture(how.size)
    torch = bind(pytorch, preset, image, (how.mean, how.std))
    engines: dict[str, Setup] = {
        "hyperseg-jax": bind(ours, preset, image),
        "hyperseg-jax, no kernels": bind(ours, preset, image, "off"),
        "PyTorch eager": bind(torch, "eager"),
        "PyTorch channels-last": bind(torch, "channels-last"),
        "torch.compile": bind(torch, "compile"),
    }
    if bfloat16:
        engines["hyperseg-jax, bfloat16"] = bind(ours, preset, image, precision="bfloat16")
    return engines


def compare(preset: str, rounds: int, skip: list[str]) -> None:
    from hyperseg_jax.inference.network import has_bfloat16
    from hyperseg_jax.inference.profile import model_cost

    model = subjects.our_model(preset)
    size = model.card.preprocessing.size
    engines = engines_for(model, preset, has_bfloat16())
    engines = {k: v for k, v in engines.items() if not any(word in k for word in skip)}
    results = interleave(engines | {"limit": matrix_product}, rounds)
    rate = 2 * _MATRIX_SIDE**3 / results.pop("limit").median
    flops = 2 * model_cost(model.spec, size)["total"].multiply_adds
    print(f"{preset}, {size[0]}x{size[1]}: {flops / 1e9:.1f} GFLOP at {rate / 1e9:.0f} GFLOP/s\n")
    report(results, flops / rate)


def report(results: dict[str, Result], limit: float) -> None:
    first, rows = next(iter(results.values())), []
    for name, result in results.items():
        same = (result.output == first.output).mean()
        if same < _LEAST_AGREEMENT and "bfloat16" not in name:
            raise SystemExit(f"{name} agrees on only {same:.2%} of the pixels.")
        ratio, share = result.median / first.median, limit / result.median
        megabytes = round(result.peak_bytes / 1e6)
        rows.append(
            [name, result.timing(), f"{ratio:.2f}", f"{share:.0%}", megabytes, f"{same:.3%}"]
        )
    print_table(["engine", "ms", "time ÷ ours", "of the limit", "peak MB", "same labels"], rows)


def scaling(preset: str, rounds: int) -> None:
    """The same model on ten times the pixels."""
    sizes = (512, 1024), (1280, 4096)
    engines = {
        "{}x{}".format(*s): functools.partial(ours, preset, subjects.picture(s)) for s in sizes
    }
    small, large = (results := interleave(engines, rounds)).values()
    rows = [[name, r.timing(), round(r.peak_bytes / 1e6)] for name, r in results.items()]
    ratios = large.median / small.median, large.peak_bytes / small.peak_bytes
    print_table([preset, "ms", "peak MB"], [*rows, ["ratio", *(f"{x:.1f}" for x in ratios)]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("presets", nargs="*", default=subjects.PRESETS)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument(
        "--skip", nargs="*", default=[], help="engines with these words in their name"
    )
    parser.add_argument("--scaling", action="store_true", help=scaling.__doc__)
    args = parser.parse_args()
    print(describe_machine())
    for preset in args.presets:
        if args.scaling:
            scaling(preset, args.rounds)
        else:
            compare(preset, args.rounds, args.skip)


if __name__ == "__main__":
    main()
