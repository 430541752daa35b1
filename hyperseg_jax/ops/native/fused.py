"""The kernels for inference. Each stands in for the plain definition that selects it."""

from collections.abc import Mapping
from typing import Any

import jax
from jaxtyping import Array, ArrayLike

from hyperseg_jax.ops.native.calls import ABSENT, call, filtered_size, floats

KERNELS = ("conv", "mbconv", "meta_block", "resize_argmax", "upsample")  # All that inference calls.


def conv(
    build: str,
    x: Array,
    kernel: Array,
    bias: Array,
    *,
    stride: int,
    padding: tuple[int, int],
    activation: str,
) -> Array:
    """See `ops.conv.folded_conv`."""
    out = floats(
        len(x), *filtered_size(x.shape[1:3], len(kernel), stride, padding), kernel.shape[-1]
    )
    args = x, kernel, bias
    return call(build, "conv", out, args, stride=stride, before=padding[0], activation=activation)


def mbconv(
    build: str,
    x: Array,
    kernels: Mapping[str, Array],
    biases: Mapping[str, Array],
    *,
    stride: int,
    padding: tuple[int, int],
    activation: str,
    residual: bool,
    stem_padding: tuple[int, int] | None,
) -> Array:
    """See `ops.mbconv.folded_mbconv`."""
    args: list[ArrayLike] = [x]
    for name in ("expand", "depthwise", "squeeze", "excite", "project"):
        if name not in kernels:
            args += [ABSENT] * 2
        elif name == "depthwise":
            args += [kernels[name].squeeze(2), biases[name]]
        else:
            args += [kernels[name].reshape(-1, len(biases[name])), biases[name]]
    expanded = [side // 2 if stem_padding else side for side in x.shape[1:3]]
    size = filtered_size(expanded, len(kernels["depthwise"]), stride, padding)
    out = floats(len(x), *size, len(biases["project"]))
    options: dict[str, Any] = {"stride": stride, "before": padding[0], "residual": residual}
    options["stem_before"] = stem_padding[0] if stem_padding else -1
    return call(build, "mbconv", out, args, activation=activation, **options)


def meta_block(
    build: str,
    skip: Array,
    coarser: Array | None,
    signal: Array,
    mapper: Array,
    biases: Mapping[str, Array],
    *,
    start: int,
    halo: str,
    coordinates: bool,
) -> Array:
    """See `ops.meta_block.folded_meta_block`."""
    out = floats(*skip.shape[:3], len(biases.get("pw2", biases["pw1"])))
    args = [skip, ABSENT if coarser is None else coarser, signal, mapper.squeeze((0, 1))]
    args += [biases.get(name, ABSENT) for name in ("pw1", "dw", "pw2")]
    options: dict[str, Any] = {"start": start, "coordinates": coordinates}
    hidden_halo = halo == "hidden" and "dw" in biases
    return call(build, "meta_block", out, args, hidden_halo=hidden_halo, **options)


def resize_argmax(build: str, logits: Array, rows: Any, cols: Any, *, dtype: type) -> Array:
    """See `ops.resize.resize_argmax`."""
    out = jax.ShapeDtypeStruct((len(logits), len(rows.first), len(cols.first)), dtype)
    return call(build, "resize_argmax", out, (logits, *rows, *cols))
