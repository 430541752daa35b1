"""HyperSeg-M on GPUs beside PyTorch eager: kernel launches and bytes moved, and on a card, times.

The counts need JAX's CUDA plugin, but no card. PyTorch's follow the same rule, and favour it: one
card, one pass for a batch norm, plain cross entropy, one launch for Adam, and in 16 bits no float32
copy of anything. The times need a CUDA build of PyTorch too. Please send them to us.
"""

import argparse
import functools
import multiprocessing
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks import subjects
from benchmarks.harness import Result, interleave, print_table
from hyperseg_jax.config.loader import load_config
from hyperseg_jax.gpu.cards import CARDS, check_plugin
from hyperseg_jax.gpu.profile import NOT_TIMES, profile_inference, profile_training
from hyperseg_jax.training.plan import without_dataset

PRESET, IMAGES, SIZE = "cityscapes_m", 8, (512, 1024)
Size = tuple[int, int]


def _config(precision: str, images: int, size: Size) -> Any:
    train = {"precision": precision, "batch_size": images, "accumulate": 1}
    overrides = {f"train.{key}": str(value) for key, value in train.items()}
    overrides |= dict.fromkeys(("augment.crop", "eval.size"), "{},{}".format(*size))
    return load_config(PRESET, overrides)


def _precisions(capability: tuple[int, int]) -> tuple[Any, Any]:
    return "float32", "bfloat16" if capability >= (8, 0) else "float16"


def _torch_model(training: bool) -> Any:
    from tests import torch_spec

    model = torch_spec.HyperSeg(torch_spec.PRESETS[PRESET])
    return model if training else torch_spec.fold_batch_norms(model).requires_grad_(False)


