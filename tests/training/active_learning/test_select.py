"""`select` as a user meets it. An encoder that sees colours stands in, except in slow tests."""

import csv
import errno
import os
import shutil
import subprocess
import sys
import types

import numpy as np
import pytest
from PIL import Image

import hyperseg_jax as hs
from hyperseg_jax.data.datasets import open_checked
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.training import active_learning
from hyperseg_jax.training.active_learning import coverage
from hyperseg_jax.training.dinov2 import PATCH, read_encoder
from tests.teachers import save, scene, tiny_encoder, write_video

RED, GREEN, BLUE = 200 * np.eye(3)


class Colours:
    digest, spec = "colours", None

    def __init__(self):
        self.calls, self.stop_at = 0, None

    def __call__(self, image):
        self.calls += 1
        if self.calls == self.stop_at:
            raise KeyboardInterrupt
        return image[:: 6 * PATCH, :: 6 * PATCH] // 128


@pytest.fixture(autouse=True)
def encoder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYPERSEG_CACHE", str(tmp_path / ".cache"))
    monkeypatch.setattr(coverage, "_CLUSTERS", 64)
    monkeypatch.setattr(active_learning, "read_encoder", lambda *_: encoder)
    return (encoder := Colours())


def photo(colour, seed):
    rng = np.random.default_rng(seed)
    blotches = rng.integers(0, 40, (8, 8, 1)).repeat(16, 0).repeat(16, 1)
    return (colour + blotches + rng.integers(0, 12, (128, 128, 3))).astype(np.uint8)


@pytest.fixture
def footage(tmp_path):
    for seed, colour in enumerate([RED] * 3 + [GREEN] + [RED] * 3 + [BLUE]):
        save(tmp_path / f"footage/{seed}.jpg", photo(colour, seed), quality=95)
    return tmp_path / "footage"


