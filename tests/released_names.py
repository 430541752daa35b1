"""Lists what the released commits offer, with signatures, for test_released.py.

After a release, add its commit below and run `python -m tests.released_names`.
"""

import ast
import subprocess
from pathlib import Path

RELEASES = ("6e47a93", "d1ab228")
LISTING = Path(__file__).with_suffix(".txt")
PACKAGES = {
    "hyperseg_jax/": "hyperseg_jax/",
    "configs/": "hyperseg_jax/configs/",
    "runtime/python/hyperseg_runtime/": "hyperseg_jax/runtime/",
}


def git(*words):
    return subprocess.check_output(["git", *words], cwd=LISTING.parent.parent, text=True)


def signature(function):
    """Its parameters in Python's syntax, without types, and with 0 for any default."""
    arguments = function.args
    for node in ast.walk(arguments):
        if isinstance(node, ast.arg):
            node.annotation = None
    arguments.defaults = [ast.Constant(0) for _ in arguments.defaults]
    arguments.kw_defaults = [default and ast.Constant(0) for default in arguments.kw_defaults]
    decorators = {ast.unparse(decorator) for decorator in function.decorator_list}
    if "classmethod" in decorators:
        del arguments.args[0]
    is_value = any(name.endswith("property") for name in decorators)
    return "" if is_value else f"({ast.unparse(arguments).replace(' ', '')})"


def constructor(node):
    """The signature that the fields of a dataclass or a NamedTuple give it, if it is one."""
    decorators = " ".join(map(ast.unparse, node.decorator_list))
    bases = list(map(ast.unparse, node.bases))
    if bases != ["NamedTuple"] and (bases or "dataclass" not in decorators):
        return ""
    words = ["*"] if "kw_only=True" in decorators else []
    for field in (field for field in node.body if isinstance(field, ast.AnnAssign)):
        value = ast.unparse(field.value) if field.value else ""
        is_required = not value or ("field(" in value and "default" not in value)
        if "ClassVar" not in ast.unparse(field.annotation) and "init=False" not in value:
            words.append(field.target.id + ("" if is_required else "=0"))
    return f"({','.join(words)})"


def offered(body, inside_class=False):
    for node in body:
        if isinstance(node, ast.FunctionDef):
            if not any(ast.unparse(decorator) == "overload" for decorator in node.decorator_list):
                yield node.name, signature(node)
        elif isinstance(node, ast.ClassDef):
            yield node.name, constructor(node)
            yield from ((f"{node.name}.{name}", how) for name, how in offered(node.body, True))
        elif isinstance(node, ast.Assign) or (isinstance(node, ast.AnnAssign) and not inside_class):
            for target in getattr(node, "targets", None) or [node.target]:
                names = getattr(target, "elts", [target])
                yield from ((name.id, "") for name in names if isinstance(name, ast.Name))


def is_public(dotted):
    return all(part[0] != "_" or part in ("__init__", "__call__") for part in dotted.split("."))


def listing(commit):
    for path in git("ls-tree", "-r", "--name-only", commit, *PACKAGES).splitlines():
        folder = next(folder for folder in PACKAGES if path.startswith(folder))
        module = (PACKAGES[folder] + path.removeprefix(folder)).removesuffix(".py")
        module = module.removesuffix("/__init__").replace("/", ".")
        if path.endswith(".py") and is_public(module):
            body = ast.parse(git("show", f"{commit}:{path}")).body
            entries = [name + how for name, how in offered(body) if is_public(name)]
            for node in body:
                if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__":
                    entries += ast.literal_eval(node.value)
            yield module, entries


if __name__ == "__main__":
    modules = {}
    for release in RELEASES:
        for module, entries in listing(release):
            modules.setdefault(module, {}).update(dict.fromkeys(entries))
    lines = (" ".join([module, *entries]) for module, entries in sorted(modules.items()))
    LISTING.write_text("".join(f"{line}\n" for line in lines))
