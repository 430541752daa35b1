"""The config sections `train`, `eval` and `teacher`, and the type of every key."""

import dataclasses
import math
import os
import re
import typing
from collections.abc import Mapping
from typing import Any, Literal

from hyperseg_jax.card import Fit
from hyperseg_jax.config import FlagText
from hyperseg_jax.data.options import DEFAULT_CACHE_GB, Augmentation, DataOptions
from hyperseg_jax.errors import HyperSegError, suggest
from hyperseg_jax.models.spec import ModelSpec

_CHOICES = {
    "loss": ("cross_entropy", "bootstrapped"),
    "precision": ("float32", "bfloat16", "float16"),
}
_RANGES = {
    "steps": (1, 2**31 - 1),
    "batch_size": (1, 65536),
    "accumulate": (1, 65536),
    "learning_rate": (0, 1e6),
    "power": (0, 100),
    "warmup_steps": (0, math.inf),
    "backbone_rate": (0, 100),
    "beta1": (0, 0.99999),
    "beta2": (0, 0.999999),
    "weight_decay": (0, 100),
    "average": (0, 0.999999),
    "reestimate": (0, 10_000),
    "balance": (0, 1),
    "dice": (0, 100),
    "checkpoint_every": (1, math.inf),
    "eval_every": (0, math.inf),
    "log_every": (1, math.inf),
    "workers": (0, 1024),
    "cache_gb": (0, 1e6),
}
_TRUTHS = dict.fromkeys(("true", "t", "1", "yes"), True)
_TRUTHS |= dict.fromkeys(("false", "f", "0", "no"), False)
_WORDS = {int: "a whole number", float: "a number", bool: "true or false", str: "a text"}


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrainOptions:
    """How to train. `docs/config.md` describes each key."""

    steps: int = 1000
    batch_size: int = 16
    accumulate: int = 1
    learning_rate: float = 1e-3
    power: float = 0.9
    warmup_steps: int = 0
    backbone_rate: float = 1.0
    beta1: float = 0.5
    beta2: float = 0.999
    weight_decay: float = 0.0
    average: float = 0.0
    reestimate: int = 0
    loss: Literal["cross_entropy", "bootstrapped"] = "bootstrapped"
    class_weights: tuple[float, ...] = ()
    balance: float = 0.0
    dice: float = 0.0
    dropout: bool = True
    pretrained: str = "imagenet"
    init: str = ""
    precision: Literal["float32", "bfloat16", "float16"] = "float32"
    remat: bool = False
    checkpoint_every: int = 1000
    eval_every: int = 1000
    log_every: int = 20
    workers: int = 0
    warm_statistics: bool = True
    cache_gb: float = DEFAULT_CACHE_GB
    sync_batch_norm: bool = True

    def __post_init__(self) -> None:
        for key, choices in _CHOICES.items():
            if (value := getattr(self, key)) not in choices:
                raise HyperSegError(f"train.{key} is {value!r}. {suggest(value, choices)}")
        for key, (low, high) in _RANGES.items():
            if not low <= (value := getattr(self, key)) <= high:
                limit = f"at least {low}" if high == math.inf else f"from {low} to {high}"
                raise HyperSegError(f"train.{key} is {value}, but must be {limit}.")
        if not all(0 <= weight < math.inf for weight in self.class_weights):
            raise HyperSegError("train.class_weights must be numbers that are 0 or more.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class EvalOptions:
    """How the model is fed whole images, in evaluation and ever after. See `Preprocessing`."""

    size: tuple[int, int] = (512, 512)
    fit: Fit = "resize"
    batch_size: int = 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class TeacherOptions:
    """How to learn from pictures without masks. `docs/config.md` describes each key."""

    unlabelled: str = ""
    encoder: str = "hf:facebook/dinov2-small"
    pictures: int = 0
    true_share: float = 0.25

    def __post_init__(self) -> None:
        for key, most in (("pictures", 100_000), ("true_share", 0.9)):
            if not 0 <= (value := getattr(self, key)) <= most:
                raise HyperSegError(f"teacher.{key} is {value}, but must be from 0 to {most:,}.")


@dataclasses.dataclass(frozen=True)
class Recipe:
    """A config in which nothing is left to choose."""

    seed: int
    model: ModelSpec
    data: DataOptions
    augment: Augmentation
    train: TrainOptions
    eval: EvalOptions
    teacher: TeacherOptions = TeacherOptions()

    @classmethod
    def from_dict(cls, config: Mapping[str, Any]) -> "Recipe":
        """Checks every value."""
        sections = {key: kind(**config.get(key, {})) for key, kind in SECTIONS.items()}
        return cls(config["seed"], **sections)

    def __post_init__(self) -> None:
        if not 0 <= self.seed < 2**31:
            raise HyperSegError(f"seed is {self.seed}, but must be from 0 to {2**31 - 1}.")
        self.model.check_size(self.augment.crop, "augment.crop")
        self.model.check_size(self.eval.size, "eval.size")
        if not 1 <= self.eval.batch_size <= 1024:
            raise HyperSegError(
                f"eval.batch_size is {self.eval.batch_size}, but must be 1 to 1024."
            )
        if len(self.train.class_weights) not in (0, self.model.num_classes):
            raise HyperSegError(
                f"train.class_weights has {len(self.train.class_weights)} entries. Give one for "
                f"each of the {self.model.num_classes} classes, or none."
            )


SECTIONS: dict[str, Any] = {
    "model": ModelSpec,
    "data": DataOptions,
    "augment": Augmentation,
    "train": TrainOptions,
    "eval": EvalOptions,
    "teacher": TeacherOptions,
}
KEY_TYPES: dict[str, Any] = {"seed": int} | {
    f"{section}.{key}": hint
    for section, kind in SECTIONS.items()
    for key, hint in typing.get_type_hints(kind).items()
}


def entry_type(key: str) -> type | None:
    """The type of the entries of a key that holds a tuple. None for any other key."""
    hint = KEY_TYPES.get(key)
    return typing.get_args(hint)[0] if typing.get_origin(hint) is tuple else None


def typed_value(key: str, value: Any, index: int | None = None) -> Any:
    """`value`, or its text, as the type of `key`, or of the entry `key[index]`."""
    hint, entries = KEY_TYPES[key], entry_type(key)
    kind = entries or (hint if hint in _WORDS else str)
    is_tuple = entries is not None and index is None
    if isinstance(value, FlagText) and value.is_bare and kind is not bool:
        raise HyperSegError(
            f"--config.{key} has no value, and is not true or false. Write --config.{key}=VALUE."
        )
    try:
        if not is_tuple:
            return _scalar(kind, value)
        items = _entries(value) if isinstance(value, str) else value
        return tuple(_scalar(kind, item) for item in items)
    except (ValueError, TypeError, KeyError, OverflowError):
        wanted = f"a list such as (1,2), each entry {_WORDS[kind]}" if is_tuple else _WORDS[kind]
        name = key if index is None else f"{key}[{index}]"
        raise HyperSegError(f"{name} must be {wanted}, not {value!r}.") from None


def _entries(text: str) -> list[str]:
    """Those of "(1, 2)", "[1,2]", "1,2" or "1x2". A repeated flag with one number adds an entry."""
    entries: list[str] = []
    for each in (*text.earlier, text) if isinstance(text, FlagText) else [text]:
        new = each.strip("()[] ").lower().replace("x", " ").replace(",", " ").split()
        entries = entries + new if new == [each.lower()] else new
    return entries


def _scalar(kind: type, value: Any) -> Any:
    if kind is bool:
        return _TRUTHS[str(value).lower()]
    if kind is str:
        return str(os.fspath(value))
    if isinstance(value, bool):
        raise TypeError
    if kind is int and isinstance(value, str) and re.fullmatch("0[xo][0-9a-fA-F]+", value):
        return int(value, 0)
    if kind is int and not float(value).is_integer():
        raise ValueError
    return int(float(value)) if kind is int else kind(value)
