import argparse
import json
import os

import numpy as np
import pytest
from PIL import Image

from hyperseg_jax.cli import check as command
from hyperseg_jax.cli.flags import add_data_flags, data_overrides
from hyperseg_jax.data.checking import facts
from hyperseg_jax.data.datasets import open_checked
from hyperseg_jax.data.options import Augmentation, DataOptions
from hyperseg_jax.errors import HyperSegError
from tests.data.helpers import checked, label, make_folder, photo, run_command, save, write


@pytest.fixture
def good(tmp_path):
    make_folder(tmp_path / "data/train", [label()] * 5)
    save(tmp_path / "data/val/images/0.png", photo(9, (20, 90)))
    save(tmp_path / "data/val/masks/0.png", label(2, (20, 90)))
    return tmp_path / "data"


@pytest.fixture
def broken(good):
    save(good / "train/masks/0.png", label(3, (10, 10)))
    (good / "train/masks/1.png").unlink()
    (good / "train/images/2.png").unlink()
    cut = good / "train/images/3.png"
    cut.write_bytes(cut.read_bytes()[:500])
    return good


@pytest.fixture
def measured(monkeypatch):
    names, measure = [], facts.measure
    monkeypatch.setattr(
        facts, "measure", lambda pair, how: names.append(pair.name) or measure(pair, how)
    )
    return names


def test_counts_are_those_of_the_samples(good):
    dataset, report = open_checked(DataOptions(str(good)))
    train, val = (
        sum(np.bincount(s.label.ravel(), minlength=3) for s in dataset.split(n))
        for n in ("train", "val")
    )
    assert report.train_class_pixels == tuple(train)
    assert report.class_pixels == tuple(train + val)
    assert (report.pairs, report.splits) == (6, {"train": 5, "val": 1})
    assert (report.median_size, report.largest_size) == ((40, 48), (40, 90))
    assert (report.problems, report.warnings) == ((), ())


def test_all_problems_are_listed_at_once(broken):
    with pytest.raises(HyperSegError) as caught:
        open_checked(DataOptions(str(broken)))
    for text in (
        "0.png has the size 10×10",
        "1.png has no mask",
        "2.png has no image",
        "3.png is truncated",
        "--skip-bad",
    ):
        assert text in str(caught.value)
    assert open_checked(DataOptions(str(broken)), splits=["val"])[1].pairs == 1


def test_skip_bad(broken):
    dataset, report = open_checked(DataOptions(str(broken), skip_bad=True))
    assert [sample.name for sample in dataset.split("train")] == ["train/images/4"]
    assert (report.pairs, report.problems) == (2, ())
    assert sum(text.startswith("Skipped") for text in report.warnings) == 4


@pytest.mark.parametrize("bad", range(3))
def test_the_held_out_part_is_never_a_bad_pair(tmp_path, bad):
    write(make_folder(tmp_path, [label()] * 3) / f"masks/{bad}.png", "")
    assert checked(tmp_path).can_skip
    assert checked(tmp_path, skip_bad=True).splits == {"train": 1, "val": 1}


def test_skipping_cannot_empty_a_split(good):
    write(good / "val/masks/0.png", "")
    with pytest.raises(HyperSegError, match="'val' has no usable pair"):
        open_checked(DataOptions(str(good), skip_bad=True))


def test_a_fault_outside_training_is_a_warning(good):
    make_folder(good / "test", [label()])
    write(good / "test/images/0.png", "")
    report = checked(good)
    assert not report.problems and "test/images/0.png" in report.warnings[0]


def test_one_class_is_nothing_to_train_on(tmp_path):
    assert "only one class" in checked(make_folder(tmp_path, [label(1)] * 2)).problems[0]


def test_an_image_in_two_splits_is_found_under_another_name_and_format(good):
    save(good / "val/images/copy.bmp", photo(2))
    save(good / "val/masks/copy.png", label())
    (warning,) = checked(good).warnings
    assert "train/images/2 = val/images/copy" in warning


def test_a_split_that_repeats_others_by_design_is_no_leak(tmp_path):
    make_folder(tmp_path, [label()] * 2)
    for split, text in (("train", "0"), ("val", "1"), ("trainval", "0\n1")):
        write(tmp_path / f"{split}.txt", text)
    assert open_checked(DataOptions(str(tmp_path)), splits=["train", "trainval"])[1].warnings == ()


