"""Finding the pairs and the splits."""

import pickle
import shutil

import numpy as np
import pytest

from hyperseg_jax.data.datasets import open_dataset
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.errors import HyperSegError
from tests.data.helpers import (
    checked,
    label,
    labels_of,
    make_folder,
    names_in,
    opened,
    photo,
    save,
    write,
)

SMALL = (8, 12)


def build(root, image, mask, splits=("train", "val"), stems=("1", "2")):
    """Writes pairs whose masks differ in their first pixel, and returns it for each image."""
    expected = {}
    for split in splits:
        for stem in stems:
            number, marked = len(expected), label(3, SMALL)
            marked[0, 0] = number
            expected[photo(number, SMALL).tobytes()] = number
            save(root / image.format(s=split, n=stem), photo(number, SMALL), format="PNG")
            save(root / mask.format(s=split, n=stem), marked, format="PNG")
    return expected


def pairing(dataset):
    return {sample.image.tobytes(): sample.label[0, 0] for sample in dataset.split("all")}


@pytest.mark.parametrize(
    ("image", "mask"),
    [
        ("{s}/images/{n}.jpg", "{s}/masks/{n}.png"),
        ("images/{s}/{n}.jpg", "annotations/{s}/{n}.png"),
        ("deep/er/img_dir/{s}/{n}.jpg", "deep/er/ann_dir/{s}/{n}.png"),
        ("{s}/{n}.png", "{s}_labels/{n}_L.png"),
        ("{s}/{n}.png", "{s}annot/{n}.png"),
        ("labelled data/{s}/{n}.png", "labelled data/{s}/masks/{n}.png"),
        ("{s}_images/{n}.JPG", "{s}_masks/{n}-Mask.PNG"),
        ("{s}/{n}.jpg", "{s}/{n}_mask.png"),
        ("{s}/{n}_sat.jpg", "{s}/{n}_mask.png"),
        ("segmentation/{s}/IMG_{n}.jpg", "segmentation/{s}/IMG_{n}_gt.png"),
        ("{s}/{n}.jpg", "{s}/{n}.png"),
        ("{s}/imgs/image_{n}.jpg", "{s}/GroundTruth/mask_{n}.png"),
        ("{s}/images/{n}.jpg", "{s}/masks/{n}.jpg.png"),
        ("{s}/case {n}/img.png", "{s}/case {n}/label.png"),
        ("{s}/Tile {n}/images/a.jpg", "{s}/Tile {n}/masks/a.png"),
        ("Study_{s}_Input/{n}.jpg", "Study_{s}_GroundTruth/{n}_segmentation.png"),
        ("images/{s}/{s}{n}.jpg", "masks/{s}{n}.png"),
        ("{s}/images/face_mask {n}.v2 画像.jpg", "{s}/masks/face_mask {n}.v2 画像.png"),
        ("{s}/images/caf\u00e9{n}.jpg", "{s}/masks/cafe\u0301{n}.png"),
    ],
)
def test_layouts(tmp_path, image, mask):
    expected = build(tmp_path, image, mask)
    for folder in [tmp_path, *(path for path in tmp_path.rglob("*") if path.is_dir())]:
        for junk in ("._1.png", ".DS_Store", "Thumbs.db", "__MACOSX/masks/1.png"):
            write(folder / junk, "junk")
    dataset = opened(tmp_path)
    assert pairing(dataset) == expected
    assert [len(dataset.split(name)) for name in ("train", "valid", "train+val")] == [2, 2, 4]
    assert not dataset.source.warnings


@pytest.mark.parametrize(
    ("image", "mask", "offer", "options"),
    [
        ("{s}/a/{n}.png", "{s}/b/{n}.png", "--images=", {"images": "*/a", "masks": "*/b"}),
        ("{s}/a/{n}.png", "{s}/b/{n}.png", "--masks=", {"masks": "*/b"}),
        ("{s}/{n}.png", "{s}/{n}_x.png", "--mask-suffix=_x", {"mask_suffix": "_x"}),
        ("{s}/img/{n}.png", "{s}/gt/{n}-2.png", "--mask-suffix=-2", {"mask_suffix": "-2.png"}),
    ],
)
def test_unusual_names_need_the_flag_that_is_offered(tmp_path, image, mask, offer, options):
    expected = build(tmp_path, image, mask)
    with pytest.raises(HyperSegError, match=offer):
        opened(tmp_path)
    assert pairing(opened(tmp_path, **options)) == expected


def test_two_mask_folders_are_not_guessed_between(tmp_path):
    make_folder(tmp_path, [label(3)])
    save(tmp_path / "labels/0.png", label(2))
    save(tmp_path / "SegmentationObject/0.png", label(5))
    with pytest.raises(HyperSegError, match="--masks=labels or --masks=masks"):
        opened(tmp_path)
    assert len(opened(tmp_path, masks="labels").labels.names) == 2
    assert len(opened(tmp_path, masks="SegmentationObject").labels.names) == 5


