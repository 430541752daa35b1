"""What the rest of the code may ask of a backbone, and the backbones by name.

Each other file here is one family, and is found by its table `FAMILY`. Those files import Flax,
which a stored model's start does without: what it needs to know is `remembered`.
"""

import functools
import importlib
import json
import pkgutil
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

from hyperseg_jax.errors import HyperSegError, suggest
from hyperseg_jax.ops.activations import PYTORCH_NORM, NormSettings

__all__ = ["BACKBONES"]

STRIDES = (2, 4, 8, 16, 32)
_BACKBONES: dict[str, "Backbone"] = {}
# Given an identity and a function, gives the function's bytes, perhaps from an earlier process.
Cache = Callable[[str, Callable[[], bytes]], bytes]
_cache: Cache | None = None
_REMEMBERED: dict[str, Any] = {}


class ImageNetWeights(NamedTuple):
    """Where a backbone's pretrained weights are, and what they expect.

    Attributes:
        url: A file whose name ends in the start of its SHA-256. It goes before `repository`.
        repository: On the Hugging Face Hub.
        package: One on PyPI that holds the weights, and is used if it is installed.
        timm_name: timm's architecture that computes the same.
        normalisation: The images' "mean" and "std", if they are not ImageNet's.
    """

    url: str = ""
    repository: str = ""
    package: str = ""
    timm_name: str = ""
    normalisation: Mapping[str, Any] = {}


class TorchLayer(NamedTuple):
    """A layer's path in the backbone, and PyTorch's names of its convolution and any norm."""

    path: str
    conv: str
    norm: str = ""


class Backbone:
    """A backbone's description. A family subclasses it, and gives at least `module` and widths.

    Attributes:
        feature_widths: The channels of F1 to F5, which are at `STRIDES`.
        head_width: The channels of the head, the layer "head" that turns F5 into the signal.
        norm: The settings of its batch norms.
        source: The user's file or module that registered it, or nothing.
    """

    feature_widths: Any
    head_width: Any
    norm: Any = PYTORCH_NORM
    imagenet: Any = ImageNetWeights()
    source: Any = ""

    def module(self, with_head: bool, mode: Any, name: str) -> Any:
        """A Flax module that maps images to F1..F5, and to the head's output or None."""
        raise NotImplementedError

    def norm_at(self, path: str) -> NormSettings | None:
        """The settings of the batch norm with this path in the backbone, if they are known."""
        return self.norm

    def unfolded_layers(self) -> Collection[str]:
        """The paths of layers with running statistics that `fold` must leave as they are."""
        return ()

    def own_variables(self, seed: int) -> dict[str, Any]:
        """The variables that it initialises by itself. `initial_variables` draws all others."""
        return {}

    def given_variables(self) -> dict[str, Any] | None:
        """Pretrained variables that it brings along, in place of `imagenet`'s."""
        return None

    def torch_layers(self) -> Iterator[TorchLayer]:
        """Each layer that it may have, as the authors' release would name it."""
        raise NotImplementedError

    def classifier_layers(self, keys: Collection[str]) -> Iterator[TorchLayer]:
        """The layers that a classifier's state dict with these `keys` holds."""
        return self.torch_layers()


class BackboneOutline(NamedTuple):
    """What the layers after a backbone need to know of it."""

    feature_widths: tuple[int, ...]
    head_width: int
    norm: NormSettings


def all_backbones() -> dict[str, Backbone]:
    """Ours, and those that were registered, by name."""
    _our_backbones()
    return _BACKBONES


@functools.cache
def _our_backbones() -> dict[str, Backbone]:
    files = (f"{__name__}.{found.name}" for found in pkgutil.iter_modules(__path__))
    tables = (getattr(importlib.import_module(name), "FAMILY", {}) for name in files)
    ours = {name: backbone for table in tables for name, backbone in table.items()}
    _BACKBONES.update(ours)
    return ours


def is_ours(name: str) -> bool:
    """Whether the name's code, if it has any, is this package's alone."""
    return name not in _BACKBONES or _BACKBONES[name] is _our_backbones().get(name)


def find(name: str) -> Backbone:
    """The backbone of that name."""
    if name not in (known := all_backbones()):
        raise HyperSegError(
            f"model.backbone is {name!r}. {suggest(str(name), known)} For a backbone of your own, "
            "first import the code that registers it; a command takes --import=FILE_OR_MODULE."
        )
    return known[name]


def cache_with(cache: Cache) -> None:
    """Lets `remembered` outlast the process. The models themselves touch no file."""
    global _cache
    _cache = cache


def remembered(key: str, compute: Callable[[], Any]) -> Any:
    """`compute()`, which is plain JSON data, and follows from `key` and this package's code."""

    def encode() -> bytes:
        return json.dumps(compute()).encode()

    if key not in _REMEMBERED:
        _REMEMBERED[key] = json.loads(_cache(key, encode) if _cache else encode())
    return _REMEMBERED[key]


def __getattr__(name: str) -> Any:
    if name != "BACKBONES":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return all_backbones()
