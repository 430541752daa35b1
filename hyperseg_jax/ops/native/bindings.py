"""The C++ kernels as JAX functions. Each stands in for the plain definition that dispatches it.

The fused ones, which come first, are for inference. The others have gradients.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from hyperseg_jax.ops.native.library import ABSENT, call, filtered_size, floats

KERNELS = ("conv", "mbconv", "meta_block", "resize_argmax", "upsample")  # All that a network calls.
Linear = Callable[[Array], Array]
Pair = tuple[Array, Array]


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


def grey_levels(build: str, pixels: Array, *, stride: int, size: tuple[int, int]) -> Array:
    """See `ops.smoothing.grey_levels`."""
    return call(build, "grey_levels", floats(*size), [pixels], stride=stride)


def smooth_logits(build: str, logits: Array, grey: Array, *last: Array) -> Pair:
    """See `ops.smoothing.smooth_logits`."""
    results = floats(*logits.shape), floats(*grey.shape)
    return tuple(call(build, "smooth_logits", results, (logits, grey, *last)))


def linear(forward: Linear, backward: Linear, x: Array) -> Array:
    """`forward(x)`, for a linear function whose transpose is `backward`."""
    function = jax.custom_vjp(lambda x: forward(x))
    function.defvjp(lambda x: (forward(x), None), lambda _, dy: (backward(dy),))
    return function(x)


def _kernel(build: str, name: str, shape: tuple[int, ...], **attributes: Any) -> Linear:
    return lambda x: call(build, name, floats(*shape), [x], **attributes)


def upsample_bilinear(build: str, x: Array) -> Array:
    """See `ops.resize.upsample_bilinear`."""
    n, height, width, c = x.shape
    forward = _kernel(build, "upsample", (n, 2 * height, 2 * width, c))
    return linear(forward, _kernel(build, "upsample_gradient", x.shape), x)


def split_patches(build: str, x: Array, *, grid: tuple[int, ...], halo: int) -> Array:
    """See `ops.patchwise.split_patches`."""
    n, height, width, c = x.shape
    shape = n, *grid, height // grid[0] + 2 * halo, width // grid[1] + 2 * halo, c
    forward = _kernel(build, "split_patches", shape, halo=halo)
    return linear(forward, _kernel(build, "join_patches", x.shape, halo=halo), x)


def join_patches(build: str, patches: Array) -> Array:
    """See `ops.patchwise.join_patches`."""
    n, rows, cols, height, width, c = patches.shape
    forward = _kernel(build, "join_patches", (n, rows * height, cols * width, c), halo=0)
    return linear(forward, _kernel(build, "split_patches", patches.shape, halo=0), patches)


def transpose(build: str, x: Array) -> Array:
    """Swaps the last two axes."""
    *batch, rows, cols = x.shape
    flat = x.reshape(-1, rows, cols)
    forward = _kernel(build, "transpose_matrices", (len(flat), cols, rows))
    y = linear(forward, _kernel(build, "transpose_matrices", flat.shape), flat)
    return y.reshape(*batch, cols, rows)


def unfold(build: str, x: Array, size: int, stride: int, padding: tuple[int, int]) -> Array:
    """Each window of a convolution as one vector, in the order of an HWIO kernel's rows."""
    channels = x.shape[-1]
    depth, like = size * size * channels, floats(*x.shape)

    def plain(x: Array) -> Array:
        picks = jax.numpy.eye(depth, dtype=x.dtype).reshape(size, size, channels, depth)
        layout = "NHWC", "HWIO", "NHWC"
        return jax.lax.conv_general_dilated(
            x, picks, (stride,) * 2, (padding,) * 2, None, None, layout
        )

    shape = len(x), *filtered_size(x.shape[1:3], size, stride, padding), depth
    forward = _kernel(build, "unfold", shape, size=size, stride=stride, before=padding[0])
    # It serves the stem, whose input needs no gradient in training.
    return linear(forward, lambda dy: jax.linear_transpose(plain, like)(dy)[0], x)


def pointwise_conv(build: str, x: Array, kernel: Array) -> Array:
    """See `ops.conv.pointwise_conv` and `ops.conv.grouped_pointwise_conv`."""
    matrices = kernel.reshape(-1, *kernel.shape[-2:])
    y = _product(build, x.reshape(len(matrices), -1, x.shape[-1]), matrices)
    return y.reshape(*x.shape[:-1], -1)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _product(build: str, x: Array, matrices: Array) -> Array:
    out, groups = floats(*x.shape[:2], matrices.shape[2]), x.shape[2] // matrices.shape[1]
    return call(
        build, "matmul", out, (x, matrices), groups=groups, transpose_a=False, transpose_b=False
    )


