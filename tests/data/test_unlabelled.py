"""Pictures that nobody labelled, and the frames of videos."""

import urllib.parse

import numpy as np
import pytest

from hyperseg_jax.errors import HyperSegError
from tests.data.annotated import FORMATS, coco, cvat, dump, expected, labelme, make, via, yolo_lines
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


def with_empty(root, kind, empty):
    """Two labelled pictures, and `empty` that are listed with nothing."""
    names = [f"images/{number}.png" for number in range(2 + empty)]
    if kind == "masks":
        return make_folder(root, [label()] * 2 + [0 * label()] * empty)
    file = make(root, kind, count=2)[0]
    for number, name in list(enumerate(names))[2:]:
        save(root / name, photo(number))
        if kind == "labelme":
            dump(root / f"{number}.json", labelme(name) | {"shapes": []})
    if kind == "coco":
        dump(file, coco(names) | {"annotations": coco(names[:2])["annotations"]})
    if kind == "via":
        dump(file, via(names[:2]) | via(names[2:], []))
    if kind == "cvat":
        more = "".join(f'<image name="{name}"/>' for name in names[2:])
        write(file, cvat(names[:2]).replace("</annotations>", f"{more}</annotations>"))


@pytest.mark.parametrize("kind", ["coco", "yolo", "labelme", "via", "cvat", "masks"])
def test_mostly_empty_pictures_are_named_and_can_be_left_out(tmp_path, kind):
    with_empty(tmp_path / "half", kind, 2)
    assert "--empty-masks" not in " ".join(checked(tmp_path / "half").warnings)
    with_empty(root := tmp_path / "most", kind, 7)
    assert any("7 of 9" in text and "--empty-masks=skip" in text for text in checked(root).warnings)
    assert "Most" not in " ".join(checked(root, empty_masks="keep").warnings)
    dataset = opened(root, empty_masks="skip")
    assert sorted(names_in(dataset, "train") + names_in(dataset, "val")) == ["0", "1"]


def test_skipping_cannot_leave_nothing(tmp_path):
    with pytest.raises(HyperSegError, match="leaves no picture"):
        opened(make_folder(tmp_path, [0 * label()] * 2), empty_masks="skip")


@pytest.mark.parametrize("kind", ["yolo", "coco"])
@pytest.mark.parametrize("is_picture_escaped", [False, True])
def test_escaped_names_find_their_pictures(tmp_path, kind, is_picture_escaped):
    ours, theirs = ("blé 1", urllib.parse.quote("blé 1"))[:: -1 if is_picture_escaped else 1]
    save(tmp_path / f"images/{ours}.png", photo())
    if kind == "yolo":
        write(tmp_path / f"labels/{theirs}.txt", yolo_lines())
    else:
        dump(tmp_path / "a.json", coco([f"{theirs}.png"]))
    np.testing.assert_array_equal(labels_of(opened(tmp_path)), [expected(kind)])


@pytest.mark.parametrize("kind", [*FORMATS, "masks"])
def test_a_picture_whose_labels_are_skipped_is_no_background(tmp_path, kind):
    make_folder(tmp_path, [label()] * 3) if kind == "masks" else make(tmp_path, kind)
    (tmp_path / "images/1.png").rename(tmp_path / "images/renamed.png")
    options = {"skip_bad": True, "missing_masks": "refuse" if kind == "yolo" else "background"}
    assert names_in(opened(tmp_path, **options), "all") == ["0", "2"]
    assert any("renamed.png" in text for text in checked(tmp_path, **options).warnings)
    assert names_in(opened(tmp_path, reading_version=1, **options), "all") == ["0", "2", "renamed"]


def test_labels_astray_in_one_split_leave_the_others_negatives(tmp_path):
    for seed, name in enumerate(("train/a", "train/bare", "val/a", "val/bare")):
        save(tmp_path / f"images/{name}.png", photo(seed))
    for name in ("train/a", "val/a", "val/lost"):
        write(tmp_path / f"labels/{name}.txt", yolo_lines())
    dataset = opened(tmp_path, skip_bad=True)
    assert (names_in(dataset, "train"), names_in(dataset, "val")) == (["a", "bare"], ["a"])


