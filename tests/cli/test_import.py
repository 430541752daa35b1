"""`--import` runs the user's code first."""

import inspect
import os
import subprocess
import sys
from pathlib import Path

import pytest

from hyperseg_jax.cli import flags
from hyperseg_jax.config.loader import load_config
from hyperseg_jax.config.user_code import import_code
from hyperseg_jax.main import COMMANDS, _parse
from hyperseg_jax.models import backbones
from tests.runs import ROOT

ANNOUNCES = "print('imported', __name__)\nclass Net: pass\n"


@pytest.fixture(autouse=True)
def own_modules(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("code").mkdir()
    Path("code/nets.py").write_text(ANNOUNCES)
    yield
    for name, module in list(sys.modules.items()):
        if str(vars(module).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]


@pytest.mark.parametrize(
    ("line", "command"),
    [
        ("--import=a --import b compare x", "compare"),
        ("--import a compare x --import=b", "compare"),
        ("--import a --config=demo --import=b", "train"),
        ("--config.seed=1 --import=a --import=b", "train"),
    ],
)
def test_it_may_stand_anywhere(line, command):
    args = _parse(line.split())
    assert (args.command, args.imports) == (command, ["a", "b"])


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_it(command, cli):
    assert "--import" in cli("--import=x", command, "--help")[1]


def test_a_file_is_a_real_module_that_runs_once(capsys):
    Path("code/mine.py").write_text("import nets\ndef later():\n    import late\n    return late")
    Path("code/late.py").touch()
    Path("code/conf.py").write_text("import nets\ndef get_config():\n    return {}")
    args = _parse(["--import=code/mine.py", "--import=code/../code/nets.py"])
    flags.run_imports(args)
    load_config("code/conf.py")
    flags.run_imports(args)
    assert capsys.readouterr().out == "imported nets\n"
    assert inspect.getsourcefile(sys.modules["nets"].Net) == str(Path("code/nets.py").resolve())
    assert sys.modules["mine"].later().__name__ == "late"


def test_what_a_config_has_imported_is_not_run_again(capsys):
    Path("code/conf.py").write_text("import nets\ndef get_config():\n    return {}")
    load_config("code/conf.py")
    import_code("code/nets.py")
    load_config("code/conf.py")
    assert capsys.readouterr().out == "imported nets\n"


@pytest.mark.parametrize("name", ["json.py", "numpy.py", "my-net.py", "nets.py", "__main__.py"])
def test_a_file_never_takes_another_modules_name(name):
    import_code("code/nets.py")
    before = sys.modules.get(Path(name).stem)
    Path(name).write_text(ANNOUNCES)
    module = import_code(name)
    assert import_code(name) is module is sys.modules[module.Net.__module__] is not before
    assert sys.modules.get(Path(name).stem) is before


@pytest.mark.parametrize("target", ["pack", "pack.part", "pack/", "pack/__init__.py"])
def test_a_package_in_the_current_folder(target):
    Path("pack").mkdir()
    Path("pack/__init__.py").write_text("from . import part")
    Path("pack/part.py").write_text(ANNOUNCES)
    import_code(target)
    assert sys.modules["pack"].part.Net


@pytest.mark.parametrize(
    ("target", "text", "message"),
    [
        ("gone.py", "", "there is no file gone.py"),
        ("gone", "", "there is no module 'gone'"),
        ("", "", "there is no file"),
        ("bad.py", "\n1 / 0", "bad.py, line 2: ZeroDivisionError: division by zero"),
        ("bad", "\nimport gone", "bad.py, line 2: ModuleNotFoundError: No module named 'gone'"),
        ("bad.py", "\n\ndef f(:", "bad.py, line 3: SyntaxError"),
        ("bad.py", "import json\njson.loads('')", "bad.py, line 2: JSONDecodeError"),
        ("bad.py", "raise SystemExit(0)", "bad.py, line 1: SystemExit"),
    ],
)
def test_an_error_has_its_file_line_and_cause(target, text, message, cli):
    Path("bad.py").write_text(text)
    status, output = cli("compare", ".", f"--import={target}")
    assert status == 1 and message in output and "bad" not in sys.modules, output


REGISTERS = """
import flax.linen as nn
import hyperseg_jax as hs

class Net(nn.Module):
    @nn.compact
    def __call__(self, images, train):
        return [nn.Conv(8, (1, 1), 2**level)(images) for level in range(1, 6)]

hs.register_backbone("imported_net", Net)

def get_config():
    return {"model": {"backbone": "imported_net"}}
"""


@pytest.mark.parametrize("in_config", [False, True])
def test_a_backbone_is_registered(in_config, cli):
    Path("code/mine.py").write_text(REGISTERS)
    try:
        load_config("code/mine.py") if in_config else cli("--import=code/mine.py", "compare", ".")
        assert tuple(backbones.find("imported_net").feature_widths) == (8,) * 5
    finally:
        backbones.all_backbones().pop("imported_net", None)


@pytest.mark.slow
@pytest.mark.parametrize("as_module", [False, True])
def test_both_commands_find_modules_here_and_a_configs_siblings(as_module):
    """A console script has its own folder on `sys.path`, and `python -m` the current one."""
    Path("bin").mkdir()
    Path("bin/script").write_text("import sys, hyperseg_jax.main as m; sys.exit(m.main())")
    Path("here.py").write_text(ANNOUNCES)
    Path("nets.py").write_text("raise ValueError('not the sibling')")
    Path("code/conf.py").write_text("import nets\ndef get_config():\n    return {'sead': 1}")
    start = ["-m", "hyperseg_jax.main"] if as_module else ["bin/script"]
    words = [sys.executable, *start, "--import=here", "profile", "--config=code/conf.py"]
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(words, env=env, capture_output=True, text=True, check=False)
    assert done.stdout == "imported here\nimported nets\n" and "key 'sead'" in done.stderr
