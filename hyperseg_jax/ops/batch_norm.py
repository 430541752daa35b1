"""Batch norm in training, with its activation.

On a GPU it moves more bytes than all convolutions together. There it reads its input twice in each
direction, and keeps nothing else that is large for the backward pass.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hyperseg_jax.ops.activations import Activation, activate, per_channel
from hyperseg_jax.ops.dispatch import dispatch
from hyperseg_jax.ops.native import bindings

_MOST_TERMS = 4096  # In one reduction. XLA would split a much longer one into two kernels.


def batch_norm(
    x: Float[Array, "... c"],
    scale: Float[Array, " c"],
    bias: Float[Array, " c"],
    *,
    eps: float,
    activation: Activation,
    axis_name: str | None = None,
) -> tuple[Array, Array, Array]:
    """Normalises by the batch's own statistics, pooled over the devices of `axis_name`.

    The input may have 16 bits. The statistics and the arithmetic have the type of `scale`.

    Returns:
        The activated output, and the mean and the biased variance, which carry no gradient.
    """

    def average(x: Array) -> Array:
        local = x.reshape(-1, x.shape[-1]).mean(0)
        return jax.lax.pmean(local, axis_name) if axis_name else local

    def plain(x: Array, scale: Array, bias: Array) -> tuple[Array, Array, Array]:
        mean = average(x.astype(scale.dtype))
        centred = _centred(x, mean)
        variance = average(centred * centred)
        y = activate(_affine(centred, scale * jax.lax.rsqrt(variance + eps), bias), activation)
        return y.astype(x.dtype), jax.lax.stop_gradient(mean), jax.lax.stop_gradient(variance)

    native = functools.partial(
        bindings.batch_norm, eps=eps, activation=activation, axis_name=axis_name
    )
    on_gpu = functools.partial(_on_gpu, eps, activation, axis_name)
    return dispatch(x, scale, bias, default=plain, native=native, gpu=on_gpu)


def _centred(x: Array, mean: Array) -> Array:
    return x.astype(mean.dtype) - per_channel(mean, x)


def _affine(centred: Array, gain: Array, bias: Array) -> Array:
    return centred * per_channel(gain, centred) + per_channel(bias, centred)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1, 2))
def _on_gpu(eps: float, activation: Activation, axis_name: str | None, *arrays: Array) -> Any:
    return _forward(eps, activation, axis_name, *arrays)[0]


def _forward(
    eps: float, activation: Activation, axis_name: str | None, x: Array, scale: Array, bias: Array
) -> Any:
    mean, squares = _welford(x.astype(scale.dtype))
    count = x.size // len(mean)
    if axis_name:
        means, squares = jax.lax.all_gather((mean, squares), axis_name)
        mean, variance = means.mean(0), squares.mean(0) / count + means.var(0)
    else:
        variance = squares / count
    inverse = jax.lax.rsqrt(variance + eps)
    gain = scale * inverse
    y = activate(_affine(_centred(x, mean), gain, bias), activation).astype(x.dtype)
    return (y, *jax.lax.stop_gradient((mean, variance))), (x, mean, inverse, gain, bias)


def _backward(
    eps: float, activation: Activation, axis_name: str | None, saved: Any, cotangents: Any
) -> tuple[Array, Array, Array]:
    (x, mean, inverse, gain, bias), dy = saved, cotangents[0]

    def recompute(mean: Array) -> tuple[Array, Array]:
        centred = _centred(x, mean)
        _, backward = jax.vjp(lambda z: activate(z, activation), _affine(centred, gain, bias))
        return centred, backward(dy.astype(mean.dtype))[0]

    # Past a barrier, XLA cannot see that a pass repeats an earlier one, and so does not store it.
    centred, dz = recompute(jax.lax.optimization_barrier(mean))
    # As one complex number, the two sums take one reduction and one all-reduce.
    own = jax.lax.complex(dz, dz * centred).sum(range(x.ndim - 1))
    sums, count = jax.lax.psum(own, axis_name) if axis_name else own, x.size // len(mean)
    count *= jax.lax.axis_size(axis_name) if axis_name else 1
    shift, slope = sums.real / count, sums.imag * inverse**2 / count
    mean, shift, slope = jax.lax.optimization_barrier((mean, shift, slope))
    centred, dz = recompute(mean)
    dx = per_channel(gain, x) * (dz - _affine(centred, slope, shift))
    return dx.astype(x.dtype), own.imag * inverse, own.real


_on_gpu.defvjp(_forward, _backward)


def _welford(x: Float[Array, "... c"]) -> tuple[Array, Array]:
    """Each channel's mean, and its sum of squared deviations, in one pass by Welford's method.

    The sum of squares less the squared sum would cancel when the mean is large. A kernel that
    reduces NHWC pixels has shared memory for 11 bytes of totals a channel, and with more, XLA
    first stores every term. So the count has 16 bits, and the pixels are merged in stages.
    """
    mean, squares, pixels = x, jnp.zeros_like(x), 1
    while sides := mean.shape[:-1]:
        last = len(sides) - 1
        first = next((i for i in range(last) if math.prod(sides[i:]) <= _MOST_TERMS), last)
        groups = math.prod(sides[first:])
        operands = jnp.ones(mean.shape, np.uint16 if groups < 2**16 else np.uint32), mean, squares
        zeros = tuple(np.zeros((), each.dtype) for each in operands)
        merge = functools.partial(_merge, pixels)
        _, mean, squares = jax.lax.reduce(operands, zeros, merge, range(first, len(sides)))
        pixels *= groups
    return mean, squares


def _merge(pixels: int, a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
    """Joins two results of `_welford`, each after its count of groups of `pixels`."""
    gap = b[1] - a[1]
    first, second = a[0].astype(gap.dtype), b[0].astype(gap.dtype)
    move = gap * (second / jnp.maximum(first + second, 1))
    return a[0] + b[0], a[1] + move, a[2] + b[2] + (first * pixels * move) * gap