def listed(folder):
    with open(f"{folder}/selected.csv", encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def contents(folder):
    files = (path for path in folder.rglob("*") if ".cache" not in path.parts)
    return {path: path.is_file() and path.read_bytes() for path in files}


def test_one_of_each_scene_is_copied_listed_and_shown(cli, footage, tmp_path):
    before = contents(footage)
    status, text = cli("select", "--count=3", "--output=out", "footage")
    assert status == 0 and "Wrote 3 pictures" in text and contents(footage) == before
    assert sorted(os.listdir("out")) == ["contact-sheet.jpg", "images", "selected.csv"]
    assert {"3.jpg", "7.jpg"} < set(os.listdir("out/images"))
    rows = listed("out")
    sheet = np.asarray(Image.open("out/contact-sheet.jpg"))
    for rank, (row, place) in enumerate(zip(rows, [(80, 70), (80, 230), (230, 70)], strict=True)):
        copy, source = tmp_path / "out" / row["picture"], footage / row["picture"].split("/")[1]
        assert (row["rank"], row["source"], row["seconds"]) == (str(rank + 1), str(source), "")
        assert copy.read_bytes() == before[source]
        assert sheet[place].argmax() == np.asarray(Image.open(copy))[64, 64].argmax()


def test_a_higher_count_keeps_the_first_and_computes_nothing_again(footage, encoder):
    few, more = (hs.select_pictures(footage, count, f"out{count}") for count in (2, np.int64(5)))
    assert [x.source for x in few] == [x.source for x in more[:2]] and encoder.calls == 8
    assert all(x.path.is_file() and x.seconds is None for x in more)


def test_an_interrupted_selection_goes_on(cli, footage, encoder):
    encoder.stop_at, words = 6, ("select", "--count=3", "--output=out", footage)
    assert cli(*words)[0] == 130 and not os.path.exists("out")
    assert cli(*words)[0] == 0 and encoder.calls == 8 + 1
    save(footage / "0.jpg", photo(GREEN + BLUE, 9))
    assert "0.jpg" in [x.path.name for x in hs.select_pictures(footage, 4, "again")]
    assert encoder.calls == 8 + 1 + 1


def test_the_output_becomes_a_dataset_to_which_the_next_round_adds(footage, tmp_path):
    first = hs.select_pictures([footage / f"{n}.jpg" for n in (0, 1, 2, 3)], 4, "first")
    with pytest.raises(hs.HyperSegError, match="first has no labels yet"):
        hs.select_pictures(footage, 1, "second", data="first")
    for picture in first:
        save(tmp_path / f"first/masks/{picture.path.stem}.png", np.tri(128, dtype=np.uint8))
    dataset, report = open_checked(DataOptions("first"))
    assert len(dataset.split("all")) == 4 and "sheet" not in report.to_text()
    (tmp_path / "first/masks/1.png").unlink()  # The labelling is not finished.
    (footage / "7.jpg").rename(footage / "3.jpeg")
    (new,) = hs.select_pictures(footage, 1, "second", data="first")
    assert (new.source.name, new.path.name) == ("3.jpeg", "3_2.jpeg")
    with pytest.raises(
        hs.HyperSegError, match="5 pictures to .* test pictures 1, labelled already 2"
    ):
        hs.select_pictures(footage, 7, "third", data="first")


def test_frames_of_a_short_video_are_written_whole_and_named_by_their_time(tmp_path):
    frames = [photo(colour, seed) for seed, colour in enumerate([RED] * 8 + [BLUE] + [RED] * 3)]
    pictures = hs.select_pictures(write_video(tmp_path / "a.mp4", frames), 4, "out")
    assert "a_0h00m00s800.png" in [picture.path.name for picture in pictures[:2]]
    for picture, row in zip(pictures, listed("out"), strict=True):
        pixels = np.asarray(Image.open(picture.path), int)
        gaps = [np.abs(pixels - frame).mean() for frame in frames]
        assert np.argmin(gaps) == round(10 * picture.seconds) == round(10 * float(row["seconds"]))


def test_shared_and_awkward_names_lose_no_picture(cli, tmp_path):
    names = "a/x/1.jpg", "b/x/1.jpg", "a/Leaf.png", "a/leaf.jpg", '=é, "2"\n.png', "a_x_1.png"
    for seed, name in enumerate(names):
        save(tmp_path / "in" / name, photo(RED, seed))
    status, text = cli("select", "--count=6", "--output=out", "in", "in/a")
    assert status == 0 and "in/b/x/1.jpg as b_x_1.jpg" in text
    expected = {"a_x_1.jpg", "b_x_1.jpg", "Leaf.png", "leaf_2.jpg", names[4], "a_x_1_2.png"}
    assert set(os.listdir("out/images")) == expected
    for row in listed("out"):
        assert (tmp_path / "out" / row["picture"]).read_bytes() == (
            tmp_path / row["source"]
        ).read_bytes()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--count=9 --output=out footage", "8 pictures to choose from. Left out: near-duplicates"),
        ("--count=0 --output=out footage", "--count is 0, but must be a whole number from 1 to"),
        ("--count=2001 --output=out footage", "to 2,000"),
        ("--count=3 --candidates=2 --output=out footage", "--candidates is 2"),
        ("--count=1 --output=out gone", "no file or folder gone"),
        ("--count=1 --output=out footage empty", "empty holds no pictures or videos"),
        ("--count=1 --output=out notes.txt", "notes.txt"),
        ("--count=1 --output=footage/out footage", "inside the input footage"),
        ("--count=1 --output=link/out footage", "inside the input footage"),
        ("--count=1 --output=old footage", "earlier selection, and perhaps your labels"),
        ("--count=1 --output=old/masks footage", "exists already"),
        ("--count=1 --output=notes.txt footage", "exists already"),
        ("--count=1 --output=notes.txt/out footage", "Cannot write notes.txt/out"),
        ("--count=1 --output= footage", "The output is empty"),
        ("--count=1 --output=old/next --data=old footage", "inside the dataset"),
        ("--count=1 --output=out --data=gone footage", "gone"),
        ("--count=1 --output=out --masks=labels footage", "--masks describes a dataset"),
        ("--count=1 --output=out --bands=9 footage", "no band 9"),
    ],
)
def test_a_mistake_is_refused_early_and_changes_nothing(
    words, message, cli, footage, tmp_path, encoder
):
    shutil.copy(footage / "0.jpg", footage / "copy.jpg")
    for name in ("old/images/a.png", "old/masks/a.png"):
        save(tmp_path / name, photo(RED, 0))
    for name in ("old/selected.csv", "notes.txt"):
        (tmp_path / name).write_text("mine")
    (tmp_path / "empty").mkdir()
    (tmp_path / "link").symlink_to(footage)
    before = contents(tmp_path)
    status, text = cli("select", *words.split())
    assert status == 1 and message in text, text
    assert contents(tmp_path) == before and encoder.calls == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"count": 2.5}, "whole number"),
        ({"inputs": []}, "no inputs"),
        ({"inputs": [np.zeros((4, 4, 3))]}, "input is a ndarray"),
        ({"data": [1]}, "dataset is a list"),
        ({"skipbad": True}, "Did you mean 'skip_bad'"),
    ],
)
def test_a_mistake_in_python(change, message):
    with pytest.raises(hs.HyperSegError, match=message):
        hs.select_pictures(**{"inputs": ".", "count": 1, "output": "../out"} | change)


