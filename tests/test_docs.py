"""The manual's examples run, its links lead somewhere, and it names every config key."""

import re
import shutil

import pytest
from PIL import Image

from hyperseg_jax.config.defaults import base_config
from hyperseg_jax.config.loading import dotted
from tests.runs import ROOT

PAGES = {
    path: path.read_text(encoding="utf-8") for path in (ROOT / "README.md", *ROOT.glob("docs/*.md"))
}


def run_examples(name):
    examples = re.findall(r"```python\n(.*?)```", PAGES[ROOT / "docs" / name], re.DOTALL)
    exec(compile("\n".join(examples), name, "exec"), namespace := {})
    return namespace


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


def test_every_config_key_is_described():
    text = "".join(PAGES.values())
    for key in dotted(base_config().to_dict()):
        name = key.rpartition(".")[2]
        assert any(
            form in text for form in (f"{key}`", f"`{name}`", f"--{name.replace('_', '-')}")
        ), key
