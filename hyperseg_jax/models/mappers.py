"""Shares the signal's channels among the weight mappers."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.ops.meta_block import BlockShape

_SIGNAL_SHARE = 0.25


@dataclasses.dataclass(frozen=True)
class MapperSpec:
    """A grouped 1×1 convolution over `width` signal channels from `start`.

    `blocks` holds the level (5 for m5) and the shape of each block that takes weights from it.
    A `bias` is stored as the kernel's last row. With width 0 it is all there is, and the blocks'
    convolutions are ordinary ones.
    """

    start: int
    width: int
    groups: int
    blocks: tuple[tuple[int, BlockShape], ...]
    bias: bool = False

    @property
    def fan_in(self) -> int:
        """The rows of its kernel."""
        return self.width // self.groups + self.bias

    @property
    def name(self) -> str:
        return f"mapper_{self.blocks[0][0]}"

    @property
    def outputs(self) -> int:
        """The weights that its blocks need, rounded up to a multiple of the groups."""
        return math.ceil(self.blocks[-1][1].stop / self.groups) * self.groups

    def initial_bounds(self) -> np.ndarray:
        """The range, either side of 0, in which each weight of the kernel starts.

        A bias starts as the weights of an ordinary convolution would, and the signal's share small.
        """
        bounds = np.full((self.fan_in, self.outputs), self.fan_in**-0.5, np.float32)
        if self.bias:
            bounds[:-1] *= _SIGNAL_SHARE
            bounds[-1] = 1
            for layer in (layer for _, shape in self.blocks for layer in shape.layers.values()):
                bounds[:, layer.start : layer.stop] /= math.sqrt(layer.inputs * layer.kernel**2)
        return bounds


def divide_channels(channels: int, unit: int, sizes: Sequence[int]) -> tuple[int, ...]:
    """The paper's Algorithm 1: multiples of `unit`, about in proportion to `sizes`, in their order.

    Of equal sizes the earlier is served first, and no share falls below one unit.
    """
    units = channels // unit
    shares, spare = [1] * len(sizes), units - len(sizes)
    order = sorted(range(len(sizes)), key=lambda i: -sizes[i])
    for i in order:
        due = sizes[i] * units // sum(sizes)
        extra = spare if i == order[-1] or due <= 1 else min(due - 1, spare)
        shares[i] += extra
        spare -= extra
    return tuple(share * unit for share in shares)


def plan_mappers(
    blocks: Mapping[int, BlockShape],
    groups: Sequence[int],
    widths: Sequence[int],
    *,
    channels: int,
    overlap: bool,
    bias: bool,
) -> tuple[MapperSpec, ...]:
    """Gives each mapper its blocks and its slice of a signal of `channels`.

    With `overlap`, every slice starts at channel 0. Empty `widths` are found by Algorithm 1.
    """
    served: list[list[tuple[int, BlockShape]]] = [[] for _ in groups]
    for i, (level, shape) in enumerate(blocks.items()):
        peers = served[min(i, len(groups) - 1)]
        peers.append((level, dataclasses.replace(shape, start=peers[-1][1].stop if peers else 0)))
    if not widths:
        unit = math.lcm(*groups)  # The largest count, where all are powers of two.
        if unit * len(groups) > channels:
            raise HyperSegError(
                f"model.mapper_groups {tuple(groups)} needs {unit * len(groups)} signal channels, "
                f"but the backbone gives {channels}. Use fewer groups."
            )
        widths = divide_channels(channels, unit, [peers[-1][1].stop for peers in served])
    if sum(widths) > channels or any(w % g for w, g in zip(widths, groups, strict=True)):
        raise HyperSegError(
            f"model.signal_widths {tuple(widths)} must be multiples of the groups {tuple(groups)} "
            f"and add up to at most {channels}. Leave it empty to have them chosen."
        )
    starts = [0] * len(widths) if overlap else [0, *itertools.accumulate(widths[:-1])]
    return tuple(map(MapperSpec, starts, widths, groups, map(tuple, served), [bias] * len(groups)))