def test_only_changed_files_are_decoded_again(good, measured):
    first = checked(good)
    assert len(measured) == 6
    assert checked(good) == first and len(measured) == 6
    save(good / "train/masks/1.png", label(4))
    assert len(checked(good).classes) == 4 and measured[6:] == ["train/images/1"]


def test_a_change_that_keeps_size_and_date_is_seen(tmp_path):
    mask = make_folder(tmp_path, [label(2)] * 2, ".bmp") / "masks/0.bmp"
    assert len(checked(tmp_path).classes) == 2
    before = mask.stat()
    save(mask, label(3))
    os.utime(mask, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert mask.stat().st_size == before.st_size
    assert len(checked(tmp_path).classes) == 3


@pytest.mark.parametrize("damage", ["garbage", "cut", "flipped", "unwritable"])
def test_a_damaged_cache_changes_nothing(good, private_cache, monkeypatch, damage):
    expected = checked(good)
    (path,) = private_cache.glob("checks/*")
    data = bytearray(path.read_bytes())
    for at in range(4096 + 100, len(data), 37):
        data[at] ^= 0x10
    path.write_bytes({"garbage": b"x" * 999, "cut": path.read_bytes()[:5000]}.get(damage, data))
    if damage == "unwritable":
        monkeypatch.setenv("HYPERSEG_CACHE", str(path))
    assert checked(good) == expected


def test_the_command_reports_and_changes_nothing(broken, tmp_path, capsys):
    def snapshot():
        return {path: path.is_file() and path.read_bytes() for path in broken.rglob("*")}

    before, report, sheet = snapshot(), tmp_path / "report.json", tmp_path / "sheet.png"
    assert run_command(command, f"--data={broken}", f"--json={report}", f"--sheet={sheet}") == 1
    written = json.loads(report.read_text())
    assert (written["pairs"], len(written["problems"])) == (4, 4)
    assert len(written["classes"]) == len(written["class_pixels"]) == 3
    assert written["problems"][0] in capsys.readouterr().out
    assert Image.open(sheet).width > 4 * 48
    assert run_command(command, f"--data={broken}", "--skip-bad") == 0
    for flag in ("--sheet", "--json"):
        with pytest.raises(HyperSegError, match="inside the dataset"):
            run_command(command, f"--data={broken}", f"{flag}={broken}/train/masks/4.png")
    assert snapshot() == before


def test_a_dataset_that_cannot_be_opened_still_gets_its_json(tmp_path):
    with pytest.raises(HyperSegError):
        run_command(command, f"--data={tmp_path}/gone", f"--json={tmp_path}/report.json")
    assert "does not exist" in json.loads((tmp_path / "report.json").read_text())["problems"][0]


def test_every_option_has_a_flag_and_only_given_ones_override():
    parser = argparse.ArgumentParser()
    add_data_flags(parser)
    assert set(vars(parser.parse_args([]))) - {"data"} == set(vars(DataOptions())) - {"path"}
    assert data_overrides(parser.parse_args([])) == {}
    given = parser.parse_args(["--data=d", "--skip-bad", "--val-fraction=0.2"])
    assert data_overrides(given) == {"path": "d", "skip_bad": True, "val_fraction": 0.2}


@pytest.mark.parametrize(
    ("kind", "key", "value"),
    [
        (DataOptions, "data.layout", "vocs"),
        (DataOptions, "data.train_split", "train+"),
        (DataOptions, "data.val_fraction", float("nan")),
        (DataOptions, "data.ignore", 255),
        (Augmentation, "augment.crop", (0, 5)),
        (Augmentation, "augment.crop", 5),
        (Augmentation, "augment.scale", (2, 1)),
        (Augmentation, "augment.base_scale", 0),
        (Augmentation, "augment.jitter", -1),
    ],
)
def test_bad_options_name_their_key(kind, key, value):
    with pytest.raises(HyperSegError, match=key):
        kind(**{key.split(".")[1]: value})


def test_the_last_line_counts_the_warnings(good):
    assert checked(good).to_text().endswith("\nNo problems.")
    save(good / "val/images/0.png", photo(0))
    save(good / "val/masks/0.png", label())
    assert checked(good).to_text().endswith("\nUsable, with 1 warning above.")
    (good / "train/masks/1.png").unlink()
    assert checked(good).to_text().endswith("\nIn all: 1 problem and 1 warning.")
