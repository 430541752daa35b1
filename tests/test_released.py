"""Every released name still works, and our own code and manual use none that is deprecated."""

import ast
import functools
import importlib
import inspect
import re
import warnings

import pytest

from tests.released_names import LISTING
from tests.runs import ROOT

RELEASED = dict([*line.split(" ", 1), ""][:2] for line in LISTING.read_text().splitlines())
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def check_calls(released, today):
    """The fullest and the shortest call bind, and each argument reaches its own name."""
    empty, parameters = inspect.Parameter.empty, inspect.signature(released).parameters.values()
    for given in (parameters, [p for p in parameters if p.default is empty]):
        positional = [p.name for p in given if p.kind <= p.POSITIONAL_OR_KEYWORD]
        keywords = {p.name: p.name for p in given if p.kind is p.KEYWORD_ONLY}
        bound = inspect.signature(today).bind(*positional, **keywords).arguments
        assert all(name == value for name, value in bound.items() if isinstance(value, str))


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_module_keeps_its_names_and_signatures(name):
    module = importlib.import_module(name)
    assert not hasattr(module, "no_such_name")
    for entry in RELEASED[name].split():
        path, _, arguments = entry.partition("(")
        found = functools.reduce(getattr, path.split("."), module)
        if arguments:
            try:
                check_calls(eval(f"lambda {arguments[:-1]}: None"), found)
            except (TypeError, AssertionError) as error:
                pytest.fail(f"{name}.{entry} is now {inspect.signature(found)}: {error}")


@pytest.mark.parametrize("today", [lambda b, a: 0, lambda a: 0, lambda a, b: 0, lambda a, c=0: 0])
def test_a_changed_signature_is_noticed(today):
    with pytest.raises((TypeError, AssertionError)):
        check_calls(lambda a, b=0: 0, today)


def test_a_moved_name_warns_and_says_where_it_is():
    with pytest.warns(DeprecationWarning, match="Use hyperseg_jax.media.drawing.overlay") as caught:
        from hyperseg_jax.data.drawing import overlay
    assert overlay.__module__ == "hyperseg_jax.media.drawing" and caught[0].filename == __file__


def our_code():
    for folder in ("hyperseg_jax", "configs", "benchmarks", "docs", "examples"):
        yield from (path.read_text(encoding="utf-8") for path in (ROOT / folder).rglob("*.py"))
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        yield from re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def test_we_import_no_deprecated_name():
    nodes = [node for text in our_code() for node in ast.walk(ast.parse(text))]
    imports = [
        n for n in nodes if isinstance(n, ast.ImportFrom) and "hyperseg_jax" in str(n.module)
    ]
    assert len(imports) > 500
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".* is deprecated. Use ")
        for line in set(map(ast.unparse, imports)):
            exec(line, {})


def test_a_renamed_name_warns_too():
    with pytest.warns(DeprecationWarning, match="Use hyperseg_jax.training.resume.lock_workdir"):
        from hyperseg_jax.training.resuming import exclusive
    assert exclusive.__name__ == "lock_workdir"
    names = {}
    exec("from hyperseg_jax.results.wanted import *", names)
    assert names["Wanted"] is names["SaveOptions"]


@pytest.mark.parametrize("name", RELEASED)
def test_a_star_import_gives_the_released_names(name):
    exec(f"from {name} import *", found := {})
    wanted = {entry.partition("(")[0].partition(".")[0] for entry in RELEASED[name].split()}
    assert wanted <= found.keys()
