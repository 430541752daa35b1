"""Keeps the names of earlier releases working after they have moved, with a DeprecationWarning."""

import importlib
import importlib.util
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def deprecated(old: str, new: str) -> None:
    """Warns the caller of the function that calls this."""
    warnings.warn(f"{old} is deprecated. Use {new}.", DeprecationWarning, stacklevel=3)


def names_from(module: str, homes: Sequence[str]) -> Callable[[str], Any]:
    """A `__getattr__` for `module` that looks in `homes`, which are relative to `hyperseg_jax`."""

    def find(name: str) -> Any:
        if name == "__all__":
            return sorted({n for home in homes for n in vars(_home(home)) if n[0] != "_"})
        for home in map(_home, () if name.startswith("__") else homes):
            if name in vars(home):
                deprecated(f"{module}.{name}", f"{home.__name__}.{name}")
                return getattr(home, name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


def keep_importable(package: str, homes: Mapping[str, Sequence[str]]) -> None:
    """Serves each former module of `package` from the modules that now hold its names."""
    sys.meta_path.append(_Finder({f"{package}.{old}": new for old, new in homes.items()}))


def _home(name: str) -> ModuleType:
    return importlib.import_module(f"hyperseg_jax.{name}")


class _Finder:
    def __init__(self, homes: Mapping[str, Sequence[str]]) -> None:
        self._homes = homes

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        loader: Any = self
        return importlib.util.spec_from_loader(name, loader) if name in self._homes else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = names_from(module.__name__, self._homes[module.__name__])
