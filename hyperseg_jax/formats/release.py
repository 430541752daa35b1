"""The checkpoints of the authors' PyTorch release.

Their `arch` is a Python call as text, which is parsed and never evaluated.
"""

import ast
import dataclasses
import json
import math
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hyperseg_jax.card import ModelCard, Preprocessing
from hyperseg_jax.data.labels import LabelSet, label_set
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.formats import torch_names
from hyperseg_jax.formats.torch_file import read_torch_file
from hyperseg_jax.formats.torch_names import Family
from hyperseg_jax.models.spec import PRESETS, ModelSpec

_MAX_LENGTH = 10_000
_WITHOUT_EFFECT = ("pretrained", "coords_res", "inference_hflip")
# Options of the release that we do not have, with the values at which they are off.
_OFF = {
    "with_out_fc": (False,),
    "decoder_dropout": (None, 0),
    "decoder_groups": (1,),
    "level_layers": (1,),
}
_BACKBONES = tuple(f"efficientnet-b{i}" for i in range(4))
# The sizes for which the release's own configs cache coordinates: the crop, and the eval size.
_CACHED_SIZES = {
    "cityscapes_m": [(512, 512), (512, 1024)],
    "cityscapes_s": [(768, 768), (768, 1536)],
    "camvid_s": [(576, 576), (576, 768)],
    "camvid_l": [(768, 768), (768, 1024)],
}
CARD_KEY = "hyperseg_jax_card"  # Only our own exports have it.
_HALF = (0.5, 0.5, 0.5)
# A checkpoint stores neither, so a preset's architecture implies its dataset and input.
PRESET_INPUTS = {
    "voc_l": (label_set.VOC, Preprocessing((512, 512), "pad", mean=_HALF, std=_HALF)),
    "cityscapes_m": (label_set.CITYSCAPES, Preprocessing((512, 1024))),
    "cityscapes_s": (label_set.CITYSCAPES, Preprocessing((768, 1536))),
    "camvid_s": (label_set.CAMVID_RELEASE, Preprocessing((576, 768))),
    "camvid_l": (label_set.CAMVID_RELEASE, Preprocessing((768, 1024))),
}


def parse_arch(text: str, context_steps: int = 0) -> tuple[Family, ModelSpec]:
    """The family and the spec that `text` describes. Raises ValueError with the cause.

    `context_steps`, as the tensors show it, stands in for an omitted `levels`.
    """
    module, backbone, options = _parse_call(text)
    if module not in typing.get_args(Family):
        raise ValueError(f"the family '{module}' is none of {', '.join(typing.get_args(Family))}")
    family = typing.cast(Family, module)
    for key in _WITHOUT_EFFECT:
        options.pop(key, None)
    for key, off in _OFF.items():
        value = options.pop(key, off[0])
        if any(entry not in off for entry in _spread(value, 1)):  # Some come as one per block.
            raise ValueError(f"{key}={value!r} is not supported")
    if context_steps:
        options.setdefault("levels", context_steps + 1)
    try:
        spec = _take_spec(family, backbone, options)
    except KeyError as error:
        raise ValueError(f"the argument {error} is missing") from error
    except (TypeError, IndexError) as error:
        raise ValueError(f"an argument has the wrong form ({error})") from error
    if options:
        raise ValueError(f"the argument '{next(iter(options))}' is not supported")
    return family, spec


def write_arch(spec: ModelSpec) -> tuple[Family, str]:
    """The reverse of `parse_arch`. Raises ValueError if the release would build another model."""
    if spec.backbone not in _BACKBONES:
        raise ValueError(f"it has no backbone {spec.backbone}")
    blocks, groups = len(spec.block_kernels), spec.mapper_groups
    family: Family = "hyperseg_v1_0_unify" if len(groups) < blocks else "hyperseg_v1_0"
    if (
        family == "hyperseg_v1_0"
        and spec.signal_widths
        and spec.signal_widths == _widths_of_v0_2(spec)
    ):
        family = "hyperseg_v0_2"
    options: dict[str, Any] = {
        "pretrained": False,
        "levels": spec.context_steps + 1,
        "out_feat_scale": list(spec.skip_ratios),
        "kernel_sizes": list(spec.block_kernels),
        "expand_ratio": spec.expand_ratio,
        "with_out_fc": False,
        "decoder_dropout": None,
        "weight_groups": [*groups, *groups[-1:] * (blocks - len(groups))],
        "num_classes": spec.num_classes,
    }
    if spec.context == "wide":
        family = "hyperseg_v0_1"
        if len(set(groups)) == 1:
            options["weight_groups"] = groups[0]
        if set(spec.skip_ratios) == {0.25}:
            del options["out_feat_scale"]
    else:
        options["level_channels"] = [*spec.block_widths, spec.block_widths[-1]]
        options["coords_res"] = _cached_sizes(spec)
    if family == "hyperseg_v1_0_unify":
        options["unify_level"] = len(groups)
    arguments = ",".join(f"{key}={value!r}" for key, value in options.items()).replace(" ", "")
    text = f"hyperseg.models.{family}.hyperseg_efficientnet({spec.backbone!r},{arguments})"
    _check_equivalent(spec, parse_arch(text)[1])
    return family, text


