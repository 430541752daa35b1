"""Runs a user's Python files: configs, the siblings that they import, and what `--import` names."""

import ast
import contextlib
import hashlib
import importlib.machinery
import importlib.util
import os
import re
import sys
import traceback
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import user_path

_PACKAGE = Path(__file__).parent.parent
_NEVER_SIBLINGS = sys.stdlib_module_names | {"__main__", _PACKAGE.name}
# The modules that config files have imported from beside themselves. Each load runs them afresh.
_siblings: dict[str, ModuleType] = {}


def import_code(target: str) -> ModuleType:
    """Imports a Python file, or a module by its name, once. The current folder is searched too.

    A file keeps its own name as a module unless another module has that name. The folder stays on
    `sys.path`, so that the code can import its siblings later as well.
    """
    path = user_path(target).absolute()
    is_name = all(part.isidentifier() for part in target.split(".")) and path.suffix != ".py"
    if not is_name and (path / "__init__.py").is_file():
        path /= "__init__.py"
    if not is_name and not os.path.isfile(path):
        raise HyperSegError(f"--import: there is no file {target}. Give a Python file or a module.")
    if not is_name:
        return _import_file(path.resolve())
    with _searching(Path.cwd()), errors_located(target, Path.cwd()):
        try:
            return importlib.import_module(target)
        except ModuleNotFoundError as error:
            if not f"{target}.".startswith(f"{error.name}."):
                raise
    raise HyperSegError(
        f"--import: there is no module '{target}', here or installed. Give a file as NAME.py."
    )


def run_config(file: Path) -> ModuleType:
    """Runs a config file afresh, inside `own_siblings`."""
    return _execute(_unique_name(file), file)


def with_siblings(path: Path) -> list[Path]:
    """`path`, and the files beside it that its import statements name, and theirs in turn."""
    files = [path.resolve()]
    folder = files[0].parent
    for file in files:
        for name in sorted(_imported_names(file) - _NEVER_SIBLINGS):
            found = [folder / f"{name}.py", *sorted((folder / name).glob("*.py"))]
            files += [each for each in found if each.is_file() and each not in files]
    return files


def _imported_names(file: Path) -> set[str]:
    try:
        nodes = list(ast.walk(ast.parse(file.read_bytes())))
    except (SyntaxError, ValueError):
        return set()
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module]
    return {name.partition(".")[0] for name in names}


def digest(data: bytes) -> str:
    """Short, and the same in every release."""
    return hashlib.sha256(data).hexdigest()[:16]


class _SourceLoader(importlib.machinery.SourceFileLoader):
    """Compiles anew each time. A .pyc misses an edit of equal length made within a second."""

    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(self.get_data(self.path), self.path)


class _SiblingFinder:
    """Finds a folder's modules before any others, except those of the standard library."""

    def __init__(self, folder: Path, *, of_config: bool = False) -> None:
        self.folder, self.of_config, self.found = folder, of_config, set[str]()

    def find_spec(
        self, name: str, path: Any = None, target: Any = None
    ) -> importlib.machinery.ModuleSpec | None:
        search = importlib.machinery.PathFinder.find_spec
        if path is not None or name in _NEVER_SIBLINGS:
            return None
        spec = search(name, [str(self.folder)])
        if spec is None or (spec.origin is None and search(name)):  # A mere folder comes last.
            return None
        if spec.origin and spec.origin.endswith(".py"):
            spec.loader = _SourceLoader(name, spec.origin)
        self.found.add(name)
        return spec

    def namesakes(self) -> set[str]:
        """The names of the folder's modules that are taken by the user's modules elsewhere."""
        taken = set()
        for name in {file.stem for file in self.folder.iterdir()} - _NEVER_SIBLINGS:
            file = getattr(sys.modules.get(name), "__file__", None)
            own = [self.folder / f"{name}.py", self.folder / name / "__init__.py"]
            own = [each.resolve() for each in own if each.is_file()]
            if file and own and Path(file).resolve() not in own and not _is_library(file):
                taken.add(name)
        return taken


def running_configs() -> list[_SiblingFinder]:
    """The finders of the config files that are running, the innermost first."""
    return [each for each in sys.meta_path if isinstance(each, _SiblingFinder) and each.of_config]