def torch_counts(training: bool, precision: str, images: int, size: Size) -> tuple[int, int]:
    """The launches and bytes of one step. It runs on tensors that have only shapes."""
    import torch
    from torch.utils._python_dispatch import TorchDispatchMode
    from torch.utils._pytree import tree_leaves

    moved = []

    class Recording(TorchDispatchMode):
        def __torch_dispatch__(self, op: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            result = op(*args, **kwargs or {})
            name = op.overloadpacket.__name__
            if not (op.is_view or name == "_unsafe_view" or "empty" in name):
                touched = filter(torch.is_tensor, tree_leaves([args, kwargs, result]))
                # A broadcast tensor is larger than the memory behind it.
                moved.append(sum(min(x.nbytes, x.untyped_storage().nbytes()) for x in touched))
            return result

    dtype = getattr(torch, precision)
    with torch.device("meta"):
        model, x = _torch_model(training).to(dtype), torch.empty(images, 3, *size, dtype=dtype)
        labels = torch.empty(images, *size, dtype=torch.long)
        with Recording():
            if training:
                torch.nn.functional.cross_entropy(model(x), labels).backward()
            else:
                model(x).argmax(1)
    if training:  # Adam reads four values for each parameter, and writes three.
        moved.append((4 + 3) * 4 * sum(p.numel() for p in model.parameters()))
    return len(moved), sum(moved)


def print_counts(gpus: list[str], training: bool) -> None:
    images, rows = IMAGES if training else 1, []
    for gpu in gpus:
        for precision in _precisions(CARDS[gpu].capability):
            recipe, card = without_dataset(_config(precision, 2 * IMAGES, SIZE))
            if training:
                ours = profile_training(recipe, card, gpu, 2)
            else:
                ours = profile_inference(card, gpu, precision)
            launches, moved = torch_counts(training, precision, images, SIZE)
            sizes = ours.total.bytes, moved, ours.floor_bytes, ours.memory_bytes
            counts = ours.total.launches, launches, ours.total.collectives
            figures = [*(f"{n / 1e9:.3g}" for n in sizes), *(f"{n:,}" for n in counts)]
            rows.append([f"{gpu}, {precision}", *figures, f"{ours.compile_seconds:.0f}"])
    title = f"training, 2 cards, {IMAGES} images each" if training else "inference, 1 image"
    columns = "GB moved", "PyTorch's", "floor", "GB held", "launches", "PyTorch's", "collectives"
    print_table([title, *columns, "CPU seconds to compile"], rows)


def _batch(images: int, size: Size) -> tuple[np.ndarray, np.ndarray]:
    pixels = subjects.picture((images * size[0], size[1])).reshape(images, *size, 3)
    return pixels, (pixels[..., 0] % 19).astype(np.int16)


def our_step(training: bool, precision: Any, images: int, size: Size) -> Callable[[], Any]:
    """From a batch on the host to its loss or its labels on the host."""
    import jax

    from hyperseg_jax import Segmenter
    from hyperseg_jax.models.variables import initial_variables
    from hyperseg_jax.training import devices, plan
    from hyperseg_jax.training.step import initial_state

    recipe, card = without_dataset(_config(precision, images, size))
    variables, (pixels, labels) = initial_variables(card.spec, 0), _batch(images, size)
    if not training:
        return functools.partial(Segmenter(card, variables, precision).predict, pixels[0])
    update = devices.parallel(plan.make_step(recipe, card, [1] * card.spec.num_classes).__call__)
    state = devices.replicate(initial_state(variables, recipe.train))
    batch = {"images": pixels, "labels": labels, "step": np.int32(0), "stop": False}

    def step() -> float:
        nonlocal state
        state, metrics = jax.block_until_ready(update(state, devices.distribute(batch)))
        return float(metrics["loss"])

    return step


def torch_step(
    training: bool, precision: str, images: int, size: Size, device: str = "cuda"
) -> Callable[[], Any]:
    """As `our_step`, with cuDNN's autotuning and fused Adam, and in 16 bits, channels-last."""
    import torch

    from tests.torch_spec import bootstrapped_cross_entropy

    dtype, is_half = getattr(torch, precision), precision != "float32"
    torch.backends.cudnn.benchmark = True
    torch.backends.cudnn.allow_tf32 = torch.backends.cuda.matmul.allow_tf32 = training  # As ours.
    layout = torch.channels_last if is_half else torch.contiguous_format
    stored = torch.float32 if training else dtype
    model = _torch_model(training).to(device, stored, memory_format=layout)
    pixels, labels = map(torch.from_numpy, _batch(images, size))

    def logits() -> Any:
        x = pixels.to(device).permute(0, 3, 1, 2).to(stored, memory_format=layout)
        return model((x - 127) / 128)

    if not training:
        return lambda: logits().argmax(1).byte().cpu().numpy()[0]
    optimiser = torch.optim.Adam(model.parameters(), 1e-3, (0.5, 0.999), fused=True)
    scaler = torch.amp.GradScaler(device, enabled=precision == "float16")

    def step() -> float:
        optimiser.zero_grad()
        with torch.autocast(device, dtype, enabled=is_half):
            loss = bootstrapped_cross_entropy(logits().float(), labels.to(device).long())
        scaler.scale(loss).backward()
        scaler.step(optimiser)
        scaler.update()
        return loss.item()

    return step


def _on_one_card(make: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    import jax

    jax.config.update("jax_platforms", "cuda" if make is our_step else "cpu")  # No fallback.
    jax.config.update("jax_cuda_visible_devices", "0")
    return make(*arguments)


def _time_alone(*arguments: Any) -> Result:
    """Each engine takes most of the card's memory, so they cannot take turns."""
    result = interleave({"": functools.partial(_on_one_card, *arguments)}, rounds=3, runs=10)[""]
    for child in multiprocessing.active_children():
        child.join()
    return result


def print_times(name: str, capability: tuple[int, int]) -> None:
    rows = []
    for job, images in (("training", IMAGES), ("inference", 1)):
        for precision in _precisions(capability):
            settings = job == "training", precision, images, SIZE
            ours, theirs = (_time_alone(make, *settings) for make in (our_step, torch_step))
            times = [f"{1000 * each.median:.2f}" for each in (ours, theirs)]
            rows.append([f"{job}, {precision}", *times, f"{theirs.median / ours.median:.2f}"])
    print_table([f"median ms on one {name}", "ours", "PyTorch eager", "time ÷ ours"], rows)


def main() -> None:
    import jax
    import torch

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cards", nargs="*", default=["v100-16gb", "a100-40gb", "rtx4090-24gb"])
    cards = parser.parse_args().cards
    for card in cards:
        check_plugin(card)
    jax.config.update("jax_platforms", "cpu")
    print(f"jax {jax.__version__}, torch {torch.__version__}. {NOT_TIMES}\n")
    print_counts(cards, training=True)
    print_counts(cards, training=False)
    if torch.cuda.is_available():
        print_times(torch.cuda.get_device_name(), torch.cuda.get_device_capability())
    else:
        print("PyTorch sees no GPU, so nothing was timed.")


if __name__ == "__main__":
    main()
