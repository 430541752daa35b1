"""Reads a config by file or by name, and applies `KEY=VALUE` overrides to it."""

import hashlib
import json
import runpy
import traceback
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from hyperseg_jax.config.defaults import base_config
from hyperseg_jax.config.options import SECTIONS
from hyperseg_jax.errors import HyperSegError, suggest
from hyperseg_jax.files import user_path
from hyperseg_jax.models.variables import flatten

_PACKAGE = Path(__file__).parent.parent
# An installed package holds the presets; a checkout has them beside it.
PRESET_FOLDER = next(p for p in (_PACKAGE / "configs", _PACKAGE.parent / "configs") if p.is_dir())
_ALIASES = {"voc_l": "voc"}
_OTHER_NAMES = {
    "lr": "learning_rate",
    "epochs": "steps",
    "iterations": "steps",
    "batch": "batch_size",
}
_TRUTHS = {"true": True, "false": False, "1": True, "0": False, "yes": True, "no": False}
_WORDS = {int: "a whole number", float: "a number", bool: "true or false", str: "a text"}
_TYPES: dict[str, Any] = {"seed": int} | {
    f"{section}.{key}": hint
    for section, kind in SECTIONS.items()
    for key, hint in typing.get_type_hints(kind).items()
}


def preset_names() -> list[str]:
    """The configs that can be given by name."""
    return sorted(path.stem for path in PRESET_FOLDER.glob("[!_]*.py"))


def load_config(source: str, overrides: Mapping[str, Any] | None = None) -> ConfigDict:
    """The config of a preset's name, a Python file, or a run's `config.json`.

    `overrides` maps keys such as "train.steps" to values, or to their text.
    """
    path = user_path(source)
    if not path.is_file():
        name = _ALIASES.get(source, source)
        if name not in preset_names():
            raise HyperSegError(
                f"--config: '{source}' is neither a file nor a preset. "
                + suggest(path.stem, preset_names())
            )
        path = PRESET_FOLDER / f"{name}.py"
    values = _read_json(path) if path.suffix == ".json" else _run_file(path)
    config = base_config()
    try:
        set_values(config, dotted(values))
    except HyperSegError as error:
        raise HyperSegError(f"{path}: {error}") from error
    set_values(config, overrides or {})
    return config


def config_origin(source: str) -> str:
    """A preset's name, or a digest of a config file. It stays the same when defaults change."""
    path = user_path(source)
    if path.is_file():
        return hashlib.sha256(path.read_bytes()).hexdigest()[:16]
    return _ALIASES.get(source, source)


def dotted(config: Mapping[str, Any]) -> dict[str, Any]:
    """The values of a nested config, under keys such as "train.steps"."""
    return {path.replace("/", "."): value for path, value in flatten(config).items()}


def set_values(config: ConfigDict, values: Mapping[str, Any]) -> None:
    """Sets dotted keys, converting each value to its key's type."""
    for key, value in values.items():
        if key not in _TYPES:
            meant = key_called(key.rpartition(".")[2])
            hint = f"Did you mean '{meant}'?" if meant else suggest(key, _TYPES)
            raise HyperSegError(f"There is no config key '{key}'. {hint}")
        section, _, name = key.rpartition(".")
        (config[section] if section else config)[name] = _convert(key, value)


def key_called(name: str) -> str | None:
    """The key that ends in `name`, or that other tools call so."""
    name = _OTHER_NAMES.get(name, name)
    return next((key for key in _TYPES if key.rpartition(".")[2] == name), None)


def _convert(key: str, value: Any) -> Any:
    hint = _TYPES[key]
    is_tuple = typing.get_origin(hint) is tuple
    kind = typing.get_args(hint)[0] if is_tuple else hint if hint in _WORDS else str
    try:
        if not is_tuple:
            return _scalar(kind, value)
        if isinstance(value, str):
            value = value.strip("()[] ").lower().replace("x", " ").replace(",", " ").split()
        return tuple(_scalar(kind, item) for item in value)
    except (ValueError, TypeError, KeyError, OverflowError):
        wanted = f"a list such as (1,2), each entry {_WORDS[kind]}" if is_tuple else _WORDS[kind]
        raise HyperSegError(f"{key} must be {wanted}, not {value!r}.") from None


def _scalar(kind: type, value: Any) -> Any:
    if kind is bool:
        return _TRUTHS[str(value).lower()]
    if isinstance(value, bool) or (kind is str and not isinstance(value, str | Path)):
        raise TypeError
    if kind is int and not float(value).is_integer():
        raise ValueError
    return int(float(value)) if kind is int else kind(value)


def _read_json(path: Path) -> Mapping[str, Any]:
    try:
        values = json.loads(path.read_bytes())
    except ValueError as error:
        raise HyperSegError(f"{path} is not valid JSON ({error}). Mend it, as UTF-8.") from error
    if not isinstance(values, dict):
        raise HyperSegError(f"{path} must hold a JSON object, as a run's config.json does.")
    return values


def _run_file(path: Path) -> Mapping[str, Any]:
    try:
        get_config = runpy.run_path(str(path)).get("get_config")
        config = get_config() if callable(get_config) else None
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        line = "".join([f", line {f.lineno}" for f in frames if f.filename == str(path)][-1:])
        cause = " ".join(str(error).split())
        raise HyperSegError(
            f"{path}{line}: {cause} (Mend the file; it is UTF-8 Python.)"
        ) from error
    if not isinstance(config, ConfigDict | Mapping):
        raise HyperSegError(f"{path} must define get_config(), returning a ConfigDict.")
    return config.to_dict() if isinstance(config, ConfigDict) else config
