"""Seeded property tests of every kernel, in every build, against its plain definition."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hyperseg_jax import use_kernels
from hyperseg_jax.ops import conv, patchwise, resize, smoothing
from hyperseg_jax.ops.batch_norm import batch_norm
from hyperseg_jax.ops.conv import depthwise_conv
from hyperseg_jax.ops.mbconv import folded_mbconv
from hyperseg_jax.ops.meta_block import BlockShape, folded_meta_block
from hyperseg_jax.ops.native import bindings, library
from hyperseg_jax.training.losses import pixel_cross_entropy, soft_overlap

ACTIVATIONS = ("silu", "relu6", "relu", "none")
FILTERS = [
    (3, 1, (1, 1)),
    (3, 2, (0, 1)),
    (5, 1, (2, 2)),
    (5, 2, (1, 2)),
    (5, 2, (2, 2)),
    (3, 2, (1, 1)),
]


class Draw:
    def __init__(self, seed):
        self.seed, self.rng = seed, np.random.default_rng(seed)

    def cycle(self, *options):
        return options[self.seed % len(options)]

    def count(self, low, high):
        return int(self.rng.integers(low, high + 1))

    def channels(self):
        return int(self.rng.choice([1, 3, 7, 16, 19, 33, 50, 68, 100]))

    def normal(self, *shape):
        return self.rng.standard_normal(shape, np.float32)

    def kernel(self, *shape):
        return self.normal(*shape) * np.float32(2 / np.sqrt(np.prod(shape[:-1])))

    def image(self, channels):
        """Now and then wide enough for several strips, or tall enough for several bands."""
        height, width = (
            self.count(2, most) for most in self.cycle((9, 21), (40, 9), (3, 9), (5, 30))
        )
        return self.normal(self.count(1, 3), height, width + 270 * (self.seed % 4 == 2), channels)


def with_gradients(function):
    def run(*args):
        y, backward = jax.vjp(function, *args)
        cotangent = jax.tree.map(lambda y: np.cos(np.arange(y.size, dtype="f")).reshape(y.shape), y)
        return y, backward(cotangent)

    return run


def conv_case(draw):
    size, stride, padding = draw.cycle(
        (1, 1, (0, 0)), (3, 2, (0, 1)), (1, 1, (0, 0)), (7, 2, (3, 3))
    )
    inputs = 3 if size > 1 else draw.cycle(801, 0, 5, 0, 19, 0)
    outputs = draw.channels() + 300 * (draw.seed == 0)
    options = {"stride": stride, "padding": padding, "activation": ACTIVATIONS[draw.seed // 2 % 4]}
    args = draw.image(inputs), draw.kernel(size, size, inputs, outputs), draw.normal(outputs)
    return functools.partial(conv.folded_conv, **options), args


def mbconv_case(draw):
    (size, stride, padding), inputs = draw.cycle(*FILTERS), draw.channels()
    hidden, residual = inputs * (1, 6, 3)[draw.seed // 2 % 3], stride == 1 and draw.seed % 4 == 0
    shapes = {
        "depthwise": (size, size, 1, hidden),
        "project": (1, 1, hidden, inputs if residual else draw.channels()),
    }
    if hidden != inputs:
        shapes["expand"] = 1, 1, inputs, hidden
    if gated := draw.seed % 3 != 1:
        squeezed = draw.count(1, 20)
        shapes |= {"squeeze": (1, 1, hidden, squeezed), "excite": (1, 1, squeezed, hidden)}
    kernels = {name: draw.kernel(*shape) for name, shape in shapes.items()}
    biases = {name: draw.normal(shape[-1]) for name, shape in shapes.items()}
    options = {"stride": stride, "padding": padding, "activation": "silu" if gated else "relu6"}
    return functools.partial(folded_mbconv, residual=residual, **options), (
        draw.image(inputs),
        kernels,
        biases,
    )


def large_ungated_mbconv_case(draw):
    """Large enough for each row to be projected as soon as it is filtered."""
    (size, stride, padding), inputs = draw.cycle(*FILTERS), draw.cycle(7, 19)
    shapes = {
        "expand": (1, 1, inputs, 6 * inputs),
        "depthwise": (size, size, 1, 6 * inputs),
        "project": (1, 1, 6 * inputs, inputs),
    }
    kernels = {name: draw.kernel(*shape) for name, shape in shapes.items()}
    biases = {name: draw.normal(shape[-1]) for name, shape in shapes.items()}
    options = {"stride": stride, "padding": padding, "activation": "relu6", "residual": stride == 1}
    x = draw.normal(2, 111 * stride, 149 * stride, inputs)
    return functools.partial(folded_mbconv, **options), (x, kernels, biases)


def stem_and_mbconv_case(draw):
    hidden, outputs, x = draw.channels(), draw.channels(), draw.image(3).repeat(2, 1).repeat(2, 2)
    shapes = {
        "expand": (3, 3, 3, hidden),
        "depthwise": (3, 3, 1, hidden),
        "project": (1, 1, hidden, outputs),
    }
    kernels = {name: draw.kernel(*shape) for name, shape in shapes.items()}
    biases = {name: draw.normal(shape[-1]) for name, shape in shapes.items()}
    options = {"stride": 1, "padding": (1, 1), "activation": "relu6", "residual": False}
    function = functools.partial(folded_mbconv, stem_padding=draw.cycle((0, 1), (1, 1)), **options)
    return function, (x + draw.normal(*x.shape), kernels, biases)


def meta_block_case(draw):
    height, width = [(1, 1), (2, 2), (6, 14), (16, 16), (3, 5), (4, 2), (2, 8), (1, 2)][
        draw.seed % 8
    ]
    n, rows, cols = draw.count(1, 2), draw.count(2, 3), draw.count(2, 4)
    skips, previous = draw.count(1, 20), 0 if (height | width) % 2 else draw.count(1, 20)
    coordinates = draw.seed % 5 != 3
    inputs = 2 * coordinates + skips + previous
    shape = BlockShape(
        inputs,
        hidden=0 if draw.seed in (0, 5) else 2 * inputs,
        outputs=inputs if draw.seed == 2 else draw.channels(),
        halo=draw.cycle("input", "hidden", "hidden"),
        coordinates=coordinates,
        start=draw.cycle(0, 137),
    )
    groups, fan_in = draw.cycle(1, 4, 7), draw.count(1, 9)
    return functools.partial(folded_meta_block, shape=shape), (
        draw.normal(n, rows * height, cols * width, skips),
        draw.normal(n, rows * height // 2, cols * width // 2, previous) if previous else None,
        draw.normal(n, rows, cols, groups * fan_in),
        draw.kernel(1, 1, fan_in, (shape.stop // groups + 3) * groups) / 6,
        {name: draw.normal(layer.outputs) for name, layer in shape.layers.items()},
    )


def pointwise_case(draw):
    inputs, outputs, groups = draw.channels(), draw.channels(), draw.cycle(1, 1, 5)
    if groups > 1:
        args = draw.image(groups * inputs), draw.kernel(inputs, groups * outputs)
        return with_gradients(conv.grouped_pointwise_conv), args
    x = draw.normal(2, 40, 24, inputs) if draw.seed == 0 else draw.image(inputs)
    return with_gradients(conv.pointwise_conv), (
        x,
        draw.kernel(*x.shape[: draw.seed % 3], inputs, outputs),
    )


def stem_case(draw):
    size, stride, padding = draw.cycle(*FILTERS)
    function = functools.partial(conv.conv, stride=stride, padding=padding)
    return with_gradients(function), (draw.image(3), draw.kernel(size, size, 3, draw.channels()))


def depthwise_case(draw):
    (size, stride, padding), channels = draw.cycle(*FILTERS), draw.channels()
    function = functools.partial(depthwise_conv, stride=stride, padding=padding)
    return with_gradients(function), (draw.image(channels), draw.kernel(size, size, 1, channels))


def patchwise_case(draw):
    n, rows, cols, channels = draw.count(1, 2), draw.count(1, 3), draw.count(2, 3), draw.channels()
    x = draw.normal(n, rows * draw.count(2, 6), cols * draw.count(1, 9), channels)
    kernel = draw.cycle((3, 3, 1, channels), (1, 1, channels, draw.channels()))
    return with_gradients(patchwise.patchwise_conv), (x, draw.normal(n, rows, cols, *kernel))


def upsample_case(draw):
    x = draw.normal(2, 1, 1, 3) if draw.seed == 0 else draw.image(draw.channels())
    return with_gradients(resize.upsample_bilinear), (x,)


def transpose_case(draw):
    def transpose(x):
        build = library.active_build()
        return bindings.transpose(build, x) if build else x.mT

    return with_gradients(transpose), (draw.normal(3, draw.channels(), draw.channels()),)


def batch_norm_case(draw):
    channels = draw.channels()
    function = functools.partial(batch_norm, eps=1e-3, activation=draw.cycle(*ACTIVATIONS))
    x = draw.image(channels) + 3 * draw.normal(channels)
    return with_gradients(function), (x, 3 * draw.normal(channels), draw.normal(channels))


def cross_entropy_case(draw):
    logits = draw.cycle(1, 40) * draw.image(draw.channels())
    labels = draw.rng.integers(-1, logits.shape[-1] + 1, logits.shape[:-1])
    return with_gradients(lambda x: pixel_cross_entropy(x, jnp.asarray(labels))), (logits,)


def overlap_case(draw):
    classes = draw.channels()
    logits = draw.cycle(1, 40) * (
        draw.normal(3, 41, 70, 19) if draw.seed == 4 else draw.image(classes)
    )
    labels = draw.rng.integers(-1, logits.shape[-1] + 1, logits.shape[:-1])
    return with_gradients(lambda x: soft_overlap(x, jnp.asarray(labels))), (logits,)


def smoothing_case(draw):
    """Two frames of waves, which move by up to a few logits. In a corner they have changed."""
    height, width, stride, classes = draw.cycle(
        (70, 131, 2, 11), (17, 33, 1, 19), (1, 1, 2, 1), (35, 48, 4, 2)
    )
    y, x = np.mgrid[: (height + 2) * stride, : (width + draw.seed % 3) * stride] / stride
    frames = [
        120 + 60 * np.sin((y + d) / 7) + 50 * np.sin((x - 2 * d) / 9) for d in (0, height / 40)
    ]
    frames[1][: 8 * stride, : 9 * stride] += 9
    pixels = np.uint8(np.array(frames)[..., None] + 3 * draw.normal(2, *y.shape, 3).clip(-3, 3))
    logits = 1.5 * draw.normal(2, 1, len(y) // stride, y.shape[1] // stride, classes)

    def function(logits, last, pixels, weights):
        old, new = (smoothing.grey_levels(each, stride, (height, width)) for each in pixels)
        return smoothing.smooth_logits(logits, new, smoothing.History(last, old, weights))

    return function, (*logits, pixels, draw.rng.random((height, width), np.float32))


CASES = {
    conv_case: 8,
    mbconv_case: 12,
    large_ungated_mbconv_case: 3,
    stem_and_mbconv_case: 4,
    meta_block_case: 12,
    pointwise_case: 6,
    stem_case: 3,
    depthwise_case: 6,
    patchwise_case: 4,
    upsample_case: 4,
    transpose_case: 3,
    batch_norm_case: 8,
    cross_entropy_case: 4,
    overlap_case: 6,
    smoothing_case: 4,
}


def run(build, function, args):
    with use_kernels(build):
        lowered = jax.jit(function).lower(*args)
    assert (f"@hyperseg_{build}_" in lowered.as_text()) == (build != "off")
    return jax.tree.leaves(lowered.compile()(*args))


@pytest.mark.parametrize(
    ("case", "seed"), [(c, s) for c, count in CASES.items() for s in range(count)]
)
def test_equals_the_plain_definition(case, seed, build):
    function, args = case(Draw(seed))
    for got, want in zip(run(build, function, args), plain(case, seed), strict=True):
        np.testing.assert_allclose(got, want, 0, 2e-5 * max(1, np.abs(want).max()))


@functools.cache
def plain(case, seed):
    return run("off", *case(Draw(seed)))


@functools.cache
def nans(case, build):
    function, (x, *rest) = case(Draw(1))
    x[(0, *(side // 2 for side in x.shape[1:]))] = np.nan
    return np.isnan(run(build, function, (x, *rest))[0])


@pytest.mark.parametrize("case", CASES)
def test_passes_nan_on(case, build):
    assert nans(case, "off").any()
    np.testing.assert_array_equal(nans(case, build), nans(case, "off"))


@pytest.mark.parametrize("seed", range(8))
def test_resize_argmax(seed, build):
    check_resize_argmax(seed, build)


@pytest.mark.parametrize("seed", range(8))
def test_plain_resize_argmax(seed):
    check_resize_argmax(seed, "off")


def check_resize_argmax(seed, build):
    draw = Draw(seed)
    logits = draw.image(300 if seed == 3 else draw.channels())
    logits[0, 0, 0, -1], factor = np.nan, draw.cycle(1, 2)
    taps = [
        resize.bilinear_taps(n, factor, n * factor - 1, draw.count(1, 150))
        for n in logits.shape[1:3]
    ]
    full = np.nan_to_num(run("off", resize.resize, (logits, *taps))[0], nan=1e9)
    (labels,) = run(build, resize.resize_argmax, (logits, *taps))
    assert labels.dtype == resize.label_dtype(logits.shape[-1])
    chosen = np.take_along_axis(full, np.asarray(labels, int)[..., None], -1)[..., 0]
    np.testing.assert_allclose(chosen, full.max(-1), 0, 1e-5, err_msg=build)
    (ties,) = run(
        build, functools.partial(resize.upsample_argmax, factor=2), (np.ones_like(logits),)
    )
    assert not np.any(ties)


@pytest.mark.parametrize("case", [conv_case, mbconv_case])
@pytest.mark.parametrize("seed", [0, 2, 4])
def test_bfloat16_is_near_and_not_equal(case, seed):
    if "avx512_bf16" not in library.available_builds():
        pytest.skip("this CPU or compiler has no bfloat16")
    function, args = case(Draw(seed))
    (got,), (want,) = run("avx512_bf16", function, args), run("off", function, args)
    assert 1e-5 < np.abs(got - want).max() / np.abs(want).max() < 2e-2
