"""How the kernels are chosen, and how they behave around threads and wrong shapes."""

import ctypes
import subprocess
import sys
import types
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

from hyperseg_jax import HyperSegError, use_kernels
from hyperseg_jax.ops.conv import pointwise_conv
from hyperseg_jax.ops.native import library
from hyperseg_jax.ops.native.library import call, floats
from tests import runs, small_models

NORM = {"eps": np.float32(1), "activation": "none"}
WINDOW = {"stride": 1, "before": 0}
# Arguments, results and attributes. "i" is an int32 argument.
SIGNATURES = {
    "conv": ("fff", 1, WINDOW | {"activation": "none"}),
    "unfold": ("f", 1, WINDOW | {"size": 3}),
    "mbconv": ("f" * 11, 1, WINDOW | {"activation": "none", "residual": False, "stem_before": -1}),
    "meta_block": ("f" * 7, 1, {"start": 0, "coordinates": True, "hidden_halo": False}),
    "resize_argmax": ("fifif", 1, {}),
    "matmul": ("ff", 1, {"groups": 1, "transpose_a": False, "transpose_b": False}),
    "depthwise": ("ff", 1, WINDOW | {"spread": 1}),
    "depthwise_kernel_gradient": ("ff", 1, WINDOW),
    "batch_moments": ("f", 2, {}),
    "batch_norm": ("f" * 5, 1, NORM),
    "batch_norm_sums": ("f" * 6, 2, NORM),
    "batch_norm_gradient": ("f" * 8, 1, NORM),
    "cross_entropy": ("fi", 2, {}),
    "cross_entropy_gradient": ("fiff", 1, {}),
    "overlap": ("fi", 1, {}),
    "overlap_gradient": ("fif", 1, {}),
    "split_patches": ("f", 1, {"halo": 1}),
    "join_patches": ("f", 1, {"halo": 1}),
    "upsample": ("f", 1, {}),
    "upsample_gradient": ("f", 1, {}),
    "transpose_matrices": ("f", 1, {}),
}


@pytest.mark.parametrize("kernel", SIGNATURES)
@pytest.mark.parametrize("shape", [(2, 3), (2, 3, 4), (2, 3, 4, 5)])
def test_wrong_shapes_are_refused(kernel, shape, builds):
    kinds, results, attributes = SIGNATURES[kernel]
    args, outputs = (
        [np.ones(shape, kind) for kind in kinds],
        [floats(*(n + 5 for n in shape))] * results,
    )
    with pytest.raises(jax.errors.JaxRuntimeError, match=f"{kernel} needs"):
        jax.block_until_ready(call(builds[-1], kernel, outputs, args, **attributes))


def test_results_do_not_depend_on_threads_or_on_the_batch(builds):
    model = small_models.segmenter(small_models.variant("wide_hidden_halo"), (128, 256))
    batch = np.random.default_rng(0).standard_normal((4, 128, 256, 3), "f")
    together = np.asarray(model.logits(batch))
    with ThreadPoolExecutor(4) as pool:
        apart = list(pool.map(lambda i: np.asarray(model.logits(batch[i % 4, None])), range(32)))
    np.testing.assert_array_equal(np.concatenate(apart), np.tile(together, (8, 1, 1, 1)))


def test_the_switch_reaches_a_function_that_was_compiled_before(builds, monkeypatch):
    function, args = jax.jit(pointwise_conv), (np.ones((2, 3), "f"), np.ones((3, 4), "f"))
    assert f"hyperseg_{builds[-1]}_matmul" in function.lower(*args).as_text()
    with use_kernels("off"):
        assert "hyperseg_" not in function.lower(*args).as_text()
    monkeypatch.setenv("HYPERSEG_KERNELS", "off")
    assert library.active_build() is None
    monkeypatch.setenv("HYPERSEG_KERNELS", "sse9")
    with pytest.raises(
        HyperSegError, match="HYPERSEG_KERNELS is 'sse9', but that is no choice.*baseline"
    ):
        library.active_build()


def test_a_library_from_older_sources_asks_for_a_rebuild(builds):
    with pytest.raises(HyperSegError, match="older sources.*'newer'.*pip install"):
        library.target(builds[0], "newer")


def test_vmap_and_other_types(builds):
    x, kernel = np.arange(24, dtype="f").reshape(2, 4, 3), np.ones((3, 5), "f")
    np.testing.assert_array_equal(jax.vmap(pointwise_conv, (0, None))(x, kernel), x @ kernel)
    np.testing.assert_array_equal(pointwise_conv(x.astype("f2"), kernel.astype("f2")), x @ kernel)


FROM_THE_FUTURE = """
#include "xla/ffi/api/c_api.h"
extern "C" int hyperseg_cpu_has(const char*) { return 0; }
extern "C" XLA_FFI_Error* hyperseg_batch_moments(XLA_FFI_CallFrame* frame) {
  auto* asked = reinterpret_cast<XLA_FFI_Metadata_Extension*>(frame->extension_start);
  asked->metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, 99, 0};
  return nullptr;
}
"""


@pytest.mark.parametrize("state", ["missing", "damaged", "for another jaxlib"])
def test_without_usable_kernels_it_works_and_says_so_once(state, tmp_path, builds):
    file = tmp_path / "_baseline.abi3.so"
    if state == "damaged":
        file.write_text("no library")
    elif state != "missing":
        compiler = [
            "c++",
            "-xc++",
            "-shared",
            "-fPIC",
            f"-I{jax.ffi.include_dir()}",
            "-",
            "-o",
            file,
        ]
        subprocess.run(compiler, input=FROM_THE_FUTURE, text=True, check=True)
    code = (
        "import pathlib, sys, numpy; from hyperseg_jax.ops import conv, native;"
        "native.library.FOLDER = pathlib.Path(sys.argv[1]); x = numpy.ones((2, 2), 'f');"
        "print(conv.pointwise_conv(conv.pointwise_conv(x, x), x).sum())"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, tmp_path], capture_output=True, text=True, cwd=runs.ROOT
    )
    assert done.stdout == "16.0\n", done.stderr
    assert done.stderr.count("The CPU kernels are not in use") == 1


@pytest.mark.parametrize(
    ("system", "advice"), [("linux", "g++"), ("darwin", "xcode-select"), ("win32", "WSL 2")]
)
def test_the_advice_suits_the_system(system, advice, tmp_path, monkeypatch):
    said = []
    monkeypatch.setattr(library, "sys", types.SimpleNamespace(platform=system))
    monkeypatch.setattr(library, "_open", lambda _: ctypes.CDLL(tmp_path / "missing"))
    monkeypatch.setattr(library._log, "warning", lambda text, *parts: said.append(text % parts))
    assert library._available_builds.__wrapped__() == ()
    assert advice in said[0] and ("pip install" in said[0]) == (system != "win32")
