"""Export as a checkpoint of the authors' PyTorch release."""

import io
import json
from pathlib import Path

import numpy as np
import torch

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import write_bytes
from hyperseg_jax.formats import release, torch_names
from hyperseg_jax.formats.release_arch import cached_coordinates, write_arch
from hyperseg_jax.inference.segmenter import Segmenter
from hyperseg_jax.models.variables import flatten


def write_torch(model: Segmenter, path: Path) -> None:
    """Writes `arch`, `state_dict`, and our card, which the release does not read."""
    try:
        family, arch = write_arch(model.spec)
    except ValueError as error:
        raise HyperSegError(
            f"The authors' code would compute this model differently: {error}. "
            "Export it as onnx, stablehlo or orbax instead."
        ) from error
    variables, state = flatten(model.variables), {}
    for ours, key in torch_names.torch_names(model.spec, family).items():
        state[key] = torch.tensor(np.ascontiguousarray(torch_names.torch_layout(variables[ours])))
        if key.endswith(".running_var"):
            state[key.replace("running_var", "num_batches_tracked")] = torch.tensor(0)
    state |= {key: torch.tensor(value) for key, value in cached_coordinates(model.spec).items()}
    card = json.dumps(model.card.to_json())
    buffer = io.BytesIO()  # Given a file, PyTorch words a full disk as a fault of its own.
    torch.save({"arch": arch, "state_dict": state, release.CARD_KEY: card}, buffer)
    write_bytes(path, buffer.getbuffer())


def read_back(path: Path) -> Segmenter:
    """The model that PyTorch finds in the file."""
    content = torch.load(path, weights_only=True)
    state = {key: tensor.numpy() for key, tensor in content["state_dict"].items()}
    return Segmenter(*release.import_release(content["arch"], state, str(path)))