@pytest.mark.parametrize("name", ["cut.jpg", "cut.mp4"])
def test_a_damaged_file_is_refused_or_skipped(name, cli, footage):
    (footage / name).write_bytes((footage / "0.jpg").read_bytes()[:100])
    words = "select", "--count=8", "--output=out", footage
    status, text = cli(*words)
    assert status == 1 and name in text and "--skip-bad" in text and not os.path.exists("out")
    status, text = cli(*words, "--skip-bad")
    assert status == 0 and "Skipped" in text and len(listed("out")) == 8


def test_a_full_disk_leaves_an_empty_output_empty(cli, footage, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    os.mkdir("out")
    with monkeypatch.context() as patch:
        patch.setattr(active_learning.output, "csv", types.SimpleNamespace(writer=fail))
        status, text = cli("select", "--count=2", "--output=out", footage)
    assert status == 1 and "No space" in text and os.listdir("out") == []
    assert len(hs.select_pictures(footage, 2, "out")) == len(os.listdir("out/images")) == 2


def test_only_so_many_candidates_are_read(cli, footage, encoder):
    status, text = cli("select", "--count=2", "--candidates=4", "--output=out", footage)
    assert status == 0 and encoder.calls == 4 and "--candidates allows more" in text


def test_without_the_hub_it_names_its_own_flag(cli, footage, tmp_path, monkeypatch):
    from huggingface_hub import constants

    monkeypatch.setattr(active_learning, "read_encoder", read_encoder)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    status, text = cli("select", "--count=2", "--output=out", footage)
    assert status == 1 and "add --encoder=DIR" in text and not os.path.exists("out")


KILLED = """
import itertools, os, sys
from hyperseg_jax.main import main
from hyperseg_jax.training.dinov2 import Encoder

calls, encode = itertools.count(), Encoder.__call__
Encoder.__call__ = lambda *args: os.kill(os.getpid(), 9) if next(calls) == 5 else encode(*args)
main(sys.argv[1:])
"""


@pytest.mark.slow
def test_a_killed_command_ends_as_an_unbroken_one(cli, tmp_path, monkeypatch):
    for seed in range(8):
        save(tmp_path / f"in/{seed}.png", scene(seed)[0])
    folder = tiny_encoder(tmp_path / "encoder")
    words = "select", "--count=4", f"--encoder={folder}", "--output=out", "in"
    assert subprocess.run([sys.executable, "-c", KILLED, *words]).returncode == -9
    real, calls = read_encoder(str(folder)), []
    encode = type(real).__call__
    monkeypatch.setattr(type(real), "__call__", lambda *args: calls.append(1) or encode(*args))
    monkeypatch.setattr(active_learning, "read_encoder", read_encoder)
    assert cli(*words)[0] == 0 and len(calls) == 3
    monkeypatch.setenv("HYPERSEG_CACHE", str(tmp_path / "other"))
    hs.select_pictures("in", 4, "whole", encoder=folder)
    assert listed("out") == listed("whole") and len(calls) == 3 + 8