@contextlib.contextmanager
def _finding(finder: _SiblingFinder) -> Iterator[None]:
    importlib.invalidate_caches()
    sys.meta_path.insert(0, finder)
    try:
        yield
    finally:
        sys.meta_path.remove(finder)


@contextlib.contextmanager
def _searching(folder: Path) -> Iterator[None]:
    with _finding(_SiblingFinder(folder)):
        yield
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


@contextlib.contextmanager
def own_siblings(folder: Path) -> Iterator[None]:
    """Lets a config import from its folder, and hides what other configs imported from theirs.

    Siblings stay in `sys.modules` until their names are needed, since `inspect` looks there.
    """
    finder = _SiblingFinder(folder, of_config=True)
    earlier = _take_modules(name for name in _siblings if sys.modules.get(name) is _siblings[name])
    namesakes = _take_modules(finder.namesakes())
    try:
        with _finding(finder):
            yield
    finally:
        _siblings.update({name: sys.modules[name] for name in finder.found if name in sys.modules})
        outer = running_configs()
        _take_modules({*namesakes, *(outer[0].namesakes() & finder.found if outer else ())})
        sys.modules.update(namesakes)
        if not outer:
            free = {name for name in earlier if name not in sys.modules}
            sys.modules.update({k: v for k, v in earlier.items() if k.partition(".")[0] in free})


def _take_modules(names: Iterable[str]) -> dict[str, ModuleType]:
    """Removes modules from `sys.modules`, with their submodules."""
    tops = set(names)
    return {k: sys.modules.pop(k) for k in list(sys.modules) if k.partition(".")[0] in tops}


def _import_file(file: Path) -> ModuleType:
    named = file.parent if file.name == "__init__.py" else file.with_suffix("")
    name = named.name if _is_free(named.name, file) else _unique_name(file)
    _siblings.pop(name, None)  # No config may run it again.
    with _searching(named.parent), errors_located(str(file), named.parent):
        return sys.modules.get(name) or _execute(name, file)


def _is_free(name: str, file: Path) -> bool:
    """Whether `import name` means `file` or nothing."""
    if not name.isidentifier() or name in _NEVER_SIBLINGS:
        return False
    if name in sys.modules:
        return Path(getattr(sys.modules[name], "__file__", None) or "").resolve() == file
    spec = importlib.util.find_spec(name)
    return spec is None or Path(spec.origin or "").resolve() == file


def _unique_name(file: Path) -> str:
    return re.sub(r"\W", "_", file.stem) + "_" + digest(os.fsencode(file))[:8]


def _execute(name: str, file: Path) -> ModuleType:
    loader = _SourceLoader(name, str(file))
    spec = importlib.util.spec_from_file_location(name, file, loader=loader)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    return module


@contextlib.contextmanager
def errors_located(subject: str, folder: Path) -> Iterator[None]:
    """Words an error with the last line that the user's code reached."""
    try:
        yield
    except (Exception, SystemExit) as error:
        places = [(f.filename, f.lineno) for f in traceback.extract_tb(error.__traceback__)]
        cause = str(error)
        if isinstance(error, SyntaxError) and error.filename:
            places, cause = [*places, (error.filename, error.lineno)], error.msg
        own = [p for p in places if Path(p[0]).is_relative_to(folder) and not _is_library(p[0])]
        own = own or [
            p
            for p in places
            if not p[0].startswith("<") and not Path(p[0]).is_relative_to(_PACKAGE)
        ]
        place = f"{own[-1][0]}, line {own[-1][1]}" if own and own[-1][1] else subject
        kind = "" if isinstance(error, HyperSegError) else f"{type(error).__name__}: "
        raise HyperSegError(
            f"{place}: {kind}{' '.join(cause.split())} (Mend the file; it is UTF-8 Python.)"
        ) from error


def _is_library(file: str) -> bool:
    folders = (_PACKAGE, Path(os.__file__).parent)
    is_installed = bool({"site-packages", "dist-packages"} & set(Path(file).parts))
    return is_installed or any(Path(file).is_relative_to(folder) for folder in folders)