def test_lone_files_of_different_folders_are_not_paired(tmp_path):
    build(tmp_path, "{s}/images/{s}{n}.png", "{s}/masks/{s}{n}.png", ("a", "b"))
    save(tmp_path / "a/images/x.png", photo())
    save(tmp_path / "b/masks/x.png", label())
    report = checked(tmp_path)
    assert (report.pairs, len(report.problems)) == (4, 2)


def test_unlabelled_test_images_and_link_loops_stop_nothing(tmp_path):
    build(tmp_path, "{s}/images/{n}.png", "{s}/masks/{n}.png")
    save(tmp_path / "test/images/9.png", photo())
    (tmp_path / "train/loop").symlink_to(tmp_path)
    report = checked(tmp_path)
    assert (report.pairs, report.problems) == (4, ())
    assert "test/images are left out" in report.warnings[0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "line",
    [
        "{}",
        "{}.jpg",
        "images\\{}.jpg",
        '"/data/images/{0}.jpg" "/data/masks/{0}.png"',
        "{};1",
        "masks/{0}.png,images/{0}.jpg",
        "{}\t3",
    ],
)
def test_split_lists(tmp_path, line, encoding):
    build(tmp_path, "images/{n}.jpg", "masks/{n}.png", [""], ("a.1", "b c", "é", "unlisted"))
    save(tmp_path / "images/no mask.jpg", photo())
    for split, stems in (("train", ["a.1", "b c"]), ("val", ["é"])):
        text = "\r\n\r\n".join(["My list", '"file name";"remark"', *map(line.format, stems)])
        write(tmp_path / f"splits/{split}.txt", text, encoding)
    dataset = opened(tmp_path)
    assert (names_in(dataset, "train"), names_in(dataset, "val")) == (["a.1", "b c"], ["é"])
    assert "1 pairs are in no split list" in dataset.source.warnings[0]


def test_list_entries_that_fit_no_image_or_several(tmp_path):
    build(tmp_path, "{s}/images/{n}.png", "{s}/masks/{n}.png", ("a", "b"))
    write(tmp_path / "train.txt", "a/images/1\n2\ngone")
    write(tmp_path / "val.txt", "b/images/1.png")
    ambiguous, missing = checked(tmp_path).problems
    assert "line 2: '2' fits 2 images" in ambiguous and "line 3: 'gone' has no image" in missing
    assert checked(tmp_path, split_lists="none").pairs == 4


def test_folds_must_be_chosen(tmp_path):
    make_folder(tmp_path, [label()] * 2)
    for fold in (0, 1):
        write(tmp_path / f"fold{fold}/train.txt", str(1 - fold))
        write(tmp_path / f"fold{fold}/val.txt", str(fold))
    with pytest.raises(HyperSegError, match="--split-lists=FOLDER"):
        opened(tmp_path)
    assert names_in(opened(tmp_path, split_lists="fold1"), "val") == ["1"]


def test_class_files_must_agree_unless_each_lies_beside_its_masks(tmp_path):
    build(tmp_path, "{s}/{n}.jpg", "{s}/{n}_mask.png", stems=["1"])
    write(tmp_path / "train/_classes.csv", "0,a\n1,b\n2,c")
    write(tmp_path / "val/_classes.csv", "0,a\n1,c\n2,b")
    train, val = labels_of(opened(tmp_path))
    np.testing.assert_array_equal(val[1:], np.array([0, 2, 1])[train[1:]])
    assert opened(tmp_path, classes="val/_classes.csv").labels.names == ("a", "c", "b")
    (tmp_path / "val/_classes.csv").rename(tmp_path / "_classes.csv")
    with pytest.raises(HyperSegError, match="list different classes"):
        opened(tmp_path)


def test_the_held_out_part_survives_moving_and_growing(tmp_path):
    before = opened(make_folder(tmp_path / "a", [label(3, SMALL)] * 60))
    held_out = set(names_in(before, "val"))
    assert 4 <= len(held_out) <= 16 and held_out.isdisjoint(names_in(before, "train"))
    assert any("held out" in note for note in before.notes)
    shutil.move(tmp_path / "a", tmp_path / "b")
    after = opened(make_folder(tmp_path / "b", [label(3, SMALL)] * 90))
    assert {name for name in names_in(after, "val") if int(name) < 60} == held_out


@pytest.mark.parametrize("count", [1, 2, 3, 8])
def test_small_sets_have_both_splits(tmp_path, count):
    dataset = opened(make_folder(tmp_path, [label()] * count))
    assert 1 <= len(dataset.split("val")) <= len(dataset.split("train"))
    assert len(dataset.split("all")) == count


def test_splits_can_be_pickled_and_mistyped_ones_get_a_suggestion(tmp_path):
    dataset = opened(make_folder(tmp_path, [label()] * 3))
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(dataset.split("val")))[0].label, label()
    )
    with pytest.raises(HyperSegError, match="Did you mean 'train'"):
        dataset.split("trian")


def test_missing_data(tmp_path):
    for path, message in [
        ("", "No dataset"),
        (tmp_path / "gone", "does not exist"),
        (write(tmp_path / "a.zip", ""), "unpacked"),
        (tmp_path, "no pictures"),
    ]:
        with pytest.raises(HyperSegError, match=message):
            open_dataset(DataOptions(str(path)))
