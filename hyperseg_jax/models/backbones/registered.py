"""A user's own Flax module as a backbone. Its variables are those under "backbone/body"."""

import collections
import contextlib
import dataclasses
import functools
import inspect
import os
import re
import sys
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.traverse_util import flatten_dict
from jaxtyping import Array, Float

from hyperseg_jax.errors import HyperSegError, summarise, users_line
from hyperseg_jax.models import backbones
from hyperseg_jax.models.backbones import STRIDES, Backbone, ImageNetWeights, TorchLayer
from hyperseg_jax.models.layers import ConvBN, Mode, Norm, in_mode
from hyperseg_jax.ops.activations import NormSettings
from hyperseg_jax.ops.dispatch import only_for
from hyperseg_jax.ops.tracing import Value

__all__ = ["register_backbone"]

Weights = Mapping[str, Any] | Callable[[], Mapping[str, Any]]
_PROBE = jax.ShapeDtypeStruct((2, 128, 192, 3), np.float32)


def register_backbone(
    name: str,
    module: Callable[[], nn.Module] | nn.Module,
    *,
    weights: Weights | None = None,
    mean: Sequence[float] | None = None,
    std: Sequence[float] | None = None,
    head_width: int = 1280,
) -> None:
    """Makes `name` a value of `model.backbone`. A second call with that name replaces the first.

    Args:
        name: What a model stores of its backbone. Register it again before loading that model.
        module: A Flax Linen module, or its class. `__call__(images, train)` takes normalised NHWC
            images, and returns five NHWC feature maps, at strides 2, 4, 8, 16 and 32. If it has
            the fields `axis_name` or `dtype`, they are set.
        weights: The module's "params" and "batch_stats" to start from, or a function that gives
            them. Without them, or if you set `train.pretrained="none"`, its initialisers are used.
        mean: What it expects to be subtracted from RGB values of 0 to 1. By default ImageNet's.
        std: What they are then divided by, likewise.
        head_width: The channels of the signal, which a 1×1 `ConvBN` makes of the last feature map.
    """
    if not isinstance(name, str) or not re.fullmatch(r"[\w.+-]{1,100}", name) or name == "auto":
        raise HyperSegError(
            f"register_backbone: the name is {name!r}. Give a word of letters, digits, _, . and -."
        )
    if name in (known := backbones.all_backbones()) and backbones.is_ours(name):
        raise HyperSegError(f"register_backbone: '{name}' is one of ours. Choose another name.")
    if not (isinstance(head_width, int) and 2 <= head_width <= 16384):
        raise HyperSegError(f"register_backbone: head_width is {head_width!r}. Give 2 to 16,384.")
    normalisation = _normalisation(mean=mean, std=std)
    caller = sys._getframe(1).f_globals
    known[name] = _Registered(
        name,
        _with_fields(_instance(module), None, np.float32, parent=None),
        weights,
        head_width,
        ImageNetWeights(normalisation=normalisation),
        _source(caller.get("__name__", ""), caller.get("__file__")),
    )


def _instance(module: Any) -> nn.Module:
    try:
        made = module if isinstance(module, nn.Module) else module()
    except TypeError as error:
        made = error
    if not isinstance(made, nn.Module):
        cause = made if isinstance(made, TypeError) else f"it gives a {type(made).__name__}"
        raise HyperSegError(
            f"register_backbone cannot make a flax.linen.Module of {module!r}: {cause}. Pass an "
            "instance with its fields set, or a class whose fields have defaults."
        )
    names = list(inspect.signature(made.__call__).parameters)
    if not _flag_name(made) and (len(names) < 2 or re.search("determ|running|eval|test", names[1])):
        raise HyperSegError(
            f"register_backbone: the module's __call__ takes ({', '.join(names)}), but must take "
            "(images, train), where train is True in training."
        )
    return made


def _flag_name(body: nn.Module) -> str | None:
    names = inspect.signature(body.__call__).parameters
    return next((name for name in ("train", "training", "is_training") if name in names), None)


def _run(body: nn.Module, x: Array, train: bool) -> Any:
    return body(x, **{name: train}) if (name := _flag_name(body)) else body(x, train)


def _with_fields(body: nn.Module, axis_name: str | None, dtype: Any, **place: Any) -> nn.Module:
    values = {"axis_name": axis_name, "dtype": dtype}
    names = values.keys() & {field.name for field in dataclasses.fields(body)}
    return body.copy(**place, **{name: values[name] for name in names})


