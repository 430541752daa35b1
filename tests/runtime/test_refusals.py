"""A file and an image are input from outside."""

import os
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import hyperseg_jax
from tests.runs import ROOT
from tests.runtime.plans import put_together, take_apart

STORED = Path(__file__).with_name("version_1")


def with_checksum(content):
    at = content.find(b'"crc32":"') + 9
    before, after = content[:at], content[at + 8 :]
    return before + b"%08x" % zlib.crc32(after, zlib.crc32(before)) + after


@pytest.fixture
def content():
    return (STORED / "int8.hsg").read_bytes()


@pytest.mark.parametrize("name", ["float32", "int8"])
def test_files_of_version_1_give_what_they_gave(name, runtime):
    stored = np.load(STORED / "results.npz")
    scores = runtime.load(STORED / f"{name}.hsg").scores(stored["image"])
    np.testing.assert_allclose(scores, stored[name], 0, 1e-4)
    assert hyperseg_jax.load(STORED / f"{name}.hsg").precision == name


def test_every_cut_and_changed_byte_is_noticed(content, runtime):
    for at in [*range(100), *range(100, len(content), 997), len(content) - 1]:
        changed = content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]
        for damaged in (content[:at], changed):
            with pytest.raises(runtime.Error, match="damaged|not a native model"):
                runtime.load(damaged)
    with pytest.raises(runtime.Error, match="cut short"):
        runtime.load(content[:-1])
    with pytest.raises(runtime.Error, match="after its end"):
        runtime.load(content + b"\0")


def test_a_newer_file_asks_for_an_upgrade(content, runtime):
    with pytest.raises(runtime.Error, match="version 3, and this runtime reads up to 2. Upgrade"):
        runtime.load(content.replace(b'format":"1"', b'format":"3"', 1))
    tensors, plan = take_apart(content)
    plan["steps"][2]["op"] = "attention\x1b"
    with pytest.raises(runtime.Error, match=r"'attention\?' that this runtime does not know"):
        runtime.load(put_together(tensors, plan))


def test_a_weight_of_a_wrong_shape_is_named(content, runtime):
    tensors, plan = take_apart(content)
    name = next(s for s in plan["steps"] if s["op"] == "int8_mbconv")["weights"]["project.scale"]
    with pytest.raises(runtime.Error, match="'project.scale' does not fit its step"):
        runtime.load(put_together(tensors | {name: tensors[name][:-1]}, plan))


def test_paths(content, runtime, tmp_path, monkeypatch):
    (tmp_path / "mödel [1].hsg").write_bytes(content)
    monkeypatch.setenv("HOME", str(tmp_path))
    assert runtime.load("~/mödel [1].hsg").class_names
    os.mkfifo(tmp_path / "pipe")
    for name in ("missing.hsg", "pipe", ""):
        with pytest.raises(runtime.Error, match=f"{tmp_path / name}: cannot read it"):
            runtime.load(tmp_path / name)


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (np.zeros((0, 5, 3), np.uint8), "empty"),
        (np.zeros((5, 0), np.uint8), "empty"),
        (np.zeros((5, 5, 4), np.uint8), "HxWx3"),
        (np.zeros((5, 5, 3)), "float64"),
        (np.zeros((2, 5, 5, 3), np.uint8), "batch of 2.*for each picture.*predict_many"),
        ([np.zeros((5, 7), np.uint8)] * 3, "batch of 3"),
        ([Image.new("RGB", (4, 4)), Image.new("RGB", (5, 4))], "batch of 2"),
        ("street.jpg", "Decode"),
        (None, "NoneType"),
        (Image.new("P", (4, 4)), "mode is P"),
        (np.broadcast_to(np.uint8(0), (2**20, 2**20, 3)), "limit is 150,000,000"),
        (np.zeros((1, 1_000_001), np.uint8), "1,000,000 a side"),
    ],
)
def test_bad_images(image, message, content, runtime):
    with pytest.raises(runtime.Error, match=message):
        runtime.load(content).predict(image)


def test_a_pytorch_tensor_is_told_how_to_become_a_picture(content, runtime):
    torch = pytest.importorskip("torch")
    tensor, model = torch.zeros((3, 5, 7), dtype=torch.uint8), runtime.load(content)
    with pytest.raises(runtime.Error, match=r"PyTorch tensor of shape \(3, 5, 7\)") as caught:
        model.predict(tensor)
    assert "tensor.permute(1, 2, 0).cpu().numpy()" in str(caught.value)
    assert model.predict(tensor.permute(1, 2, 0).cpu().numpy()).shape == (5, 7)


def test_any_kind_of_bytes_loads(content, runtime):
    image = np.load(STORED / "results.npz")["image"]
    padded, spaced = memoryview(b"..." + content)[3:], np.frombuffer(content, "u1").repeat(2).data
    for given in (bytearray(content), padded, spaced[::2]):
        np.testing.assert_equal(
            runtime.load(given).scores(image), runtime.load(content).scores(image)
        )


def test_bad_arguments(content, runtime, monkeypatch):
    for threads in (-1, 257, 2**32 + 1):
        with pytest.raises(runtime.Error, match="threads must be"):
            runtime.load(content, threads)
    with pytest.raises(runtime.Error, match="multiples of 32"):
        runtime.load(content).scores(np.zeros((33, 64), np.uint8))
    monkeypatch.setenv("HYPERSEG_KERNELS", "sse9")
    with pytest.raises(runtime.Error, match="HYPERSEG_KERNELS is 'sse9'.*baseline"):
        runtime.load(content)


CAPPED = """
import os, resource, sys, numpy, hyperseg_runtime as r
used = int(open("/proc/self/statm").read().split()[0]) * os.sysconf("SC_PAGE_SIZE")
resource.setrlimit(resource.RLIMIT_AS, (used + (200 << 20),) * 2)
image = numpy.zeros((40, 50), numpy.uint8)
for path, threads in [*((path, 1) for path in sys.argv[1:]), (sys.argv[1], 256)]:
    try:
        print(r.load(path, threads).predict(image).shape)
    except r.Error as error:
        print(error.status)
model = r.load(sys.argv[1], 2)
labels = model.predict(image)
if not os.fork():
    print((model.predict(image) == labels).all(), flush=True)
    del model
    os._exit(0)
os.wait()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
def test_under_a_cap_on_memory_and_after_a_fork(content, tmp_path):
    tensors, plan = take_apart(content)
    plan["input"] |= {"size": [4096, 8192], "fit": "resize"}
    bomb = content[8:72] + b'","x":[' + b"0," * 3_000_000
    files = {
        "good": content,
        "long header": struct.pack("<Q", 2**62) + content[8:],
        "many values": with_checksum(struct.pack("<Q", len(bomb)) + bomb),
        "900 MiB": content,
        "2 GiB": content,
        "large input": put_together(tensors, plan),
    }
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    os.truncate(tmp_path / "900 MiB", 900 << 20), os.truncate(tmp_path / "2 GiB", 2 << 30)
    command = [sys.executable, "-uc", CAPPED, *(tmp_path / name for name in files)]
    env = os.environ | {"PYTHONPATH": str(ROOT / "runtime/python")}
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=300)
    assert done.stdout.splitlines() == ["(40, 50)", *"333566", "True"], done.stderr
