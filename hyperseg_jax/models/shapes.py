"""The name and shape of every variable of a spec.

Flax could tell, but tracing the model takes longer than loading and running it. A test holds this
list against Flax's.
"""

import functools
from collections.abc import Iterator, Mapping

from hyperseg_jax.models.efficientnet_spec import EfficientNetSpec
from hyperseg_jax.models.resnet_spec import PYRAMID_BINS, ResNetSpec
from hyperseg_jax.models.spec import ModelSpec

Shapes = Mapping[str, tuple[int, ...]]
_Entries = Iterator[tuple[str, tuple[int, ...]]]


@functools.lru_cache(maxsize=32)
def variable_shapes(spec: ModelSpec) -> Shapes:
    """Keyed by flattened names, such as "params/backbone/stem/kernel"."""
    encoder, dynamic = spec.encoder, spec.decoder == "dynamic"
    if isinstance(encoder, ResNetSpec):
        shapes = dict(_resnet(encoder, dynamic))
    else:
        shapes = dict(_efficientnet(encoder, dynamic))
    for i, ratio in enumerate(spec.skip_ratios):
        if ratio != 1:
            shapes.update(_conv(f"skip_{i + 1}", encoder.feature_widths[i], spec.skip_widths[i]))
    if dynamic and spec.context != "none":
        shapes.update(_context(spec))
    for mapper in spec.mappers:
        shapes[f"params/decoder/{mapper.name}"] = 1, 1, mapper.fan_in, mapper.outputs
        for level, block in mapper.blocks:
            for name, layer in block.layers.items():
                shapes.update(_norm(f"decoder/m_{level}/{name}", layer.outputs))
    return shapes


def _norm(path: str, width: int) -> _Entries:
    for name in ("params/{}/scale", "params/{}/bias", "batch_stats/{}/mean", "batch_stats/{}/var"):
        yield name.format(path), (width,)


def _conv(path: str, inputs: int, outputs: int, size: int = 1, *, norm: bool = True) -> _Entries:
    yield f"params/{path}/kernel", (size, size, inputs, outputs)
    yield from _norm(path, outputs) if norm else [(f"params/{path}/bias", (outputs,))]


def _efficientnet(spec: EfficientNetSpec, with_head: bool) -> _Entries:
    yield from _conv("backbone/stem", 3, spec.stem_width, 3)
    for i, block in enumerate(spec.blocks):
        path = f"backbone/block_{i}"
        if block.hidden != block.inputs:
            yield from _conv(f"{path}/expand", block.inputs, block.hidden)
        yield from _conv(f"{path}/depthwise", 1, block.hidden, block.kernel)
        if block.squeezed:
            yield from _conv(f"{path}/squeeze", block.hidden, block.squeezed, norm=False)
            yield from _conv(f"{path}/excite", block.squeezed, block.hidden, norm=False)
        yield from _conv(f"{path}/project", block.hidden, block.outputs)
    if with_head:
        yield from _conv("backbone/head", spec.feature_widths[-1], spec.head_width)


def _resnet(spec: ResNetSpec, with_head: bool) -> _Entries:
    width = spec.feature_widths[0]
    yield from _conv("backbone/stem", 3, width, 7)
    for stage, depth in enumerate(spec.depths, 1):
        for i in range(depth):
            path = f"backbone/block_{stage}_{i}"
            if width != spec.feature_widths[stage]:
                yield from _conv(f"{path}/shortcut", width, spec.feature_widths[stage])
            for k, (outputs, size, _) in enumerate(spec.block_layers(stage, i), 1):
                yield from _conv(f"{path}/conv_{k}", width, outputs, size)
                width = outputs
    if with_head:
        for bins in PYRAMID_BINS if spec.pyramid else ():
            yield from _conv(f"backbone/pyramid_{bins}", width, width // len(PYRAMID_BINS))
        yield from _conv("backbone/head", width * (1 + spec.pyramid), spec.head_width)


def _context(spec: ModelSpec) -> _Entries:
    split, width = spec.context == "split", spec.encoder.head_width
    if split:
        yield from _conv("context/reduce", width, width // 2)
        width //= 2
    for step in range(spec.context_steps):
        yield from _conv(f"context/down_{step + 1}", width, width, 2)
        yield from _conv(f"context/merge_{step + split}", 2 * width, width)