def test_coco_objects_of_an_unknown_picture(tmp_path):
    file, document = make(tmp_path, "coco")[0], coco([f"images/{i}.png" for i in range(3)])
    for item in document["annotations"][2:4]:
        item["image_id"] = 99
    dump(file, document)
    assert names_in(opened(tmp_path, skip_bad=True), "all") == ["0", "2"]


def video(root, names, frames, task=None, mode="interpolation"):
    """The shape on frame N has 10 + N pixels, and the picture at `names[i]` is `photo(i)`."""
    shapes = "".join(
        f'<polygon frame="{n}" outside="0" points="0,0;{10 + n},0;{10 + n},1;0,1"/>' for n in frames
    )
    meta = "<start_frame>{}</start_frame><stop_frame>{}</stop_frame><frame_filter>{}</frame_filter>"
    meta = f"<meta><task><mode>{mode}</mode>{meta.format(*task)}</task></meta>" if task else ""
    write(root / "a.xml", f'<annotations>{meta}<track label="a">{shapes}</track></annotations>')
    for number, name in enumerate(names):
        save(root / f"images/{name}.png", photo(number))


@pytest.mark.parametrize(
    ("names", "frames", "task", "pictures", "is_doubtful"),
    [
        (range(12), [0, 2, 11], None, [0, 2, 11], False),
        (range(1, 13), [0, 2, 11], None, [0, 2, 11], False),
        (range(1, 13), [2, 3], (0, 11, ""), [2, 3], False),
        (range(1, 13), [2, 3], None, [2, 3], True),
        (range(1, 13), [2, 12], None, [1, 11], False),
        ([f"clip2_{n:04}" for n in range(1, 5)], [1, 2], (0, 3, ""), [1, 2], False),
        ([f"frame_{n:06}" for n in range(1, 5)], [1, 2], (0, 3, ""), [1, 2], False),
        ([f"frame_{n:06}" for n in range(1, 5)], [1, 2], (0, 4, ""), [0, 1], False),
        ([f"frame_{n:06}" for n in range(1, 5)], [1, 2], None, [0, 1], True),
        (range(3), [5, 15], (5, 15, "step=5"), [0, 2], False),
        (range(11), [5, 10], (0, 10, "step=5"), [5, 10], False),
        ([5, 10], [5, 10], (0, 30, ""), [0, 1], False),
        (range(12), [1, 2], (0, 5, ""), [1, 2], True),
        ("abc", [0, 2], (0, 2, ""), [0, 2], True),
    ],
)
def test_frames_under_other_names(tmp_path, names, frames, task, pictures, is_doubtful):
    video(tmp_path, names, frames, task)
    found = {sample.label.sum() - 10: sample.image for sample in opened(tmp_path).split("all")}
    assert sorted(found) == frames
    np.testing.assert_array_equal([found[n] for n in frames], [*map(photo, pictures)])
    assert any("is taken to be" in text for text in checked(tmp_path).warnings) == is_doubtful


def test_a_task_of_pictures_has_them_in_the_order_of_their_text(tmp_path):
    video(tmp_path, range(12), [2], (0, 11, ""), "annotation")
    assert names_in(opened(tmp_path), "all") == ["10"]


def test_too_few_frames_are_a_problem(tmp_path):
    video(tmp_path, range(3), [0, 1, 7])
    assert "'frame_000007' is missing" in checked(tmp_path).problems[0]


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("kind", ["coco", "cvat"])
def test_listed_frames_under_other_names(tmp_path, kind, first):
    names = [f"frame_{n:06}{'.PNG' * (kind == 'coco')}" for n in range(3)]
    dump(tmp_path / "a.json", coco(names)) if kind == "coco" else write(
        tmp_path / "a.xml", cvat(names)
    )
    for number in range(3):
        save(tmp_path / f"images/{first + number}.jpg", photo(number))
    np.testing.assert_array_equal(labels_of(opened(tmp_path)), [expected(kind)] * 3)
