"""Masks that are not one picture per image, and folders that could be mistaken for the labels."""

import json

import numpy as np
import pytest

from hyperseg_jax.data.readers.folder_faults import NoLabels
from hyperseg_jax.errors import HyperSegError
from tests.data.helpers import (
    COLOURS,
    SIZE,
    checked,
    label,
    labels_of,
    make_folder,
    opened,
    photo,
    save,
    write,
)


def white(where):
    return 255 * where.astype(np.uint8)


def assert_all(dataset, names, mask, count=3):
    assert dataset.labels.names == names
    np.testing.assert_array_equal(labels_of(dataset), [mask] * count)


@pytest.mark.parametrize(
    "pattern",
    [
        "masks/{c}/{n}.png",
        "masks/{n}_{c}.png",
        "task_2_truth/000{n}_{c}.png",
        "{c}_masks/{n}.png",
        "masks/{n}/{c}_1.png",
        "masks/{c}/{n}_x.jpg",
    ],
)
def test_a_mask_per_class(tmp_path, pattern):
    for number in range(3):
        save(tmp_path / f"images/{number}.png", photo(number))
        for value, name in ((1, "crop"), (2, "weed")):
            save(tmp_path / pattern.format(c=name, n=number), white(label() == value))
    assert_all(opened(tmp_path), ("background", "crop", "weed"), label())


@pytest.mark.parametrize(
    ("image", "mask"),
    [
        ("case{n}/images/{n}.png", "case{n}/masks/{k}f3a9c0de11b7.png"),
        ("images/{n}.png", "masks/{n}/{k}.png"),
        ("images/{n}.png", "masks/{n}_{k}.png"),
        ("scan ({n}).png", "scan ({n})_mask_{k}.png"),
    ],
)
def test_a_mask_per_object(tmp_path, image, mask):
    for number in range(3):
        save(tmp_path / image.format(n=number), photo(number))
        for value in (1, 2):
            save(tmp_path / mask.format(n=number, k=value), white(label() == value))
    assert_all(opened(tmp_path), ("background", "foreground"), label() > 0)
    assert opened(tmp_path, classes="background,cell").labels.names == ("background", "cell")
    save(tmp_path / image.format(n=7), photo(7))
    assert "--missing-masks=background" in checked(tmp_path).problems[0]
    assert not labels_of(opened(tmp_path, missing_masks="background"))[3].any()


def test_class_folders_that_share_no_image_are_offered_as_classes(tmp_path):
    for value, name in ((1, "crop"), (2, "weed")):
        save(tmp_path / f"images/{value}.png", photo(value))
        save(tmp_path / f"masks/{name}/{value}.png", white(label() == value))
    assert "--classes=background,crop,weed" in checked(tmp_path).warnings[0]
    assert [mask.max() for mask in labels_of(opened(tmp_path, classes="background,crop,weed"))] == [
        1,
        2,
    ]


def test_the_smaller_of_two_class_masks_wins(tmp_path):
    save(tmp_path / "images/a.png", photo())
    save(tmp_path / "masks/cup/a.png", white(label() == 2))
    save(tmp_path / "masks/disc/a.png", white(label() >= 1))
    assert_all(opened(tmp_path), ("background", "cup", "disc"), np.array([0, 2, 1])[label()], 1)


@pytest.mark.parametrize(
    ("folders", "masks"),
    [
        (("ann", "bob"), (white(label() > 0), white(label() == 1))),
        (("rater_a", "rater_b"), (white(label() == 1), white(label() == 2))),
        (("fine", "coarse"), (label(), label(4))),
        (("x", "y"), (np.uint8([0, 1, 255])[label()], np.uint8([255, 1, 0])[label()])),
    ],
)
def test_opinions_are_not_merged(tmp_path, folders, masks):
    save(tmp_path / "images/a.png", photo())
    for folder, mask in zip(folders, masks, strict=True):
        save(tmp_path / f"masks/by_{folder}/a.png", mask)
    with pytest.raises(HyperSegError, match="Choose a folder: --masks=masks/by_"):
        opened(tmp_path)


def test_a_field_of_view_is_not_taken_for_the_labels(tmp_path):
    for split, number in (("training", 21), ("training", 22), ("test", 1)):
        save(tmp_path / f"{split}/images/{number}_{split}.tif", photo(number))
        save(tmp_path / f"{split}/mask/{number}_{split}_mask.gif", white(label() > 0))
        save(tmp_path / f"{split}/1st_manual/{number}_manual1.gif", white(label() == 2))
    with pytest.raises(HyperSegError, match="--masks=1st_manual or --masks=mask"):
        opened(tmp_path)
    for choice in ("1st_manual", "*/1st_manual/"):
        np.testing.assert_array_equal(labels_of(opened(tmp_path, masks=choice)), [label() == 2] * 3)


@pytest.mark.parametrize(
    "classes", ["", "from-masks", "_background_,crop,weed", "0/label_names.txt"]
)
def test_a_class_list_per_image_is_mapped_by_name(tmp_path, classes):
    names = np.array(["_background_", "crop", "weed"])
    for number, order in enumerate(([0, 1, 2], [0, 2, 1], [0, 1, 2])):
        save(tmp_path / f"{number}/img.png", photo(number))
        save(tmp_path / f"{number}/label.png", np.uint8(order)[label()])
        write(tmp_path / f"{number}/label_names.txt", "\n".join(names[order]))
    assert_all(opened(tmp_path, classes=classes), tuple(names), label())
    write(tmp_path / "2/label_names.txt", "_background_\nweed")
    assert "values 2, which" in checked(tmp_path, classes=classes).problems[0]


