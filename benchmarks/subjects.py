"""The models and pictures that the benchmarks run on."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import THREADS

PRESETS = ("cityscapes_m", "cityscapes_s", "camvid_s", "camvid_l", "voc_l")
DEPLOYED = {"camvid_fast": (512, 1024), "cityscapes_m": (512, 1024), "cityscapes_s": (768, 1536)}
EXPORTS = Path("build/benchmarks")  # Quantising takes the peers minutes, so their files are kept.


def our_model(preset: str, precision: Any = "float32") -> Any:
    """The preset with the paper's wiring, on the weights of the reference outputs."""
    from hyperseg_jax import Segmenter
    from hyperseg_jax.formats.release import import_release
    from tests.reference_cases import case

    card, variables = import_release(case(preset).arch, case(preset).state, preset)
    paper = dataclasses.replace(card.spec, wiring="paper")
    return Segmenter(dataclasses.replace(card, spec=paper), variables, precision)


def deployed_model(subject: str) -> Any:
    """One of `DEPLOYED`, at its size. No engine's time depends on the weights, which are random."""
    from hyperseg_jax import Segmenter
    from hyperseg_jax.config.loader import load_config
    from hyperseg_jax.training.plan import without_dataset
    from tests.small_models import lively_variables

    if subject in PRESETS:
        return our_model(subject)
    card = without_dataset(load_config(subject))[1]
    model = Segmenter(card, lively_variables(card.spec))
    return model.with_preprocessing(size=DEPLOYED[subject], fit="resize")


def exports(subject: str, root: Path, files: Sequence[str] = ()) -> Path:
    """The folder of `files`, or of every engine's, for one of `DEPLOYED`."""
    from benchmarks import engines

    folder, needed = root / subject, files or [file for _, file in engines.ENGINES.values()]
    if not all((folder / file).exists() for file in needed):
        engines.export_all(deployed_model(subject), [picture(DEPLOYED[subject])], folder, files)
    return folder


def torch_model(preset: str, state: dict[str, Any]) -> Any:
    """The PyTorch specification, ready for inference, with its batch norms folded."""
    import torch

    from tests import torch_spec

    torch.set_num_threads(THREADS)
    model = torch_spec.HyperSeg(torch_spec.PRESETS[preset])
    model.load_state_dict({k: torch.as_tensor(v) for k, v in state.items() if ".coord" not in k})
    return torch_spec.fold_batch_norms(model).requires_grad_(False)


def save_release_checkpoint(preset: str, path: Path) -> None:
    """Writes the reference weights as the authors' code would."""
    import torch

    from tests.reference_cases import case

    state = {key: torch.tensor(value) for key, value in case(preset).state.items()}
    torch.save({"arch": case(preset).arch, "state_dict": state}, path)


def picture(size: tuple[int, int]) -> np.ndarray:
    """A generated HxWx3 image."""
    from tests.reference.weights import images

    whole = [-(-side // 64) * 64 for side in size]
    pixels = (images(1, whole[0], whole[1], 0)[0] * 50 + 120).clip(0, 255).astype(np.uint8)
    return np.ascontiguousarray(pixels[: size[0], : size[1]])
