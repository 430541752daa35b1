"""Imports point one way."""

import ast
import collections
import graphlib
import re

from tests.runs import ROOT

# Each may import those after it.
ORDER = ["main", "cli", "gpu", "training", "report", "config", "evaluation", "export", "results"]
ORDER += ["inference", "formats", "card", "data", "media", "models", "ops", "process", "terminal"]
ORDER += ["files", "errors", "moved"]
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
    imports["hyperseg_jax"] = set()  # It lists the public names, and imports each on first use.
    order = list(graphlib.TopologicalSorter(imports).static_order())  # A cycle raises.
    assert order.index("hyperseg_jax.errors") < order.index("hyperseg_jax.main")


def test_no_two_classes_share_a_name():
    bodies = (ast.parse(path.read_text(encoding="utf-8")).body for path in PACKAGE.rglob("*.py"))
    names = [node.name for body in bodies for node in body if isinstance(node, ast.ClassDef)]
    assert [name for name, count in collections.Counter(names).items() if count > 1] == []


def test_only_a_familys_own_file_knows_its_classes():
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("models/backbones/*.py")):
        assert not re.search(r"(ResNet|EfficientNet)Spec", path.read_text(encoding="utf-8")), path
