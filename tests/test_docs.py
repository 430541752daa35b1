"""The manual's examples run, its links lead somewhere, and it names every config key."""

import argparse
import os
import re
import shutil
import subprocess
import sys

import pytest
from PIL import Image

from hyperseg_jax.config.defaults import base_config
from hyperseg_jax.config.loading import dotted
from hyperseg_jax.main import COMMANDS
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
    assert run_examples("api.md")["loss"] > 0
    assert run_examples("training.md")["get_config"]().model.backbone == "efficientnet-b0"
    assert run_examples("datasets.md")["images"].shape == (8, 128, 128, 3)
    for kind in ("onnx", "stablehlo"):
        status, text = cli(
            "export", "--model=runs/demo", f"--format={kind}", f"--output=model.{kind}"
        )
        assert status == 0 and "Stretch each image" in text
    assert run_examples("export.md")["mask"].size == (90, 50)


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda path: path.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = (page.parent / target).resolve() if target else page.resolve()
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


KEYS = dotted(base_config().to_dict())
# The pages that list each section's keys.
KEY_PAGES = {"model": ["model"], "data": ["data-reference"], "augment": ["datasets"]}
KEY_PAGES |= {"teacher": ["unlabelled"]}
PARSERS = {name: argparse.ArgumentParser(allow_abbrev=False) for name in COMMANDS}
for name, parser in PARSERS.items():
    COMMANDS[name].add_arguments(parser)


@pytest.mark.parametrize("key", sorted(KEYS.keys() - {"data.path"}))  # That is --data.
def test_every_config_key_has_a_row_on_its_sections_page(key):
    section, _, name = key.rpartition(".")
    names = KEY_PAGES.get(section, ["training", "rare-options"])
    text = "".join(PAGES[ROOT / f"docs/{page}.md"] for page in names)
    first_cells = " ".join(re.findall(r"^\| ([^|]*)\|", text, re.MULTILINE))
    flag = f"--{name.replace('_', '-')}"
    spellings = {key, *[name] * (section in KEY_PAGES), *[flag] * (section == "data")}
    assert spellings & set(re.findall(r"`([\w.-]+)[`=]", first_cells))


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda path: path.name)
def test_the_keys_and_commands_that_a_page_names_exist(page):
    sections = "|".join({key.split(".")[0] for key in KEYS if "." in key})
    named = re.findall(rf"(?:--config\.|`)((?:{sections})\.\w+)[`=]", PAGES[page])
    others = r".*\.(hsg|onnx|safetensors|stablehlo|txt|json|yaml|py)"
    others += r"|model\..*" * (page.name == "deploy.md")  # There it is the runtime's object.
    assert {key for key in named if not re.fullmatch(others, key)} <= KEYS.keys()
    for command, rest in re.findall(r"\bhyperseg-jax (\w+) (--[^`#\n]*)", PAGES[page]):
        flags = {word for word in re.findall(r"(?<!\S)--[\w.-]+", rest) if "." not in word}
        assert flags <= PARSERS[command]._option_string_actions.keys(), rest


@pytest.mark.slow
def test_the_readmes_demo_learns_with_a_users_settings(tmp_path):
    """All other runs here are compiled without most of XLA's optimisations."""
    (command,) = re.findall(r"pip install -e \. && python (.*)", PAGES[ROOT / "README.md"])
    ours = "JAX_DISABLE", "JAX_NUMPY", "JAX_COMPILATION", "JAX_PERSISTENT", "HYPERSEG_KEEP"
    env = {key: value for key, value in os.environ.items() if not key.startswith(ours)}
    subprocess.run([sys.executable, *command.split()], cwd=tmp_path, env=env, check=True)
    assert float(rows(tmp_path / "runs/demo")[-1]["miou"]) > 0.95
    assert list(tmp_path.glob("runs/demo/samples/*.jpg"))
