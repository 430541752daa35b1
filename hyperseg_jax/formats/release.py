"""Opens the checkpoints of the authors' PyTorch release."""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hyperseg_jax.data.labels import LabelSet, standard
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.formats import torch_names
from hyperseg_jax.formats.card import ModelCard, Preprocessing
from hyperseg_jax.formats.release_arch import parse_arch, preset_name
from hyperseg_jax.formats.torch_file import read_torch_file
from hyperseg_jax.models.spec import ModelSpec

CARD_KEY = "hyperseg_jax_card"  # Only our own exports have it.

_HALF = (0.5, 0.5, 0.5)
# A checkpoint stores neither, so a preset's architecture implies its dataset and input.
PRESET_INPUTS = {
    "voc_l": (standard.VOC, Preprocessing((512, 512), "pad", mean=_HALF, std=_HALF)),
    "cityscapes_m": (standard.CITYSCAPES, Preprocessing((512, 1024))),
    "cityscapes_s": (standard.CITYSCAPES, Preprocessing((768, 1536))),
    "camvid_s": (standard.CAMVID_RELEASE, Preprocessing((576, 768))),
    "camvid_l": (standard.CAMVID_RELEASE, Preprocessing((768, 1024))),
}


def read_release(path: Path, published_as: str | None = None) -> tuple[ModelCard, dict[str, Any]]:
    """The card and the variables of the checkpoint in `path`.

    A file that was `published_as` a preset takes that preset's classes and preprocessing.
    """
    content = read_torch_file(path)
    arch, state = content.get("arch"), content.get("state_dict")
    if not isinstance(arch, str) or not isinstance(state, dict):
        raise HyperSegError(
            f"{path} is not a HyperSeg checkpoint: it needs both 'arch' and 'state_dict'. "
            "If it holds ImageNet weights of a backbone, give it as train.pretrained instead."
        )
    card, variables = import_release(arch, state, str(path))
    if isinstance(text := content.get(CARD_KEY), str):
        try:
            stored = ModelCard.from_json(json.loads(text), str(path))
        except json.JSONDecodeError as error:
            raise HyperSegError(f"{path} has a damaged '{CARD_KEY}'. Export it again.") from error
        card = dataclasses.replace(stored, spec=card.spec)
    elif published_as and card.spec.num_classes == len(PRESET_INPUTS[published_as][0].names):
        card = ModelCard(card.spec, *PRESET_INPUTS[published_as])
    return card, variables


def import_release(
    arch: str, state: Mapping[str, Any], source: str
) -> tuple[ModelCard, dict[str, Any]]:
    """`read_release` for an `arch` text and a state dict of NumPy arrays."""
    tensors = torch_names.weight_tensors(state, source)
    try:
        family, spec = parse_arch(arch, torch_names.context_steps(tensors))
    except ValueError as error:
        raise HyperSegError(
            f"Cannot use the 'arch' of {source}: {error}. "
            "Only the architectures of the authors' release can be opened."
        ) from error
    spec = _with_stored_widths(spec, family, tensors)
    names = torch_names.torch_names(spec, family)
    return _card(spec), torch_names.import_tensors(tensors, spec, names, source)


def _with_stored_widths(
    spec: ModelSpec, family: torch_names.Family, tensors: Mapping[str, np.ndarray]
) -> ModelSpec:
    """Algorithm 1 leaves ties open, so the mappers' own shapes decide their slices."""
    widths = []
    for index, mapper in enumerate(spec.mappers):
        key = torch_names.mapper_key(family, index, pointwise=not mapper.blocks[0][1].hidden)
        shape = tensors[key].shape if key in tensors else ()
        widths.append(shape[1] * mapper.groups if len(shape) == 4 else mapper.width)
    usable = min(widths) > 0 and sum(widths) <= spec.encoder.head_width
    if not usable or widths == [mapper.width for mapper in spec.mappers]:
        return spec  # Unusable widths are then reported as misshapen tensors.
    return dataclasses.replace(spec, signal_widths=tuple(widths))


def _card(spec: ModelSpec) -> ModelCard:
    if name := preset_name(spec):
        return ModelCard(spec, *PRESET_INPUTS[name])
    unknown = Preprocessing((512, 512), "native")
    return ModelCard(spec, LabelSet.numbered(spec.num_classes), unknown)