@pytest.mark.parametrize(
    "array", [label().astype(">i8"), label()[None], np.asfortranarray(label(), "f4")]
)
def test_numpy_masks(tmp_path, array):
    save(tmp_path / "images/a.png", photo())
    (tmp_path / "masks").mkdir()
    np.save(tmp_path / "masks/a.npy", array)
    np.save(tmp_path / "images/a_probabilities.npy", np.zeros((*SIZE, 3)))
    np.testing.assert_array_equal(labels_of(opened(tmp_path)), [label()])
    save(tmp_path / "labels/a.png", label(2))  # As labelme exports both.
    np.testing.assert_array_equal(labels_of(opened(tmp_path)), [label(2)])


@pytest.mark.parametrize(
    "array", [np.array([{}]), np.zeros((*SIZE, 5), int), np.full(SIZE, "a"), None]
)
def test_other_arrays_are_refused_and_never_unpickled(tmp_path, monkeypatch, array):
    save(tmp_path / "images/a.png", photo())
    path = write(tmp_path / "masks/a.npy", "cut")
    if array is not None:
        np.save(path, array)
    monkeypatch.setattr("pickle.load", pytest.fail)
    with pytest.raises(HyperSegError, match=r"a\.npy (is no mask|as an array of numbers)"):
        opened(tmp_path)


@pytest.mark.parametrize(
    ("classes", "index"), [("", 0), ("a,#0a14c8\nBackground,#1edc28\nc,#fa3253", 1)]
)
def test_negatives(tmp_path, classes, index):
    make_folder(tmp_path, [COLOURS[label()] if classes else label()] * 2)
    if classes:
        write(tmp_path / "classes.txt", classes)
    save(tmp_path / "images/2.png", photo(2))
    save(tmp_path / "images/good/0.png", photo(3))
    save(tmp_path / "test/images/9.png", photo(4))
    assert "--missing-masks=background" in checked(tmp_path).refusal()
    found = labels_of(opened(tmp_path, missing_masks="background"))
    np.testing.assert_array_equal(found, [label()] * 2 + [np.full(SIZE, index)] * 2)


@pytest.mark.parametrize("channels", [1, 3, 4])
def test_nnunet(tmp_path, channels):
    labels = {"background": 0, "ignore": 2, "vessel": 1}
    write(tmp_path / "Dataset001/dataset.json", json.dumps({"labels": labels}))
    planes = np.dstack([photo(0), photo(1)])
    for case in range(3):
        save(tmp_path / f"Dataset001/labelsTr/eye_{case:04}.png", label())
        for at in range(channels):
            save(tmp_path / f"Dataset001/imagesTr/eye_{case:04}_{at:04}.png", planes[..., at])
    save(tmp_path / "Dataset001/imagesTs/eye_9_0000.png", photo())
    if channels == 4:
        with pytest.raises(HyperSegError, match="4 bands.*--bands"):
            opened(tmp_path)
    dataset = opened(tmp_path, bands="4,3,2" if channels == 4 else "")
    assert_all(dataset, ("background", "vessel"), np.array([0, 1, -1])[label()])
    shown = {1: [0, 0, 0], 3: [0, 1, 2], 4: [3, 2, 1]}[channels]
    np.testing.assert_array_equal(dataset.split("all")[0].image, planes[..., shown])
    write(tmp_path / "Dataset001/dataset.json", json.dumps({"labels": {"whole": [1, 2, 3]}}))
    with pytest.raises(HyperSegError, match="'whole' is a region"):
        opened(tmp_path)


def test_mvtec(tmp_path):
    folders = ("test/crack", "test/good", "test/hole", "train/good")
    for seed, folder in enumerate(folders):
        save(tmp_path / f"tile/{folder}/000.png", photo(seed))
    for value, defect in ((1, "crack"), (2, "hole")):
        save(tmp_path / f"tile/ground_truth/{defect}/000_mask.png", white(label() == value))
    dataset = opened(tmp_path)
    assert dataset.labels.names == ("background", "crack", "hole") and dataset.split("val")
    wanted = [np.where(label() == value, value, 0) for value in (1, 0, 2, 0)]
    np.testing.assert_array_equal(labels_of(dataset), wanted)
    for number, path in enumerate(sorted(tmp_path.glob("tile/t*/*/000.png"))):
        path.rename(path.with_stem(str(number)))
        for mask in tmp_path.glob(f"tile/ground_truth/{path.parent.name}/*"):
            mask.rename(mask.with_stem(f"{number}_mask"))
    assert opened(tmp_path, train_split="test").labels.names == ("background", "foreground")


def test_masks_classes_can_be_renamed_and_merged(tmp_path):
    make_folder(tmp_path, [label()] * 3)
    dataset = opened(tmp_path, rename="class_0=soil,class_1=plant,class_2=plant")
    assert_all(dataset, ("soil", "plant"), label() > 0)
    assert_all(opened(tmp_path, dataset.labels), ("soil", "plant"), label() > 0)


@pytest.mark.parametrize("other", ["", "masks/b.png", "images/a_x.png", "notes.json"])
def test_unlabelled_pictures_are_told_from_a_faulty_dataset(tmp_path, other):
    save(tmp_path / "images/a.jpg", photo())
    save(tmp_path / "images/c.jpeg", photo())
    if other:
        write(tmp_path / other, "{}")
    with pytest.raises(HyperSegError) as error:
        opened(tmp_path)
    assert isinstance(error.value, NoLabels) == (not other)
