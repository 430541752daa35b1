"""The manual's examples run, its links lead somewhere, and it names every config key."""

import argparse
import importlib
import os
import re
import shutil
import subprocess
import sys

import pytest
from PIL import Image

from hyperseg_jax.cli.flags import add_import_flag
from hyperseg_jax.config.defaults import base_config
from hyperseg_jax.config.loader import dotted
from hyperseg_jax.main import COMMANDS
from hyperseg_jax.models.backbones import all_backbones
from tests.runs import ROOT, rows

PAGES = {
    path: path.read_text(encoding="utf-8") for path in (ROOT / "README.md", *ROOT.glob("docs/*.md"))
}


def run_examples(name):
    examples = re.findall(r"```python\n(.*?)```", PAGES[ROOT / "docs" / name], re.DOTALL)
    exec(compile("\n".join(examples), name, "exec"), namespace := {})
    return namespace


@pytest.mark.slow
def test_the_api_examples(trained_run, tmp_path, monkeypatch, cli):
    shutil.copytree(trained_run, tmp_path / "runs/demo")
    Image.new("RGB", (90, 50), "skyblue").save(tmp_path / "street.jpg")
    monkeypatch.chdir(tmp_path)
    for kind in ("onnx", "stablehlo"):
        status, text = cli(
            "export", "--model=runs/demo", f"--format={kind}", f"--output=model.{kind}"
        )
        assert status == 0 and "Stretch each image" in text
    assert cli("export", "--model=runs/demo", "--format=native", "--output=model.hsg")[0] == 0
    runtime = importlib.import_module("hyperseg_jax.runtime")  # Our copy of that package.
    monkeypatch.setitem(sys.modules, "hyperseg_runtime", runtime)
    deployed = run_examples("deploy.md")
    assert deployed["mask"].size == (90, 50) and deployed["confidence"].shape == (50, 90)


@pytest.mark.slow
def test_the_python_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_examples("python.md")
    assert names["scores"].miou > 0.9 and names["logits"].shape == (2, 64, 64, 2)
    assert "leaf" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_extending_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        assert run_examples("extend.md")["run"].finished
    finally:
        all_backbones().pop("small", None)
    assert rows(tmp_path / "runs/own")[-1]["step"] == "20" and (tmp_path / "small.hsg").exists()


@pytest.mark.parametrize("page", ["extend.md", "development.md"])
def test_the_files_that_a_page_names_exist(page):
    paths = re.findall(r"`((?:\w+/)+(?:\w+\.py)?)`", PAGES[ROOT / "docs" / page])
    roots = ROOT, ROOT / "hyperseg_jax", ROOT / "hyperseg_jax/data"
    assert paths and [x for x in paths if not any((root / x).exists() for root in roots)] == []


def test_the_config_file_example():
    assert run_examples("config.md")["get_config"]().model.backbone == "efficientnet-b0"


def test_the_papers_example_counts_what_its_table_says():
    millions = run_examples("paper.md")["millions"]
    assert re.search(rf"^`cityscapes_m` .*\| {millions:.2f}/", PAGES[ROOT / "docs/paper.md"], re.M)


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda path: path.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = (page.parent / target).resolve() if target else page.resolve()
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


KEYS = dotted(base_config().to_dict())
# The list in each section of the config reference, by its heading.
KEY_LISTS = {
    section.partition("\n")[0]: "\n".join(re.findall(r"^- .*", section, re.MULTILINE))
    for section in PAGES[ROOT / "docs/config.md"].split("\n## ")
}
PARSERS = {name: argparse.ArgumentParser(allow_abbrev=False) for name in COMMANDS}
for name, parser in PARSERS.items():
    COMMANDS[name].add_arguments(parser)
    add_import_flag(parser)


@pytest.mark.parametrize("key", sorted(KEYS))
def test_every_config_key_is_listed_in_its_section_with_its_true_default(key):
    section, _, name = key.rpartition(".")
    listed = KEY_LISTS[section or "train"]
    assert f"`{name}`" in listed
    if stated := re.search(rf"`{name}` \(`?(?!-)([^\s`)]+?)(?:[`)]|, )", listed):
        value = KEYS[key]
        parts = value if isinstance(value, tuple) else [value]
        texts = [f"{part:g}" if isinstance(part, float) else str(part).lower() for part in parts]
        assert stated[1] in (",".join(texts), "x".join(texts))


@pytest.mark.parametrize("section", sorted({key.split(".")[0] for key in KEYS if "." in key}))
def test_each_entry_of_the_config_reference_begins_with_a_key(section):
    for name in re.findall(r"^- `(\w+)`", KEY_LISTS[section], re.MULTILINE):
        assert name in KEYS or f"{section}.{name}" in KEYS


def flags_in(text):
    return {word for word in re.findall(r"(?<!\S)--[\w.-]+", text) if "." not in word}


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda path: path.name)
def test_the_keys_and_commands_that_a_page_names_exist(page):
    text = PAGES[page]
    sections = "|".join({key.split(".")[0] for key in KEYS if "." in key})
    named = re.findall(rf"(?:--config\.|`)((?:{sections})\.\w+)[`=]", text)
    files = r".*\.(hsg|onnx|safetensors|stablehlo|txt|json|yaml|py)"
    assert {key for key in named if not re.fullmatch(files, key)} <= KEYS.keys()
    for command, rest in re.findall(r"\bhyperseg-jax (\w+) (--[^`#\n]*)", text):
        assert flags_in(rest) <= PARSERS[command]._option_string_actions.keys(), rest
    for script, rest in re.findall(r"\b(launch/\w+\.sh)([^`#\n]*)", text):
        assert (ROOT / script).exists(), script
        assert flags_in(rest) <= PARSERS["train"]._option_string_actions.keys(), rest
    for name, rest in re.findall(r"python -m benchmarks\.([a-z_]+)([^`#\n]*)", text):
        source = (ROOT / f"benchmarks/{name}.py").read_text(encoding="utf-8")
        assert all(f'"{flag}"' in source for flag in flags_in(rest)), rest


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda path: path.name)
def test_a_flag_that_is_named_alone_belongs_to_a_command_or_a_benchmark(page):
    known = {flag for parser in PARSERS.values() for flag in parser._option_string_actions}
    for script in ROOT.glob("benchmarks/*.py"):
        known |= set(re.findall(r'"(--[\w-]+)"', script.read_text(encoding="utf-8")))
    known.add("--force-reinstall")  # That is pip's.
    assert set(re.findall(r"`(--[\w-]+)[`= ]", PAGES[page])) <= known


@pytest.mark.slow
def test_the_readmes_demo_learns_with_a_users_settings(tmp_path):
    """All other runs here are compiled without most of XLA's optimisations."""
    (command,) = re.findall(r"pip install -e \. && python (.*)", PAGES[ROOT / "README.md"])
    ours = "JAX_DISABLE", "JAX_NUMPY", "JAX_COMPILATION", "JAX_PERSISTENT", "HYPERSEG_KEEP"
    env = {key: value for key, value in os.environ.items() if not key.startswith(ours)}
    subprocess.run([sys.executable, *command.split()], cwd=tmp_path, env=env, check=True)
    assert float(rows(tmp_path / "runs/demo")[-1]["miou"]) > 0.95
    assert list(tmp_path.glob("runs/demo/samples/*.jpg"))
