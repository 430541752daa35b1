"""Counts what a GPU would launch, without the CUDA plugin.

v100.hlo is what XLA made of this for two V100, where x is [2, 8, 16, 16] and m is [64, 64]:

    backbone    y = conv(x, kernel), with 4 outputs and 3 x 3 taps
    m_2         five times, in a loop, m = m @ m
    loss        psum(y.sum((0, 2, 3)))
    optimiser   cond(flag, sin(m @ m), cos(m))
"""

import dataclasses
import json
import re
from importlib import metadata
from pathlib import Path
from types import SimpleNamespace

import jax
import pytest

from hyperseg_jax.formats.orbax_model import write_model
from hyperseg_jax.gpu import cards, hlo, profile
from hyperseg_jax.gpu.profile import GpuProfile, Traffic, add_up
from tests.small_models import segmenter

PROGRAM = Path(__file__).with_name("v100.hlo").read_text()
MATRIX, X, KERNEL, Y = 4 * 64 * 64, 4 * 2 * 8 * 16 * 16, 4 * 4 * 8 * 9, 4 * 2 * 4 * 16 * 16


@pytest.fixture
def plugins(monkeypatch):
    """The names of JAX's installed plugins, for a test to add to."""
    names, real = [], metadata.entry_points

    def entry_points(**query):
        ours = query == {"group": "jax_plugins"}
        return [SimpleNamespace(name=name) for name in names] if ours else real(**query)

    monkeypatch.setattr(cards, "metadata", SimpleNamespace(entry_points=entry_points))
    return names


def test_a_stored_program_has_the_counts_that_its_shapes_give():
    total, parts, kinds = add_up(hlo.launches(PROGRAM))
    assert parts == {
        "backbone": Traffic(1, X + KERNEL + Y, 0),
        # Each trip has a product, a copy of its result, and the counter. Workspaces are free.
        "m2": Traffic(5 * 3, 5 * (3 * MATRIX + 2 * MATRIX + 8), 0),
        "loss": Traffic(2, (Y + 16) + (16 + 16), 1),
        "optimiser": Traffic(1, 2 * MATRIX, 0),  # The cheaper branch.
        "rest": Traffic(2, 2 * MATRIX + 8, 0),  # The loop's first state is copied.
    }
    assert total == Traffic(*map(sum, zip(*parts.values(), strict=True)))
    launches = {"convolution": 1, "matmul": 5, "reduction": 1, "collective": 1, "other": 13}
    assert {kind: each.launches for kind, each in kinds.items()} == launches


def test_sixteen_bits_are_half_the_bytes():
    for dtype in ("f16", "bf16"):
        _, parts, _ = add_up(hlo.launches(PROGRAM.replace("f32[", f"{dtype}[")))
        assert parts["backbone"].bytes == (X + KERNEL + Y) / 2


def test_what_cannot_be_counted_is_refused():
    with pytest.raises(ValueError, match=r"trips of the loop while\.15"):
        hlo.launches(PROGRAM.replace("known_trip_count", "other"))
    with pytest.raises(ValueError, match="no entry"):
        hlo.launches("")


def test_a_step_fits_in_three_quarters_of_a_card():
    small = GpuProfile("A step", "v100-16gb", *add_up(hlo.launches(PROGRAM)), 1, 12 << 30, 1.0)
    tight, large = (dataclasses.replace(small, memory_bytes=n << 30) for n in (13, 16))
    assert [each.to_json()["fits"] for each in (small, tight, large)] == [True, False, False]
    assert "which fits in the 12.9 GB" in small.to_text()
    assert "MEM_FRACTION" in tight.to_text() and "MEM_FRACTION" not in large.to_text()


@pytest.mark.parametrize(
    ("installed", "words", "message"),
    [
        ([], "--gpu=a100-40gb", r"not installed.*pip install -e '\.\[cuda12\]'"),
        (["xla_cuda13"], "--gpu=v100-16gb", "CUDA 13 dropped this card"),
        ([], "--gpu=a100", "no card called 'a100'.*a100-40gb"),
        ([], "--gpu-count=2", "needs --gpu"),
        ([], "--gpu=l4-24gb --gpu-count=0", "from 1 to 256"),
        (["xla_cuda12"], "--gpu=t4-16gb --config.train.precision=bfloat16", "Use float16"),
    ],
)
def test_refusals(cli, plugins, installed, words, message):
    plugins += installed
    status, text = cli("profile", "--config=demo", *words.split())
    assert status != 0 and re.search(message, text), text


def test_the_command_with_the_cpu_in_a_cards_place(cli, plugins, monkeypatch, tmp_path):
    plugins.append("xla_cuda12")
    monkeypatch.setattr(profile, "absent_devices", lambda _, count: jax.devices()[:count])
    model = segmenter()
    write_model(tmp_path / "model", model.card, model.variables)
    figures = {}
    for precision in ("float32", "float16"):
        words = "--gpu=v100-16gb", f"--precision={precision}", f"--json={tmp_path}/{precision}.json"
        status, text = cli("profile", f"--model={tmp_path}/model", *words)
        assert status == 0 and "not times" in text and "which fits" in text, text
        figures[precision] = json.loads((tmp_path / f"{precision}.json").read_text())["inference"]
    full, half = figures.values()
    assert {"backbone", "context", "m5", "m1"} <= set(full["parts"])
    assert sum(part["bytes"] for part in full["parts"].values()) == full["bytes"]
    assert half["floor_bytes"] < full["floor_bytes"] < full["bytes"]
