"""Every writer, when the disk takes all but the last bytes of a file."""

import contextlib
import dataclasses
import gc
import io
import shutil
import subprocess
import sys
import urllib.request
from email.message import Message
from pathlib import Path

import numpy as np
import pytest

from hyperseg_jax import HyperSegError, files
from hyperseg_jax.data.checking.facts import FactsCache
from hyperseg_jax.data.feeding.loader import SampleCache
from hyperseg_jax.data.sample import Sample
from hyperseg_jax.export import export_model
from hyperseg_jax.formats import download
from hyperseg_jax.inference import loader
from hyperseg_jax.media.footage import FrameSource, SampledFrame
from hyperseg_jax.process import cached_trace
from hyperseg_jax.results import image_files
from hyperseg_jax.training.logs import RunLogs
from hyperseg_jax.training.pseudo_labels import crops, dataset
from hyperseg_jax.training.pseudo_labels.teacher import PseudoLabel
from tests import painted, runs, small_models
from tests.data.helpers import label, make_folder, photo
from tests.files.short_writes import assert_whole_or_absent, contents, files_of_at_most
from tests.results.test_geo import UTM
from tests.results.test_geo import write as write_raster
from tests.results.test_video import write_clip

TRUTH = painted.blobs((96, 128))
IMAGE = painted.COLOURS[TRUTH]


@pytest.fixture
def command(cli, monkeypatch):
    """Runs a command, on the stand-in model. A failure becomes an exception again."""
    monkeypatch.setattr(loader, "load", lambda *_, **__: painted.Painted())

    def run(*words):
        status, text = cli(*words)
        if status:
            assert "1 of 1" not in text
            raise HyperSegError(text)

    return run


@pytest.fixture
def saving(command):
    def writer(kinds, *more):
        words = "predict", "--model=painted", f"--save={kinds}", *more
        return lambda folder: command(*words, f"--output={folder}")

    return writer


