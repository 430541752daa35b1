"""The kernels that have gradients. Each stands in for the plain definition that selects it."""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from hyperseg_jax.ops.native.calls import call, filtered_size, floats

Pair = tuple[Array, Array]


def pointwise_conv(build: str, x: Array, kernel: Array) -> Array:
    """See `ops.conv.pointwise_conv`."""
    matrices = kernel.reshape(-1, *kernel.shape[-2:])
    y = _product(build, x.reshape(len(matrices), -1, x.shape[-1]), matrices)
    return y.reshape(*x.shape[:-1], -1)


def _matmul(build: str, a: Array, b: Array, flip_a: bool = False, flip_b: bool = False) -> Array:
    out = floats(len(a), a.shape[2 if flip_a else 1], b.shape[1 if flip_b else 2])
    return call(build, "matmul", out, (a, b), transpose_a=flip_a, transpose_b=flip_b)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _product(build: str, x: Array, matrices: Array) -> Array:
    return _matmul(build, x, matrices)


def _product_backward(build: str, saved: Pair, dy: Array) -> Pair:
    x, matrices = saved
    batch, pixels, inputs = x.shape
    # A small gradient summed over many pixels has too few tiles to share out. Share the pixels.
    parts = math.gcd(pixels, 16) if pixels >= 8 * max(matrices.shape[1:]) and batch < 8 else 1
    pieces = (a.reshape(batch * parts, pixels // parts, -1) for a in (x, dy))
    partial = _matmul(build, next(pieces), next(pieces), flip_a=True)
    return _matmul(build, dy, matrices, flip_b=True), partial.reshape(batch, parts, inputs, -1).sum(1)


_product.defvjp(lambda build, x, w: (_matmul(build, x, w), (x, w)), _product_backward)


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
    out = floats(len(x), *filtered_size(x, k.shape[1], stride, padding), x.shape[-1])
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
    moments = call(build, "batch_moments", floats(2, len(scale)), [jax.lax.stop_gradient(table)])
    mean, variance = moments
    if axis_name and jax.lax.axis_size(axis_name) > 1:
        means, variances = jax.lax.all_gather(moments, axis_name, axis=1)
        mean, variance = means.mean(0), variances.mean(0) + means.var(0)
    inverse_std = jax.lax.rsqrt(variance + eps)
    y = _normalise(build, activation, axis_name, table, scale, bias, mean, inverse_std)
    return y.reshape(x.shape), mean, variance


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1, 2))
def _normalise(build: str, activation: str, axis_name: str | None, *arrays: Array) -> Array:
    return _normalise_forward(build, activation, axis_name, *arrays)[0]


def _normalise_forward(
    build: str, activation: str, axis_name: str | None, *arrays: Array
) -> tuple[Array, tuple[Array, ...]]:
    x, scale, bias, mean, inverse_std = arrays
    affine = jnp.stack([mean, scale * inverse_std, bias])
    y = call(build, "batch_norm", floats(*x.shape), (x, affine), activation=activation)
    return y, (x, affine, inverse_std)


def _normalise_backward(
    build: str, activation: str, axis_name: str | None, saved: tuple[Array, ...], dy: Array
) -> tuple[Array | None, ...]:
    """The gradient for `x` includes what flows through the statistics, which get none."""
    x, affine, inverse_std = saved
    args = x, dy, affine
    sums = call(build, "batch_norm_sums", floats(2, x.shape[1]), args, activation=activation)
    means = (jax.lax.pmean(sums, axis_name) if axis_name else sums) / len(x)
    offsets = jnp.stack([means[0], means[1] * inverse_std**2])
    dx = call(
        build,
        "batch_norm_gradient",
        floats(*x.shape),
        (*args, offsets),
        aliases={1: 0},
        activation=activation,
    )
    return dx, sums[1] * inverse_std, sums[0], None, None


_normalise.defvjp(_normalise_forward, _normalise_backward)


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
