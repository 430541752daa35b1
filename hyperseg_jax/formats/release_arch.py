"""Parses a release checkpoint's `arch`, a Python call written as text. It is never evaluated."""

import ast
import dataclasses
import typing
from typing import Any

from hyperseg_jax.formats.torch_names import Family
from hyperseg_jax.models.spec import ModelSpec

_MAX_LENGTH = 10_000
_WITHOUT_EFFECT = ("pretrained", "coords_res", "inference_hflip")
# Options of the release that we do not have, with the values at which they are off.
_OFF = {"with_out_fc": (False,), "decoder_dropout": (None, 0), "decoder_groups": (1,)}


def parse_arch(text: str) -> tuple[Family, ModelSpec]:
    """The family and the spec that `text` describes. Raises ValueError with the cause."""
    module, backbone, options = _parse_call(text)
    if module not in typing.get_args(Family):
        raise ValueError(f"the family '{module}' is none of {', '.join(typing.get_args(Family))}")
    family = typing.cast(Family, module)
    for key in _WITHOUT_EFFECT:
        options.pop(key, None)
    for key, off in _OFF.items():
        if (value := options.pop(key, off[0])) not in off:
            raise ValueError(f"{key}={value!r} is not supported")
    try:
        spec = _take_spec(family, backbone, options)
    except KeyError as error:
        raise ValueError(f"the argument {error} is missing") from error
    except (TypeError, IndexError) as error:
        raise ValueError(f"an argument has the wrong form ({error})") from error
    if options:
        raise ValueError(f"the argument '{next(iter(options))}' is not supported")
    return family, spec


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

    def spread(value: Any, count: int) -> tuple[Any, ...]:
        return tuple(value) if isinstance(value, list | tuple) else (value,) * count

    kernels = tuple(options.pop("kernel_sizes"))
    mappers = options.pop("unify_level") if family == "hyperseg_v1_0_unify" else len(kernels)
    early = family == "hyperseg_v0_1"
    spec = ModelSpec(
        num_classes=options.pop("num_classes"),
        backbone=backbone,
        skip_ratios=spread(options.pop("out_feat_scale", 0.25), 5),
        block_kernels=kernels,
        block_widths=(1,) * (len(kernels) - 1) if early else options.pop("level_channels")[:-1],
        expand_ratio=options.pop("expand_ratio"),
        halo="hidden" if early else "input",
        context="wide" if early else "split",
        context_steps=options.pop("levels") - 1,
        mapper_groups=spread(options.pop("weight_groups"), len(kernels))[:mappers],
        wiring="release" if family == "hyperseg_v1_0" else "paper",
    )
    if early:  # Each block outputs its skip's width.
        return dataclasses.replace(spec, block_widths=spec.skip_widths[::-1][: len(kernels) - 1])
    return spec
