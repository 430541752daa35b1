"""Imports point one way."""

import ast
import graphlib

from tests.runs import ROOT

# Each may import those after it.
ORDER = ["main", "cli", "training", "config", "evaluation", "export", "results", "inference"]
ORDER += ["formats", "card", "data", "media", "models", "ops", "process", "terminal", "files"]
ORDER += ["errors", "moved"]
PACKAGE = ROOT / "hyperseg_jax"


def test_imports_point_one_way():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("hyperseg_jax."):
                other = node.module.split(".")[1]
                assert ORDER.index(other) >= ORDER.index(own), f"{path} imports {node.module}"
                assert own not in ("models", "ops") or other != "files"


def test_no_modules_import_each_other_even_for_types_or_inside_functions():
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }
    imports = {module: set() for module in files}
    for module, path in files.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module in files:
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                imports[module] |= {name if name in files else node.module for name in names}
    order = list(graphlib.TopologicalSorter(imports).static_order())  # A cycle raises.
    assert order.index("hyperseg_jax.errors") < order.index("hyperseg_jax.main")
