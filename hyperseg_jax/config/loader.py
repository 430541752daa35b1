"""Reads a config, and applies overrides to it.

Both follow `ml_collections.config_flags`; `docs/config.md` lists where they differ. A lazy value,
such as `config.train.get_ref("steps") // 2`, stays lazy in every config that is returned.
"""

import contextlib
import copy
import inspect
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeAlias

from ml_collections import ConfigDict, FieldReference

from hyperseg_jax.config.defaults import base_config
from hyperseg_jax.config.options import KEY_TYPES, SECTIONS, entry_type, typed_value
from hyperseg_jax.config.user_code import (
    digest,
    errors_located,
    own_siblings,
    run_config,
    running_configs,
    with_siblings,
)
from hyperseg_jax.errors import HyperSegError, suggest
from hyperseg_jax.files import user_path

ConfigSource: TypeAlias = str | os.PathLike[str] | ConfigDict | Mapping[str, Any]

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
_ENTRY = re.compile(r"(.+)\[(-?\d{1,9})\]")


def preset_names() -> list[str]:
    """The configs that can be given by name."""
    return sorted(path.stem for path in PRESET_FOLDER.glob("[!_]*.py"))


def load_config(source: ConfigSource, overrides: Mapping[str, Any] | None = None) -> ConfigDict:
    """A new config with every key. Those that `source` leaves out have their defaults.

    Args:
        source: A preset's name, a Python file, a run's `config.json`, a ConfigDict or a nested
            mapping. In "file.py:8", the text after the colon is passed to `get_config`.
        overrides: Keys such as "train.steps" or "eval.size[0]", with values or their text.
    """
    path = None
    if not isinstance(source, ConfigDict | Mapping):
        path, parameter = _locate(source)
        source = _read_json(path) if path.suffix == ".json" else _call_file(path, parameter)
    config, copies = base_config(), dict[int, Any]()
    try:
        _assign(config, source, copies)
    except HyperSegError as error:
        raise HyperSegError(f"{path}: {error}" if path else str(error)) from error
    _assign(config, overrides or {}, copies)
    _check_lazy_values(config)
    return config


def with_values(config: ConfigDict, values: Mapping[str, Any]) -> ConfigDict:
    """A copy of `config` with dotted keys set. Its lazy values follow them."""
    return load_config(config, values)


def set_values(config: ConfigDict, values: Mapping[str, Any]) -> None:
    """Sets dotted keys in place, converting each value to its key's type."""
    _assign(config, values, {})
    _check_lazy_values(config)


def dotted(config: Mapping[str, Any]) -> dict[str, Any]:
    """The values of a nested config, under keys such as "train.steps". Lazy values stay lazy."""
    is_config = isinstance(config, ConfigDict)
    fields = config.items(**{"preserve_field_references": True} if is_config else {})
    flat: dict[str, Any] = {}
    for name, value in fields:
        if name in SECTIONS and isinstance(value, FieldReference):
            value = value.get()
        if isinstance(value, ConfigDict | Mapping):
            flat |= {f"{name}.{key}": leaf for key, leaf in dotted(value).items()}
        else:
            flat[str(name)] = value
    return flat


def overridden_keys(overrides: Mapping[str, Any]) -> frozenset[str]:
    """The config keys that `overrides` sets: "eval.size" for "eval.size[0]"."""
    return frozenset(_split_entry(key)[0] for key in dotted(overrides))


def key_called(name: str) -> str | None:
    """The key that ends in `name`, or that other tools call so."""
    name = _OTHER_NAMES.get(name, name)
    return next((key for key in KEY_TYPES if key.rpartition(".")[2] == name), None)


def config_origin(source: ConfigSource) -> str:
    """Tells one config from another, and stays the same when defaults change.

    It is a preset's name or a digest of a file and the siblings that it imports, followed by the
    parameter, if any. A ConfigDict or a mapping gives "python".
    """
    if isinstance(source, ConfigDict | Mapping):
        return "python"
    name, parameter = _split_parameter(source)
    if os.path.isfile(path := user_path(name)):
        name = digest(b"".join(file.read_bytes() for file in with_siblings(path)))
    return ":".join([_ALIASES.get(name, name), *parameter])


def default_workdir(source: ConfigSource) -> str:
    """`runs/NAME`, or `runs/NAME-8` for "NAME.py:8"."""
    if isinstance(source, ConfigDict | Mapping):
        return str(Path("runs", "python"))
    name, parameter = _split_parameter(source)
    parts = [Path(name).stem]
    for text in parameter:
        parts.append(re.sub(r"[^\w.,=+-]", "_", text)[:40].rstrip("."))
        if parts[-1] != text:  # Two parameters must not share a folder.
            parts.append(digest(os.fsencode(text))[:8])
    return str(Path("runs", "-".join(parts)))


# Overrides and lazy values


def _assign(config: ConfigDict, values: Mapping[str, Any], copies: dict[int, Any]) -> None:
    """`copies` is `deepcopy`'s memo: references that were shared are shared in the copy too."""
    for given, value in dotted(values).items():
        key, index = _split_entry(given)
        _check_key(key)
        section, name = _field_of(config, key)
        if index is not None:
            _set_entry(section.get_ref(name), key, index, value)
        elif isinstance(value, FieldReference):
            with section.ignore_type(), _computing(key):
                section[name] = copy.deepcopy(value, copies)
        else:
            value = typed_value(key, value)
            try:
                section[name] = value
            except TypeError:  # The user's reference has another type than the key.
                section.get_ref(name).set(value, type_safe=False)