@pytest.mark.parametrize(
    "kind",
    ["mask", "overlay", "confidence", "probabilities", "cutout", "polygons", "coco", "table"],
)
def test_a_pictures_results(kind, saving, tmp_path):
    assert_whole_or_absent(saving(kind, painted.save(tmp_path / "a.png", TRUTH)), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("in_strips", [False, True])
@pytest.mark.parametrize("kind", ["mask", "confidence", "cutout", "polygons"])
def test_a_rasters_results(kind, in_strips, saving, tmp_path, monkeypatch):
    monkeypatch.setattr(image_files, "HUGE_PIXELS", 1000 if in_strips else 10**6)
    source = write_raster(tmp_path / "a.tif", IMAGE, **UTM)
    assert_whole_or_absent(saving(kind, "--window=64x64", source), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("kinds", ["overlay", "overlay,table"])
def test_a_video(kinds, saving, tmp_path):
    clip = write_clip(tmp_path / "a.mp4")
    limits = (lambda size: [size - 1]) if "table" in kinds else None
    assert_whole_or_absent(saving(kinds, clip), tmp_path, limits=limits)


@pytest.mark.parametrize("kind", ["table", "coco"])
def test_a_file_for_all_inputs_stays_failed_when_the_space_comes_back(
    kind, command, tmp_path, monkeypatch
):
    """As when the failure removes the draft of the video's overlay."""
    clip, opened = write_clip(tmp_path / "a.mp4"), Path.open

    class FullOnce(io.TextIOWrapper):
        writes = 0

        def write(self, text):
            self.writes += 1
            if self.writes == 7:
                super().write(text[:5])
                raise OSError(28, "No space left on device")
            return super().write(text)

    def open_draft(path, mode="r", **options):
        if mode == "w":
            return FullOnce(opened(path, "wb"), **options)
        return opened(path, mode, **options)

    monkeypatch.setattr(Path, "open", open_draft)
    with pytest.raises(HyperSegError) as caught:
        command("predict", "--model=m", f"--save=overlay,{kind}", f"--output={tmp_path}/out", clip)
    name = {"table": "areas.csv", "coco": "coco.json"}[kind]
    assert str(caught.value).count(f"error: Cannot write {tmp_path}/out/{name}: No space") == 1
    assert not [path for path in (tmp_path / "out").iterdir() if path.is_file()]


def test_a_table_says_that_it_covers_part_of_a_video(command, tmp_path):
    clip = write_clip(tmp_path / "a.mp4")
    (tmp_path / "out/a_frames/000004.png").mkdir(parents=True)
    with pytest.raises(HyperSegError, match="areas.csv covers the first 4 frames of this video"):
        command("predict", "--model=m", "--save=mask,table", f"--output={tmp_path}/out", clip)
    assert len((tmp_path / "out/areas.csv").read_text().splitlines()) == 1 + 4 * 4


@pytest.mark.parametrize("output", ["--sheet={}/a.jpg", "--sheet={}/a.png", "--json={}/a.json"])
def test_check(output, command, tmp_path):
    data = make_folder(tmp_path / "data", [label()] * 2)

    def write(folder):
        command("check", f"--data={data}", output.format(folder))

    assert_whole_or_absent(write, tmp_path)


@pytest.mark.parametrize(
    "output", ["{}", "{}/new", pytest.param("{}/tfds", marks=pytest.mark.slow)]
)
def test_prepare(output, command, tmp_path):
    data, kind = make_folder(tmp_path / "data", [label()] * 2), "folder"
    if output.endswith("tfds"):
        kind = "tfds"

    def write(folder):
        command("prepare", f"--data={data}", f"--format={kind}", "--output", output.format(folder))

    assert_whole_or_absent(write, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("format", ["orbax", "torch", "onnx", "stablehlo", "native"])
def test_exports(format, tmp_path, caplog):
    spec = small_models.TINY
    if format == "torch":  # The release has no tiny backbone.
        spec = dataclasses.replace(spec, backbone="efficientnet-b0", wiring="release")
    model = small_models.segmenter(spec, (64, 64))

    def write(folder):
        export_model(model, format, folder / "model")

    fixed = [100, 1000, 20_000] * (format == "orbax")  # Its files differ from save to save.
    assert_whole_or_absent(write, tmp_path, limits=lambda size: fixed or [size - 1])
    gc.collect()
    assert "never retrieved" not in caplog.text


@pytest.mark.parametrize("kind", ["curves", "samples"])
def test_a_runs_pictures(kind, tmp_path):
    (run := tmp_path / "run").mkdir()
    with contextlib.closing(RunLogs(run, {}, [])) as logs:

        def write(folder):
            logs._folder = folder
            if kind == "curves":
                return logs.write_curves([{"step": 1, "loss": 2.0, "miou": 0.5}])
            return logs.write_samples(1, [[photo()] * 3])

        assert_whole_or_absent(write, tmp_path, limits=lambda size: [size - 1])


def test_a_runs_tables(tmp_path):
    history = [{"step": step, "loss": 2.0} for step in range(9)]
    RunLogs(tmp_path, {"seed": 0}, history).close()
    for name, data in contents(tmp_path).items():
        message = f"Cannot write {tmp_path / name.parts[0]}: File too large"
        limit = len(data) - 1
        if limit > 100 or name.suffix == ".json":  # The first event is larger than the CSV.
            with pytest.raises(HyperSegError, match=message), files_of_at_most(limit):
                RunLogs(tmp_path, {"seed": 0}, history).close()


def test_the_teachers_labels(tmp_path):
    answers = [(SampledFrame(FrameSource(tmp_path / "a.png"), photo()), PseudoLabel(label(), 0.5))]

    def write(folder):
        dataset.write_set(folder / "set", answers, list("abc"), {})

    assert_whole_or_absent(write, tmp_path)


def test_the_teachers_views(tmp_path):
    view = crops.FeatureCrop(np.ones((3, 3, 8), "f2"), photo(), label())
    assert_whole_or_absent(lambda folder: crops._store(view, folder / "0"), tmp_path)


@pytest.mark.parametrize("write", [files.write_json, files.write_text, files.write_bytes])
def test_plain_files_and_the_earlier_one_stays(write, tmp_path):
    value = b"x" * 100 if write is files.write_bytes else "x" * 100
    assert_whole_or_absent(lambda folder: write(folder / "a", value), tmp_path)
    before = contents(tmp_path / "whole")
    with pytest.raises(HyperSegError), files_of_at_most(150):
        write(tmp_path / "whole/a", value * 2)
    assert contents(tmp_path / "whole") == before


def test_a_download(tmp_path, monkeypatch):
    class Reply(io.BytesIO):
        length, headers = 1000, Message()

    monkeypatch.setattr(urllib.request, "urlopen", lambda *_: Reply(bytes(1000)))

    def write(folder):
        monkeypatch.setenv("HYPERSEG_CACHE", str(folder))
        download.fetch("https://example.invalid/weights")

    assert_whole_or_absent(write, tmp_path)


def test_caches_cost_only_time(tmp_path, monkeypatch):
    monkeypatch.setenv("HYPERSEG_CACHE", str(tmp_path))
    with files_of_at_most(1000):
        assert cached_trace("a", lambda: bytes(1000)) == bytes(1000)
    assert not contents(tmp_path)

    with files_of_at_most(20_000), contextlib.closing(FactsCache("data")) as cache:
        cache.put([("small", b"stamp1")])
        cache.put([("large", b"stamp" + bytes(20_000))])
    with contextlib.closing(FactsCache("data")) as cache:
        assert [cache.get(name, b"stamp") for name in ("large", "small")] == [b"", b""]

    monkeypatch.setattr("hyperseg_jax.data.feeding.loader.memory_has_room", lambda *_: False)
    sample = Sample(photo(), label().astype(np.int8), "a")
    with contextlib.closing(SampleCache([sample], 1)) as kept:
        with files_of_at_most(sample.image.nbytes + sample.label.nbytes - 1):
            kept[0]
        np.testing.assert_array_equal(kept[0].label, sample.label)


ON_A_SMALL_DISK = """
import os, pathlib, shutil, sys
from hyperseg_jax.inference import loader
from hyperseg_jax.main import main
from tests import painted
from tests.files.short_writes import contents

loader.load = lambda *_, **__: painted.Painted()
disk, words = pathlib.Path(sys.argv[1]), sys.argv[2:]
assert main([*words, f"--output={disk}/out"]) == 0
whole, statuses = contents(disk / "out"), set()
for pages in range(shutil.disk_usage(disk).used // 4096 + 8):
    shutil.rmtree(disk / "out")
    (disk / "filling").write_bytes(b"")
    (disk / "filling").write_bytes(bytes(shutil.disk_usage(disk).free - 4096 * pages))
    statuses.add(status := main([*words, f"--output={disk}/out"]))
    left = contents(disk / "out")
    assert left == whole if status == 0 else left.items() < whole.items(), pages
assert statuses == {0, 1}
"""


@pytest.mark.slow
def test_on_a_real_full_disk(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    mounting = 'mount -t tmpfs -o size=1m none "$0" && exec "$@"'
    private = ["unshare", "-rm", "sh", "-c", mounting, disk]
    if not shutil.which("unshare") or subprocess.run([*private, "true"]).returncode:
        pytest.skip("no file system can be mounted")
    inputs = painted.save(tmp_path / "a.png", TRUTH), write_raster(tmp_path / "b.tif", IMAGE, **UTM)
    words = ["predict", "--model=m", "--save=mask,overlay,confidence,polygons", *inputs]
    script = [sys.executable, "-c", ON_A_SMALL_DISK, disk]
    done = subprocess.run([*private, *script, *words], cwd=runs.ROOT, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert b"No space left on device" in done.stderr and b".partial" not in done.stderr