def _normalisation(**given: Sequence[float] | None) -> dict[str, tuple[float, ...]]:
    arrays = {key: np.asarray(x, np.float64) for key, x in given.items() if x is not None}
    for key, x in arrays.items():
        if x.shape != (3,) or not ((x >= 0) & (x <= 1)).all() or (key == "std" and not x.all()):
            raise HyperSegError(
                f"register_backbone: {key} is {given[key]!r}. Give three numbers, for red, green "
                "and blue on the scale of 0 to 1."
            )
    return {key: tuple(x.tolist()) for key, x in arrays.items()}


def _source(module: str, file: str | None) -> str:
    """A name to tell those who load the model. It holds none of this machine's folders."""
    if "." in module and module in sys.modules:
        return module
    return os.path.basename(file) if file else "a notebook or the interpreter"


@dataclasses.dataclass(frozen=True, eq=False)
class _Registered(Backbone):
    name: str
    body: nn.Module
    weights: Weights | None
    head_width: int
    imagenet: ImageNetWeights
    source: str

    @property
    def feature_widths(self) -> tuple[int, ...]:
        return self._survey[0]

    def module(self, with_head: bool, mode: Mode, name: str) -> nn.Module:
        return _WithHead(self, with_head, mode, name=name)

    def norm_at(self, path: str) -> NormSettings | None:
        return self.norm if path == "head" else self._survey[1].get(path)

    def unfolded_layers(self) -> Collection[str]:
        return self._survey[2]

    def own_variables(self, seed: int) -> dict[str, Any]:
        images = np.zeros(_PROBE.shape, np.float32)
        initialise = jax.jit(lambda key: self._initialise(key, images))
        return _as_body(initialise(jax.random.key(seed)))

    def given_variables(self) -> dict[str, Any]:
        if self.weights is None:
            return {}
        given = self.weights() if callable(self.weights) else self.weights
        made = jax.eval_shape(self._initialise, jax.random.key(0), _PROBE)
        expected, found = _shapes(made), _shapes(given) if isinstance(given, Mapping) else {}
        faults = [
            f"{path} is {found.get(path, 'missing')}, not {expected.get(path, 'absent')}"
            for path in sorted(expected.keys() | found.keys())
            if expected.get(path) != found.get(path)
        ]
        if faults:
            raise HyperSegError(
                f"The weights given for the backbone '{self.name}' do not fit it: "
                f"{summarise(faults)}. Give a dictionary like the one that its init returns."
            )
        return _as_body(given)

    def torch_layers(self) -> Iterator[TorchLayer]:
        raise HyperSegError(
            f"PyTorch's names of the layers of the backbone '{self.name}' are not known, so "
            "train.pretrained cannot name a file. Pass weights= to register_backbone."
        )

    def _initialise(self, key: Array, images: Any) -> Any:
        with only_for("any"):
            return nn.meta.unbox(self.body.init(key, images, False, method=_run))

    @functools.cached_property
    def _survey(self) -> tuple[tuple[int, ...], dict[str, NormSettings], set[str]]:
        """Checks the module, and finds its widths, its batch norms and those that do not fold."""
        norms: dict[str, NormSettings] = {}
        calls: collections.Counter[str] = collections.Counter()

        def note(method: Callable[..., Any], args: Any, kwargs: Any, context: Any) -> Any:
            layer, path = context.module, "/".join(("body", *context.module.path))
            if isinstance(layer, Norm) and context.method_name == "finish":
                norms[path] = layer.kind
                calls[path] += 1
            elif isinstance(layer, nn.BatchNorm) and context.method_name == "__call__":
                norms[path] = NormSettings(layer.epsilon, layer.momentum)
                calls[path] += 1
            return method(*args, **kwargs)

        def run(images: Array) -> Any:
            key, apply = jax.random.key(0), functools.partial(self.body.apply, method=_run)
            self._check_variables(variables := self._initialise(key, images))
            with only_for("any"):
                apply(variables, images[:1, :64, :128], False)  # No shape may follow the image's.
                with in_mode(Mode(train=True)), nn.intercept_methods(note):
                    features, _ = apply(variables, images, True, rngs=key, mutable="batch_stats")
            with in_mode(Mode(folded=True)):
                return features, self._initialise(key, images)

        try:
            features, folded = jax.eval_shape(run, _PROBE)
        except HyperSegError:
            raise
        except Exception as error:
            raise HyperSegError(
                f"The backbone '{self.name}' fails{users_line(error)}: "
                f"{' '.join(str(error).split())[:300]} It is called as module(images, train), on "
                "images of any size, and may draw random numbers or change statistics only if "
                "train is True."
            ) from error
        # How far one pass moves the statistics of a norm that runs twice is not known.
        norms |= {path: norms[path]._replace(momentum=1.0) for path in calls if calls[path] > 1}
        stats = flatten_dict(folded.get("batch_stats", {}))
        return self._checked_widths(features), norms, {"/".join(("body", *x[:-1])) for x in stats}

    def _check_variables(self, variables: Any) -> None:
        for path, value in flatten_dict(variables).items():
            is_float = jnp.issubdtype(jnp.result_type(value), jnp.floating)
            if path[0] not in ("params", "batch_stats"):
                rule = "be in the collection 'params' or 'batch_stats'"
            elif not all(isinstance(name, str) and "/" not in name for name in path):
                rule = (
                    "have names that are text without '/', unlike WeightNorm's and SpectralNorm's"
                )
            elif not is_float:
                rule = "be floating-point arrays"
            else:
                continue
            raise HyperSegError(
                f"The backbone '{self.name}' has the variable {path}, which cannot be stored. "
                f"Its variables must {rule}."
            )

    def _checked_widths(self, features: Any) -> tuple[int, ...]:
        n, height, width, _ = _PROBE.shape
        is_list = isinstance(features, list | tuple)
        shapes: list[Any] = [getattr(x, "shape", ()) for x in features] if is_list else []
        if [shape[:-1] for shape in shapes] == [(n, height // s, width // s) for s in STRIDES]:
            return tuple(shape[-1] for shape in shapes)
        found = f"the shapes {shapes}" if is_list else "no list"
        if shapes and all(len(shape) == 4 and shape[1] for shape in shapes):
            found += f", at strides {', '.join(f'{height / shape[1]:.3g}' for shape in shapes)}"
        raise HyperSegError(
            f"For images of shape {_PROBE.shape}, the backbone '{self.name}' returns {found}. It "
            "must return a list of five NHWC feature maps, at strides 2, 4, 8, 16 and 32."
        )


class _WithHead(nn.Module):
    backbone: _Registered
    with_head: bool
    mode: Mode

    @nn.compact
    def __call__(self, x: Float[Array, "n h w 3"]) -> tuple[list[Array], Array | None]:
        mode, dtype = self.mode, getattr(x, "dtype", np.float32)
        body = _with_fields(self.backbone.body, mode.axis_name, dtype, parent=self, name="body")
        with in_mode(mode):
            if isinstance(x, Value):
                with _naming_what_exports_lack(self.backbone.name):
                    features = list(_run(body, x, False))
            else:
                run = nn.remat(_run, static_argnums=2) if mode.remat else _run
                features = [y.astype(x.dtype) for y in run(body, x, mode.train)]
            head = ConvBN(self.backbone.head_width, name="head") if self.with_head else None
            signal = head(features[-1]) if head else None
        if mode.train and mode.axis_name and self.has_variable("batch_stats", "body"):
            # A norm that was not given the axis has seen its own device's images alone.
            stats = jax.lax.pmean(self.get_variable("batch_stats", "body"), mode.axis_name)
            self.put_variable("batch_stats", "body", stats)
        return features, signal


@contextlib.contextmanager
def _naming_what_exports_lack(name: str) -> Iterator[None]:
    """While an export is traced, anything but our own layers fails on what stands for an array."""
    running: list[nn.Module] = []

    def note(method: Callable[..., Any], args: Any, kwargs: Any, context: Any) -> Any:
        running.append(context.module)
        result = method(*args, **kwargs)
        running.pop()
        return result

    try:
        with nn.intercept_methods(note):
            yield
    except (TypeError, AttributeError, ValueError) as error:
        layer, what = running[-1], "an operation"
        if type(layer).__module__.startswith("flax."):
            what = f"the layer {type(layer).__name__}"
        raise HyperSegError(
            f"The ONNX and native exports lack {what} that the backbone '{name}' uses in "
            f"{'/'.join(layer.path)}{users_line(error)}. They have hyperseg_jax's ConvBN, "
            "InvertedResidual, add_relu, max_pool and concatenate. Build it from those, or export "
            "it as stablehlo or orbax."
        ) from error


def _shapes(variables: Any) -> dict[str, tuple[int, ...]]:
    return {path: np.shape(x) for path, x in flatten_dict(dict(variables), sep="/").items()}


def _as_body(variables: Any) -> dict[str, Any]:
    arrays = jax.tree.map(lambda x: np.array(x, np.float32), dict(variables))
    return {collection: {"body": tree} for collection, tree in arrays.items()}
