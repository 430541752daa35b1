"""The web export: a static site of one page, a native model, and the runtime as WebAssembly."""

import logging
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.export.native_export import export_int8, export_native, native_bytes
from hyperseg_jax.export.plan import trace_plan
from hyperseg_jax.inference import loader
from hyperseg_jax.inference.segmenter import Segmenter

MODEL_FILE = "model.hsg"
# With them a page may use threads. Netlify and Cloudflare Pages read this file.
_HEADERS = """/*
  Cross-Origin-Opener-Policy: same-origin
  Cross-Origin-Embedder-Policy: require-corp
"""
# The npm package, and its page.
_FILES = "package.json", "LICENSE", "README.md", "*.js", "types.d.ts", "wasm/*", "page/*"
_log = logging.getLogger(__name__)


def has_native_runtime() -> bool:
    """It is missing where pip found no compiler. The WebAssembly one comes built."""
    try:
        loader.runtime()
    except HyperSegError:
        return False
    return True


def export_web(
    model: Segmenter, folder: Path, precision: str, pictures: Sequence[Any]
) -> list[str]:
    """Writes the site, and returns the name of what has checked its model, if anything could."""
    source = Path(__file__).absolute().with_name("web")  # A wheel's copy.
    if not source.exists():
        source = source.parents[2] / "runtime/web"
    for file in (file for pattern in _FILES for file in source.glob(pattern)):
        copy = folder / "hyperseg" / file.relative_to(source)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, copy)
    (folder / "hyperseg/page/index.html").rename(folder / "index.html")
    (folder / "_headers").write_text(_HEADERS, encoding="utf-8")
    if precision == "int8":
        return export_int8(model, folder / MODEL_FILE, pictures)
    if has_native_runtime():
        return export_native(model, folder / MODEL_FILE)
    _log.warning("The C++ runtime was not built here, so the model is written without its check.")
    (folder / MODEL_FILE).write_bytes(native_bytes(model.card, trace_plan(model)))
    return []
