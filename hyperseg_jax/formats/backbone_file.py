"""Reads a classifier's weights as a backbone, in timm's, torchvision's or the release's names."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ml_dtypes
import numpy as np

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.formats import torch_names
from hyperseg_jax.formats.torch_file import MAX_BYTES, read_torch_file
from hyperseg_jax.models.efficientnet_spec import EfficientNetSpec
from hyperseg_jax.models.spec import ModelSpec

_CLASSIFIER = ("_fc.", "fc.", "classifier.")
_EFFICIENTNET_HEAD = ("_conv_head.", "_bn1.", "conv_head.", "bn2.")
_NOT_IN_RESNET = ("backbone.head.", "backbone.pyramid.")
_DTYPES = {"F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": ml_dtypes.bfloat16, "I64": "<i8"}
# The release's names of a block's layers, and timm's, which count a block without expansion anew.
_GATE = {"_se_reduce": "se.conv_reduce", "_se_expand": "se.conv_expand"}
_EXPANDED = {"_expand_conv": "conv_pw", "_bn0": "bn1", "_depthwise_conv": "conv_dw", "_bn1": "bn2"}
_EXPANDED |= {"_project_conv": "conv_pwl", "_bn2": "bn3"}
_PLAIN = {"_depthwise_conv": "conv_dw", "_bn1": "bn1", "_project_conv": "conv_pw", "_bn2": "bn2"}


def read_backbone_file(path: Path, spec: ModelSpec) -> dict[str, Any]:
    """The backbone's variables. Only the classifier's tensors may be left over."""
    tensors = torch_names.weight_tensors(read_state_dict(path), str(path))
    names = {
        ours: theirs.removeprefix("backbone.")
        for ours, theirs in torch_names.torch_names(spec, "hyperseg_v1_0").items()
        if ours.split("/")[1] == "backbone" and not theirs.startswith(_NOT_IN_RESNET)
    }
    unused: tuple[str, ...] = _CLASSIFIER
    if isinstance(spec.encoder, EfficientNetSpec):
        unused += _EFFICIENTNET_HEAD if spec.decoder == "ordinary" else ()
        if "conv_stem.weight" in tensors:
            layers = dict(_timm_layers(spec.encoder))
            parts = {ours: theirs.rpartition(".") for ours, theirs in names.items()}
            names = {ours: f"{layers[layer]}.{kind}" for ours, (layer, _, kind) in parts.items()}
    tensors = {key: value for key, value in tensors.items() if not key.startswith(unused)}
    return torch_names.import_tensors(tensors, spec, names, f"{path} (as {spec.backbone})")


def _timm_layers(encoder: EfficientNetSpec) -> Iterator[tuple[str, str]]:
    """timm's name for each of the release's layers. A stage is a run of blocks of one width."""
    yield from {"_conv_stem": "conv_stem", "_bn0": "bn1"}.items()
    yield from {"_conv_head": "conv_head", "_bn1": "bn2"}.items()
    stages = itertools.groupby(enumerate(encoder.blocks), lambda entry: entry[1].outputs)
    for stage, (_, blocks) in enumerate(stages):
        for place, (index, block) in enumerate(blocks):
            layers = _GATE | (_PLAIN if block.hidden == block.inputs else _EXPANDED)
            for theirs, timms in layers.items():
                yield f"_blocks.{index}.{theirs}", f"blocks.{stage}.{place}.{timms}"


def read_state_dict(path: Path) -> dict[Any, Any]:
    """The tensors of a safetensors or PyTorch file, by name."""
    with path.open("rb") as file:
        is_safetensors = path.suffix == ".safetensors" or file.read(10)[8:] == b'{"'
    if is_safetensors:
        return _read_safetensors(path)
    content = read_torch_file(path)
    return content["state_dict"] if isinstance(content.get("state_dict"), dict) else content


def _read_safetensors(path: Path) -> dict[str, np.ndarray]:
    """The library's own NumPy reader has no bfloat16."""
    import safetensors

    if path.stat().st_size > MAX_BYTES:
        raise HyperSegError(f"{path} is over the limit of {MAX_BYTES >> 30} GiB. Check the path.")
    try:
        return {
            key: np.frombuffer(tensor["data"], _DTYPES[tensor["dtype"]]).reshape(tensor["shape"])
            for key, tensor in safetensors.deserialize(path.read_bytes())
        }
    except KeyError as error:
        raise HyperSegError(f"{path} holds {error} tensors. Use unquantised weights.") from error
    except safetensors.SafetensorError as error:
        raise HyperSegError(
            f"{path} is not a readable safetensors file: {error}. It may be cut short, or be a "
            "web page or a Git LFS pointer: delete it and get it again."
        ) from error
