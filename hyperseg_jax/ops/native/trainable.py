"""The kernels that have gradients. Each stands in for the plain definition that selects it."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hyperseg_jax.ops.native.calls import call, filtered_size, floats

Pair = tuple[Array, Array]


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
    """See `ops.depthwise.depthwise_conv`. `kernel` may have all the leading axes of `x` too."""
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