def cached_coordinates(spec: ModelSpec) -> dict[str, np.ndarray]:
    """The `decoder.coord*` tensors that go with the text of `write_arch`."""
    tensors = {}
    for size in _cached_sizes(spec) if spec.context != "wide" else ():
        for level in range(len(spec.block_kernels)):
            height, width = (side >> level for side in size)
            axes = np.meshgrid(np.linspace(-1, 1, width), np.linspace(-1, 1, height))
            tensors[f"decoder.coord{height}_{width}"] = np.stack(axes)[None].astype(np.float32)
    return tensors


def preset_name(spec: ModelSpec) -> str | None:
    """Which of the paper's models `spec` is, however the signal is sliced."""
    plain = dataclasses.replace(spec, wiring="paper", signal_widths=())
    return next((name for name, preset in PRESETS.items() if preset == plain), None)


def _cached_sizes(spec: ModelSpec) -> list[tuple[int, int]]:
    return _CACHED_SIZES.get(preset_name(spec) or "", [(512, 512)])


def _check_equivalent(ours: ModelSpec, theirs: ModelSpec) -> None:
    for field in dataclasses.fields(ours):
        own, other = getattr(ours, field.name), getattr(theirs, field.name)
        if own != other and field.name not in ("wiring", "signal_widths"):
            raise ValueError(f"model.{field.name} is {own!r}, where it would use {other!r}")
    if [mapper.width for mapper in ours.mappers] != [mapper.width for mapper in theirs.mappers]:
        raise ValueError("it would size the mappers' slices of the signal otherwise")
    if ours.mappers != theirs.mappers:
        raise ValueError(
            "it starts every slice of the signal at channel 0, as model.wiring=release"
        )


def _parse_call(text: str) -> tuple[str, str, dict[str, Any]]:
    if len(text) > _MAX_LENGTH:
        raise ValueError(f"it is longer than {_MAX_LENGTH} characters")
    try:
        match ast.parse(text.strip(), mode="eval").body:
            case ast.Call(
                ast.Attribute(ast.Attribute(attr=module) | ast.Name(id=module), function),
                [ast.Constant(str(backbone))],
                keywords,
            ) if function == "hyperseg_efficientnet":
                return module, backbone, {str(k.arg): ast.literal_eval(k.value) for k in keywords}
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        pass
    raise ValueError("it is not a call of hyperseg_efficientnet with plain values")


def _take_spec(family: Family, backbone: str, options: dict[str, Any]) -> ModelSpec:
    """Builds the spec, removing each argument that it uses from `options`."""
    kernels = tuple(options.pop("kernel_sizes"))
    mappers = options.pop("unify_level") if family == "hyperseg_v1_0_unify" else len(kernels)
    early = family == "hyperseg_v0_1"
    spec = ModelSpec(
        num_classes=options.pop("num_classes"),
        backbone=backbone,
        skip_ratios=_spread(options.pop("out_feat_scale", 0.25), 5),
        block_kernels=kernels,
        block_widths=(1,) * (len(kernels) - 1) if early else options.pop("level_channels")[:-1],
        expand_ratio=options.pop("expand_ratio"),
        halo="hidden" if early else "input",
        context="wide" if early else "split",
        context_steps=options.pop("levels") - 1,
        mapper_groups=_spread(options.pop("weight_groups"), len(kernels))[:mappers],
        wiring="release" if family in ("hyperseg_v0_2", "hyperseg_v1_0") else "paper",
    )
    if early:  # Each block outputs its skip's width.
        return dataclasses.replace(spec, block_widths=spec.skip_widths[::-1][: len(kernels) - 1])
    if family == "hyperseg_v0_2":
        return dataclasses.replace(spec, signal_widths=_widths_of_v0_2(spec))
    return spec


def _spread(value: Any, count: int) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, list | tuple) else (value,) * count


def _widths_of_v0_2(spec: ModelSpec) -> tuple[int, ...]:
    """Algorithm 1, but the smallest mappers, which are served last, keep their one unit."""
    mappers = dataclasses.replace(spec, signal_widths=()).mappers
    sizes, unit = [mapper.blocks[-1][1].stop for mapper in mappers], math.lcm(*spec.mapper_groups)
    return tuple(
        unit if size == min(sizes) else mapper.width
        for size, mapper in zip(sizes, mappers, strict=True)
    )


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
    usable = min(widths) > 0 and sum(widths) <= spec.outline.head_width
    if not usable or widths == [mapper.width for mapper in spec.mappers]:
        return spec  # Unusable widths are then reported as misshapen tensors.
    return dataclasses.replace(spec, signal_widths=tuple(widths))


def _card(spec: ModelSpec) -> ModelCard:
    if name := preset_name(spec):
        return ModelCard(spec, *PRESET_INPUTS[name])
    unknown = Preprocessing((512, 512), "native")
    return ModelCard(spec, LabelSet.numbered(spec.num_classes), unknown)