def _product_backward(build: str, saved: Pair, dy: Array) -> Pair:
    x, matrices = saved
    (batch, pixels, _), size = x.shape, matrices.shape[1:]
    matmul = functools.partial(call, build, "matmul", groups=x.shape[2] // size[0])
    dx = matmul(floats(*x.shape), (dy, matrices), transpose_a=False, transpose_b=True)
    # A small gradient summed over many pixels has too few tiles to share out. Share the pixels.
    parts = math.gcd(pixels, 8) if pixels >= 8 * max(size) and batch < 8 else 1
    pieces = [a.reshape(batch * parts, pixels // parts, -1) for a in (x, dy)]
    partial = matmul(floats(batch * parts, *size), pieces, transpose_a=True, transpose_b=False)
    return dx, partial.reshape(batch, parts, *size).sum(1)


_product.defvjp(lambda build, x, w: (_product(build, x, w), (x, w)), _product_backward)


def depthwise_conv(
    build: str, x: Array, kernel: Array, stride: int, padding: tuple[int, int]
) -> Array:
    """See `ops.conv.depthwise_conv`. `kernel` may have all the leading axes of `x` too."""
    size, channels = kernel.shape[-3], x.shape[-1]
    images, kernels = x.reshape(-1, *x.shape[-3:]), kernel.reshape(-1, size, size, channels)
    y = _depthwise(build, stride, padding, images, kernels)
    return y.reshape(*x.shape[:-3], *y.shape[1:])


def has_depthwise(size: int, stride: int, padding: tuple[int, int]) -> bool:
    """Whether `depthwise_conv` covers this filter."""
    return size in (3, 5) and stride in (1, 2) and 0 <= padding[0] < size


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1, 2))
def _depthwise(build: str, stride: int, padding: tuple[int, int], x: Array, k: Array) -> Array:
    out = floats(len(x), *filtered_size(x.shape[1:3], k.shape[1], stride, padding), x.shape[-1])
    return call(build, "depthwise", out, (x, k), stride=stride, before=padding[0], spread=1)


def _depthwise_backward(
    build: str, stride: int, padding: tuple[int, int], saved: Pair, dy: Array
) -> Pair:
    x, k = saved
    turned, before = k[:, ::-1, ::-1], k.shape[1] - 1 - padding[0]
    dx = call(
        build, "depthwise", floats(*x.shape), (dy, turned), stride=1, before=before, spread=stride
    )
    out = floats(len(x), *k.shape[1:])
    dk = call(build, "depthwise_kernel_gradient", out, (x, dy), stride=stride, before=padding[0])
    return dx, dk if len(k) == len(x) else dk.sum(0, keepdims=True)


_depthwise.defvjp(lambda *args: (_depthwise(*args), args[3:]), _depthwise_backward)


def batch_norm(
    build: str,
    x: Array,
    scale: Array,
    bias: Array,
    *,
    eps: float,
    activation: str,
    axis_name: str | None,
) -> tuple[Array, Array, Array]:
    """See `ops.batch_norm.batch_norm`."""
    table = x.reshape(-1, x.shape[-1])
    vectors = (floats(len(scale)),) * 2
    mean, variance = call(build, "batch_moments", vectors, [jax.lax.stop_gradient(table)])
    if axis_name:
        means, variances = jax.lax.all_gather(jnp.stack([mean, variance]), axis_name, axis=1)
        mean, variance = means.mean(0), variances.mean(0) + means.var(0)
    kernel = functools.partial(call, build, eps=np.float32(eps), activation=activation)
    y = _normalise(kernel, axis_name, (table, mean, variance, scale, bias))
    return y.reshape(x.shape), mean, variance


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _normalise(kernel: Callable[..., Any], axis_name: str | None, args: tuple[Array, ...]) -> Array:
    return kernel("batch_norm", floats(*args[0].shape), args)


def _normalise_backward(
    kernel: Callable[..., Any], axis_name: str | None, args: tuple[Array, ...], dy: Array
) -> Any:
    """The gradient for `x` includes what flows through the statistics, which get none."""
    sums = kernel("batch_norm_sums", (floats(dy.shape[1]),) * 2, (*args, dy))
    pooled = jax.lax.pmean(jnp.stack(sums), axis_name) if axis_name else sums
    dx = kernel("batch_norm_gradient", floats(*dy.shape), (*args, dy, *pooled))
    return ((dx, None, None, *sums),)


_normalise.defvjp(lambda *args: (_normalise(*args), args[2]), _normalise_backward)


def cross_entropy(build: str, logits: Array, labels: Array) -> Array:
    """See `ops.cross_entropy.pixel_cross_entropy`."""
    flat = logits.reshape(-1, logits.shape[-1])
    return _cross_entropy(build, flat, labels.reshape(-1)).reshape(labels.shape)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _cross_entropy(build: str, logits: Array, labels: Array) -> Array:
    return _cross_entropy_forward(build, logits, labels)[0]


def _cross_entropy_forward(
    build: str, logits: Array, labels: Array
) -> tuple[Array, tuple[Array, ...]]:
    losses, log_totals = call(build, "cross_entropy", (floats(len(logits)),) * 2, (logits, labels))
    return losses, (logits, labels, log_totals)


def _cross_entropy_backward(build: str, saved: tuple[Array, ...], dy: Array) -> tuple[Array, None]:
    return call(build, "cross_entropy_gradient", floats(*saved[0].shape), (*saved, dy)), None


_cross_entropy.defvjp(_cross_entropy_forward, _cross_entropy_backward)


def overlap(build: str, logits: Array, labels: Array) -> Array:
    """See `ops.overlap.soft_overlap`."""
    return _overlap(build, logits.reshape(-1, logits.shape[-1]), labels.reshape(-1))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _overlap(build: str, logits: Array, labels: Array) -> Array:
    parts = math.ceil(len(logits) / 4096)  # Fixed parts keep the sum the same on any thread count.
    return call(build, "overlap", floats(parts, 3, logits.shape[1]), (logits, labels)).sum(0)


def _overlap_backward(build: str, saved: Pair, dy: Array) -> tuple[Array, None]:
    return call(build, "overlap_gradient", floats(*saved[0].shape), (*saved, dy)), None


_overlap.defvjp(lambda *args: (_overlap(*args), args[1:]), _overlap_backward)
