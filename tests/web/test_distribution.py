"""How the built runtime reaches a user: committed, and in the package, with no compiler."""

import filecmp
import os
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pytest

from hyperseg_jax import HyperSegError, export_model
from hyperseg_jax.export.plan import probe_images
from hyperseg_jax.formats import orbax_model
from tests import small_models
from tests.runs import ROOT
from tests.runtime.tools import need, run
from tests.web.hosting import serve


@pytest.mark.slow
def test_the_committed_webassembly_is_what_the_sources_give(tmp_path):
    need(f"{os.environ.get('HYPERSEG_EMSCRIPTEN', '$HYPERSEG_EMSCRIPTEN')}/bin/emcc", "cmake")
    run(sys.executable, ROOT / "runtime/web/build.py", f"--output={tmp_path}")
    for name in ("hyperseg.wasm", "hyperseg.js", "NOTICES.txt"):
        is_same = filecmp.cmp(tmp_path / name, ROOT / "runtime/web/wasm" / name, shallow=False)
        assert is_same, f"{name} is out of date: run runtime/web/build.py, and commit the result"


@pytest.mark.slow
def test_a_package_that_was_installed_without_a_compiler_exports_a_site(tmp_path, exported, page):
    source, installed, model = tmp_path / "source", tmp_path / "installed", exported()[0]
    skipped = shutil.ignore_patterns("*.so", "__pycache__", "build")
    for name in ("hyperseg_jax", "configs", "runtime"):
        shutil.copytree(ROOT / name, source / name, ignore=skipped)
    for name in "setup.py pyproject.toml MANIFEST.in requirements.txt README.md LICENSE".split():  # noqa: SIM905
        shutil.copy(ROOT / name, source)
    env = os.environ | {"PATH": "", "PYTHONPATH": str(installed)}
    options = "--no-isolation", "--skip-dependency-check", f"--outdir={tmp_path}"
    run(sys.executable, "-m", "build", *options, source, env=env)  # The wheel is from the sdist.
    shutil.rmtree(source)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(installed)
    assert not list(installed.rglob("*.so"))

    orbax_model.write_model(tmp_path / "model", model.card, model.variables)
    words = "-m", "hyperseg_jax.main", "export", "--model=model", "--format=web", "--output=site"
    done = subprocess.run([sys.executable, *words], cwd=tmp_path, env=env, capture_output=True)
    assert done.returncode == 0 and b"without its check" in done.stdout + done.stderr, done.stderr
    with serve({"site": tmp_path / "site"}) as (host, _):
        page.goto(f"{host}/site/")
        page.get_by_text("The model is ready.").wait_for()
        script = """async (bytes) => {
            const model = await (await import("./hyperseg/index.js")).load("model.hsg");
            const picture = { data: Uint8Array.from(bytes), width: 128, height: 64 };
            return [...(await model.segment(picture)).labels]; }"""
        image = probe_images(1, (64, 128))[0]
        labels = page.evaluate(script, image.ravel().tolist())
    assert np.mean(labels == model.predict(image).ravel()) >= 0.999


def test_what_a_web_export_refuses_leaves_all_as_it_was(tmp_path, monkeypatch):
    model, taken = small_models.segmenter(), tmp_path / "taken"
    taken.write_text("earlier")
    for output, options, cause in (
        (taken, {}, "exists already"),
        (tmp_path, {}, "exists already"),
        (tmp_path / "site", {"logits": True}, "holds no graph"),
        (tmp_path / "site", {"precision": "int8"}, "needs pictures"),
    ):
        with pytest.raises(HyperSegError, match=cause):
            export_model(model, "web", output, **options)
    monkeypatch.setattr("hyperseg_jax.export.has_native_runtime", lambda: False)
    with pytest.raises(HyperSegError, match="Leave out --precision"):
        export_model(model, "web", tmp_path / "site", precision="int8")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