def _split_entry(key: str) -> tuple[str, int | None]:
    match = _ENTRY.fullmatch(key)
    return (match[1], int(match[2])) if match else (key, None)


def _check_key(key: str) -> None:
    if key in SECTIONS:
        raise HyperSegError(f"'{key}' is a section. Set its keys one by one, as {key}.KEY.")
    if key not in KEY_TYPES:
        meant = key_called(key.rpartition(".")[2])
        hint = f"Did you mean '{meant}'?" if meant else suggest(key, KEY_TYPES)
        raise HyperSegError(f"There is no config key '{key}'. {hint}")


def _field_of(config: ConfigDict, key: str) -> tuple[ConfigDict, str]:
    section, _, name = key.rpartition(".")
    return config[section] if section else config, name


def _set_entry(field: FieldReference, key: str, index: int, value: Any) -> None:
    """The other entries go on following whatever they follow."""
    if entry_type(key) is None:
        raise HyperSegError(f"{key} is not a list, so it has no [{index}]. Set {key} itself.")
    entry = typed_value(key, value, index)

    def replaced(entries: Iterable[Any] | None) -> tuple[Any, ...]:
        new = list(entries or ())
        if not -len(new) <= index < len(new):
            raise HyperSegError(
                f"{key} is {tuple(new)}, which has no entry [{index}]. Count from 0, or set the "
                "whole list."
            )
        new[index] = entry
        return tuple(new)

    with _computing(key):
        replaced(field.get())
        _then(field, replaced)


def _then(field: FieldReference, function: Callable[[Any], Any]) -> None:
    """Applies `function` whenever `field` is read, by any key that holds it, until it is set."""
    op: Any = SimpleNamespace(fn=function, args=())
    field.set(FieldReference(copy.copy(field), op=op))


def _check_lazy_values(config: ConfigDict) -> None:
    if running_configs():  # The config file that asked for this config may yet change it.
        return
    lazy = {k: field for k, field in dotted(config).items() if isinstance(field, FieldReference)}
    if empty := [key for key, field in lazy.items() if field.empty()]:
        raise HyperSegError(
            f"{empty[0]} is a placeholder with no value. Set it, as --config.{empty[0]}=VALUE."
        )
    for key, field in lazy.items():
        _keep_typed(key, field)


def _keep_typed(key: str, field: FieldReference) -> None:
    """Makes `field` give its key's type: `steps / 2` is a float to ml-collections."""
    with _computing(key):
        typed = typed_value(key, value := field.get())
    if repr(typed) != repr(value) and not (isinstance(typed, float) and typed == value):
        _then(field, lambda computed: typed_value(key, computed))


@contextlib.contextmanager
def _computing(key: str) -> Iterator[None]:
    try:
        yield
    except HyperSegError:
        raise
    except Exception as error:
        raise HyperSegError(
            f"{key} cannot be computed from the values that it follows ({error}). Set it too."
        ) from error


# Config files


def _split_parameter(source: str | os.PathLike[str]) -> tuple[str, list[str]]:
    """Splits at the first colon that follows a file or a preset, since names hold colons too."""
    if not isinstance(source, str | os.PathLike):
        raise HyperSegError(
            f"A config is a preset's name, a file or a ConfigDict, not {type(source).__name__}."
        )
    text = os.fspath(source)
    if not os.path.isfile(user_path(text)):
        for colon in re.finditer(":", text):
            name = text[: colon.start()]
            if os.path.isfile(user_path(name)) or _ALIASES.get(name, name) in preset_names():
                return name, [text[colon.end() :]]
    return text, []


def _locate(source: str | os.PathLike[str]) -> tuple[Path, list[str]]:
    name, parameter = _split_parameter(source)
    if not os.path.isfile(path := user_path(name)):
        if (preset := _ALIASES.get(name, name)) not in preset_names():
            raise HyperSegError(
                f"--config: '{name}' is neither a file nor a preset. "
                + suggest(path.stem.partition(":")[0], preset_names())
            )
        path = PRESET_FOLDER / f"{preset}.py"
    if parameter and path.suffix == ".json":
        raise HyperSegError(f"{path} is JSON, and takes no parameter. Leave out ':{parameter[0]}'.")
    return path, parameter


def _read_json(path: Path) -> Mapping[str, Any]:
    try:
        values = json.loads(path.read_bytes())
    except ValueError as error:
        raise HyperSegError(f"{path} is not valid JSON ({error}). Mend it, as UTF-8.") from error
    if not isinstance(values, dict):
        raise HyperSegError(f"{path} must hold a JSON object, as a run's config.json does.")
    return values


def _call_file(path: Path, parameter: list[str]) -> ConfigDict | Mapping[str, Any]:
    file, config = path.resolve(), None
    with own_siblings(file.parent):
        with errors_located(str(path), file.parent):
            get_config = getattr(run_config(file), "get_config", None)
        if callable(get_config):
            _check_parameter(get_config, path, parameter)
            with errors_located(str(path), file.parent):
                config = get_config(*parameter)
    if not isinstance(config, ConfigDict | Mapping):
        raise HyperSegError(f"{path} must define get_config(), returning a ConfigDict.")
    return config


def _check_parameter(get_config: Callable[..., Any], path: Path, parameter: list[str]) -> None:
    signature = inspect.signature(get_config)
    try:
        signature.bind(*parameter)
    except TypeError:
        fix = f"It can be given one string, as --config={path}:TEXT."
        if parameter and not signature.parameters:
            fix = f"It takes no parameter: leave out ':{parameter[0]}'."
        raise HyperSegError(f"{path} defines get_config{signature}. {fix}") from None
