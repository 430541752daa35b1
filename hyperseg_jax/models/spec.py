"""The frozen description of a HyperSeg and its weight mappers, and the paper's five models."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np

from hyperseg_jax.errors import HyperSegError, suggest
from hyperseg_jax.models import backbones
from hyperseg_jax.ops.activations import PYTORCH_NORM, NormSettings
from hyperseg_jax.ops.meta_block import BlockShape, Halo

SIGNAL_SHARE = 0.25  # Beside a bias, how much of the first weights' range the signal gives.
MAX_CLASSES = 4096
MAX_WIDTH = 1024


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
            bounds[:-1] *= SIGNAL_SHARE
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


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelSpec:
    """Everything that fixes the network's shape. Per-block tuples run from m5 to m1 or m0.

    Attributes:
        num_classes: The last block's output width.
        backbone: The name of one of ours, or of one that `register_backbone` was given.
        skip_ratios: The share of its width that each of F1 to F5 keeps. At 1 it is used as it is.
        block_kernels: 1 for a point-wise block, 3 for an inverted residual one. Five entries end
            the decoder at half size, six at full size.
        block_widths: The output width of every block but the last.
        expand_ratio: An inverted residual block's hidden width over its input width.
        halo: Whether patches borrow their neighbours' pixels before pw1 or after it.
        context: The kind of context head.
        context_steps: How many times the context head halves the grid.
        mapper_groups: The groups of each mapper. With fewer mappers than blocks, the last mapper
            serves all the remaining blocks.
        signal_widths: The signal channels that each mapper reads. Empty: the paper's Algorithm 1.
        wiring: "paper" lays the mappers' slices of the signal end to end. "release" does as the
            authors' code: the same, except that with a split head and a mapper per block, every
            slice starts at channel 0.
        mapper_bias: Add a learned constant to every generated weight. Not in the paper.
        decoder: "ordinary" has fixed weights instead of generated ones, so it has no mappers, no
            context head and no backbone head.
        patch_grid: Average the signal down to this many patches a side. 0: one per 32×32 pixels.
        positional_encoding: Give every block the coordinates of its pixels.
    """

    num_classes: int
    backbone: str = "efficientnet-b1"
    skip_ratios: tuple[float, ...] = (0.25,) * 5
    block_kernels: tuple[int, ...] = (1, 1, 1, 3, 3)
    block_widths: tuple[int, ...] = (64, 32, 16, 16)
    expand_ratio: int = 2
    halo: Halo = "input"
    context: Literal["split", "wide", "none"] = "split"
    context_steps: int = 1
    mapper_groups: tuple[int, ...] = (64, 32, 32, 16, 8)
    signal_widths: tuple[int, ...] = ()
    wiring: Literal["paper", "release"] = "paper"
    mapper_bias: bool = False
    decoder: Literal["dynamic", "ordinary"] = "dynamic"
    patch_grid: int = 0
    positional_encoding: bool = True

    def __post_init__(self) -> None:
        self._check_fields()
        if min(self.skip_widths) < 1:
            raise HyperSegError(
                f"model.skip_ratios is {self.skip_ratios}, but each must leave at least one of the "
                f"backbone's {self.outline.feature_widths} channels."
            )
        _ = self.mappers

    @classmethod
    def trusted(cls, **fields: Any) -> "ModelSpec":
        """A spec that is known to fit its backbone, which is looked up only once it is needed."""
        defaults = {field.name: field.default for field in dataclasses.fields(cls)}
        if unknown := fields.keys() - defaults.keys():
            raise TypeError(f"ModelSpec has no field {unknown.pop()}")
        spec = object.__new__(cls)
        vars(spec).update(defaults | fields)
        spec._check_fields()
        return spec

    @property
    def encoder(self) -> backbones.Backbone:
        """The backbone. For one of ours, this imports Flax."""
        return self.registered or backbones.find(self.backbone)

    @property
    def registered(self) -> backbones.Backbone | None:
        """The backbone if it is a user's. The spec keeps it, though its name is registered anew."""
        if "_registered" not in vars(self) and not backbones.is_ours(self.backbone):
            vars(self).update(_registered=backbones.find(self.backbone), _remembered={})
        return vars(self).get("_registered")

    @property
    def outline(self) -> backbones.BackboneOutline:
        """The backbone's widths."""

        def describe() -> Any:
            return self.encoder.feature_widths, self.encoder.head_width, self.encoder.norm

        widths, head_width, norm = self.remembered(f"outline of {self.backbone}", describe)
        return backbones.BackboneOutline(tuple(widths), head_width, NormSettings(*norm))

    def remembered(self, key: str, compute: Callable[[], Any]) -> Any:
        """As `backbones.remembered`. A user's code may change, so only this spec remembers it."""
        if not self.registered:
            return backbones.remembered(key, compute)
        memory = vars(self)["_remembered"]
        return memory[key] if key in memory else memory.setdefault(key, compute())

    @property
    def stride(self) -> int:
        """What an input's height and width must be multiples of."""
        if self.decoder == "ordinary":
            return 32
        cells = 1 if self.context == "none" else 2**self.context_steps
        return 32 * math.lcm(cells, self.patch_grid or 1)

    @property
    def output_stride(self) -> int:
        """Input pixels per side of one pixel of the last block: 1 with m0, otherwise 2."""
        return 64 >> len(self.block_kernels)

    @property
    def skip_widths(self) -> tuple[int, ...]:
        """The widths of F1 to F5 after reduction."""
        pairs = zip(self.outline.feature_widths, self.skip_ratios, strict=True)
        return tuple(round(width * ratio) for width, ratio in pairs)

    @functools.cached_property
    def mappers(self) -> tuple[MapperSpec, ...]:
        """The mappers, each with the blocks that it serves."""
        blocks, coarser = {}, 0
        halo = "hidden" if self.decoder == "ordinary" else self.halo  # That is plain padding.
        skips, widths = (*self.skip_widths[::-1], 3), (*self.block_widths, self.num_classes)
        for i, kernel in enumerate(self.block_kernels):
            inputs = 2 * self.positional_encoding + skips[i] + coarser
            hidden = inputs * self.expand_ratio if kernel == 3 else 0
            blocks[5 - i] = BlockShape(inputs, hidden, widths[i], halo, self.positional_encoding)
            coarser = widths[i]
        if self.decoder == "ordinary":
            return tuple(MapperSpec(0, 0, 1, (block,), bias=True) for block in blocks.items())
        faulty = self.context == "split" and len(self.mapper_groups) == len(blocks)
        return plan_mappers(
            blocks,
            self.mapper_groups,
            self.signal_widths,
            channels=self.outline.head_width,
            overlap=self.wiring == "release" and faulty,
            bias=self.mapper_bias,
        )

    def norm_kind(self, part: str) -> NormSettings:
        """The batch norms of a top-level module: "backbone", "skip_1", "context" and so on."""
        return PYTORCH_NORM if part in ("context", "decoder") else self.outline.norm

    def norm_at(self, path: str) -> NormSettings | None:
        """The settings of one batch norm, such as "backbone/stem", if they are known."""
        part, _, rest = path.partition("/")
        if part == "backbone" and self.registered:
            return self.encoder.norm_at(rest)
        return self.norm_kind(part)

    def check_size(self, size: Sequence[int], what: str) -> None:
        """Refuses a (height, width) that the network cannot take. `what` names it in the error."""
        if len(size) != 2:
            raise HyperSegError(f"{what} must be a height and a width, not {tuple(size)}.")
        if any(side <= 0 or side % self.stride for side in size):
            height, width = (max(1, round(side / self.stride)) * self.stride for side in size)
            raise HyperSegError(
                f"{what} is {size[0]}x{size[1]}, but this model needs sides that are multiples of "
                f"{self.stride}. The nearest such size is {height}x{width}."
            )

    def _check_fields(self) -> None:
        for field in dataclasses.fields(self):  # Lists, as from JSON, would make it unhashable.
            if isinstance(value := getattr(self, field.name), list):
                object.__setattr__(self, field.name, tuple(value))
        self._check_choices()
        self._check_sizes()

    def _check_choices(self) -> None:
        choices: Mapping[str, Any] = {
            "halo": ("input", "hidden"),
            "context": ("split", "wide", "none"),
            "decoder": ("dynamic", "ordinary"),
            "wiring": ("paper", "release"),
        }
        for key, options in choices.items():
            if (value := getattr(self, key)) not in options:
                raise HyperSegError(f"model.{key} is {value!r}. {suggest(str(value), options)}")

    def _check_sizes(self) -> None:
        def require(key: str, rule: str, lengths: Sequence[int], allowed: Sequence[int]) -> None:
            value = getattr(self, key)
            entries = value if isinstance(value, tuple) else (value,)
            whole = all(isinstance(entry, int) and entry in allowed for entry in entries)
            if len(entries) not in lengths or not whole:
                raise HyperSegError(f"model.{key} is {value}, but must be {rule}.")

        widths = range(1, MAX_WIDTH + 1)
        require("num_classes", f"from 1 to {MAX_CLASSES}", [1], range(1, MAX_CLASSES + 1))
        require("expand_ratio", "from 1 to 16", [1], range(1, 17))
        require("context_steps", "from 1 to 4", [1], range(1, 5))
        require("patch_grid", "from 0 to 64", [1], range(65))
        require("block_kernels", "five or six entries, each 1 or 3", [5, 6], [1, 3])
        blocks, mappers = len(self.block_kernels), len(self.mapper_groups)
        require("block_widths", f"{blocks - 1} widths up to {MAX_WIDTH}", [blocks - 1], widths)
        require("mapper_groups", f"1 to {blocks} positive counts", range(1, blocks + 1), widths)
        require("signal_widths", f"empty or {mappers} widths", [0, mappers], range(1, 1 << 16))
        if self.block_kernels[0] == 3 and self.stride == 32:
            raise HyperSegError(
                "model.block_kernels must start with 1 in a model that takes 32x32 inputs, where "
                "m5 is a single pixel and has no halo."
            )
        ratios = self.skip_ratios
        if len(ratios) != 5 or not all(0 < r <= 4 for r in ratios):
            raise HyperSegError(f"model.skip_ratios is {ratios}, but must be five ratios up to 4.")


PRESETS = {
    "voc_l": ModelSpec.trusted(
        num_classes=21,
        backbone="efficientnet-b3",
        block_kernels=(1, 1, 3, 3, 3, 3),
        block_widths=(96, 34, 12, 8, 6),
        halo="hidden",
        context="wide",
        context_steps=2,
        mapper_groups=(16,) * 6,
    ),
    "cityscapes_m": ModelSpec.trusted(
        num_classes=19, skip_ratios=(1.0, 0.25, 0.25, 0.25, 0.25), mapper_groups=(32, 16, 8, 16, 4)
    ),
    "cityscapes_s": ModelSpec.trusted(
        num_classes=19,
        skip_ratios=(1.0, 0.166, 0.2, 0.25, 0.4),
        block_widths=(32, 16, 8, 8),
        mapper_groups=(32, 16, 8, 16),
    ),
    "camvid_s": ModelSpec.trusted(num_classes=12),
    "camvid_l": ModelSpec.trusted(
        num_classes=12,
        block_kernels=(1, 1, 1, 3, 3, 3),
        block_widths=(64, 32, 16, 16, 16),
        mapper_groups=(64, 32, 32, 16, 8, 8),
    ),
}
