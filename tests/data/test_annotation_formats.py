"""What is special to each annotation format, and how its own tool would paint it."""

import base64
import io
import math

import numpy as np
import pytest
from PIL import Image, ImageDraw, PngImagePlugin
from pycocotools import mask as coco_masks

from hyperseg_jax.data.labels.shapes import Shape, rasterise
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.discovery import SOFTWARE
from tests.data.annotated import (
    BOXES,
    NAMES,
    coco,
    corners,
    cvat,
    dump,
    expected,
    labelme,
    make,
    via,
    via_regions,
    yolo_lines,
)
from tests.data.helpers import SIZE, checked, labels_of, names_in, opened, photo, save, write

# pycocotools' own use of NumPy.
pytestmark = pytest.mark.filterwarnings("ignore:__array__ implementation:DeprecationWarning")
ROWS, COLUMNS = np.indices(SIZE)
RING = np.isin(np.hypot(ROWS - 20, COLUMNS - 25) // 6, (1, 2))


def only_mask(root, file, content, **options):
    save(root / "a.png", photo())
    (write if isinstance(content, str) else dump)(root / file, content)
    return labels_of(opened(root, **options))[0]


def iou(one, other):
    return (one & other).sum() / (one | other).sum()


def runs(flat):
    return np.diff(np.flatnonzero(np.diff(flat, prepend=False)), prepend=0, append=flat.size)


def encoded(pixels):
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "PNG")
    return base64.b64encode(buffer.getvalue()).decode()


def test_polygons_are_filled_as_pycocotools_fills_them():
    rng, wrong, filled = np.random.default_rng(0), 0, 0
    for _ in range(500):  # They cross themselves and the picture's edges.
        parts = rng.uniform(-15, 60, (2, rng.integers(3, 9), 2)).round(rng.integers(3))
        theirs = coco_masks.frPyObjects(parts.reshape(2, -1).tolist(), *SIZE)
        theirs = coco_masks.decode(coco_masks.merge(theirs))
        wrong += (rasterise([Shape("", "polygons", tuple(parts))], {"": 1}, SIZE) != theirs).sum()
        filled += theirs.sum()
    assert wrong < filled / 10_000


@pytest.mark.parametrize("mask", [RING, ~RING, RING[::-1] ^ (photo()[..., 0] > 200), ROWS >= 0])
@pytest.mark.parametrize("is_compressed", [False, True])
def test_coco_run_lengths_keep_holes_and_crowds_are_their_class(tmp_path, mask, is_compressed):
    packed = coco_masks.encode(np.asfortranarray(mask, np.uint8))["counts"].decode()
    counts = packed if is_compressed else runs(mask.T.ravel()).tolist()
    document = coco(["a.png"], [{"size": list(SIZE), "counts": counts}])
    document["annotations"][0]["iscrowd"] = 1
    np.testing.assert_array_equal(only_mask(tmp_path, "x.json", document), mask)


@pytest.mark.parametrize(
    ("outline", "message"),
    [
        ({"size": list(SIZE), "counts": [5, 5]}, "cover 10 pixels"),
        ({"size": list(SIZE), "counts": "é"}, "compressed form"),
        ({"size": [2, 5], "counts": [5, 5]}, "size 5×2"),
        ({"size": [10**6, 10**6], "counts": [0, 10**12]}, "past 150,000,000"),
        ([[1, 2, 3, 4, 5, 6, 7]], "7 coordinates"),
    ],
)
def test_bad_coco_outlines(tmp_path, outline, message):
    with pytest.raises(HyperSegError, match=f"x.json.*a.png.*{message}"):
        only_mask(tmp_path, "x.json", coco(["a.png"], [outline]))


def test_in_coco_the_smaller_shape_wins_in_any_order(tmp_path):
    document = coco(["a.png"])
    document["annotations"].reverse()
    np.testing.assert_array_equal(only_mask(tmp_path, "x.json", document), expected("coco"))


@pytest.mark.parametrize(
    ("picture", "file"),
    [
        ("{}/{}.png", "{}/_annotations.coco.json"),
        ("{}2017/{}.png", "annotations/instances_{}2017.json"),
        ("images/{}/{}.png", "annotations/instances_{}.json"),
    ],
)
def test_coco_with_a_file_per_split(tmp_path, picture, file):
    orders = {"train": ((1, "crop"), (2, "wéed")), "valid": ((2, "crop"), (1, "wéed"))}
    for seed, (split, categories) in enumerate(orders.items()):
        document = coco(["0.png", "1.png"], categories=categories)
        document["categories"][0]["supercategory"] = "farm"
        document["categories"].append({"id": 0, "name": "farm", "supercategory": "none"})
        dump(tmp_path / file.format(split), document)
        for number in range(2):
            save(tmp_path / picture.format(split, number), photo(2 * seed + number))
    dump(tmp_path / "annotations/person_keypoints_train.json", coco(["0.png"]))
    dataset = opened(tmp_path)
    assert dataset.labels.names == NAMES and names_in(dataset, "val") == ["0", "1"]
    np.testing.assert_array_equal(dataset.split("val")[1].image, photo(3))
    np.testing.assert_array_equal(labels_of(dataset), [expected("coco")] * 4)
    (tmp_path / picture.format("valid", 1)).unlink()  # That of "train" must not stand in.
    dump(tmp_path / file.format("valid"), coco(["0.png", "1.png"], [[[1, 1, 9, 1, 9, 9]]]))
    assert "'1.png' is missing" in checked(tmp_path).problems[0]


def test_coco_files_that_overlap(tmp_path):
    make(tmp_path, "coco")
    for split, names in (("train", ["0.png", "1.png"]), ("val", ["2.png"])):
        dump(tmp_path / f"{split}.json", coco(names))
    assert checked(tmp_path).splits == {"train": 2, "val": 1}
    dump(tmp_path / "train_v2.json", coco(["0.png"], [[[1, 1, 9, 1, 9, 9]]]))
    with pytest.raises(HyperSegError, match="both label.*--masks=train.json"):
        opened(tmp_path)


def test_boxes_alone_are_refused_as_such(tmp_path):
    document = coco(["a.png"])
    for item in document["annotations"]:
        item |= {"segmentation": [], "bbox": [4, 5, 26, 20]}
    box = {"shape_attributes": {"name": "rect", "x": 4, "y": 5, "width": 26, "height": 20}}
    files = {
        "coco.json": document,
        "a.txt": f"0 {17 / 48} {15 / 40} {26 / 48} {20 / 40}",
        "via.json": via(["a.png"], [box]),
        "a.xml": cvat(["a.png"], '<box label="crop" xtl="4" ytl="5" xbr="30" ybr="25"/>'),
    }
    for name, content in files.items():
        with pytest.raises(HyperSegError, match="bounding boxes alone.*--boxes=fill"):
            only_mask(tmp_path / name[:3], name, content)
        filled = only_mask(tmp_path / name[:3], name, content, boxes="fill") > 0
        assert filled.sum() == filled[5:25, 4:30].sum() == 20 * 26
    with pytest.raises(HyperSegError, match="bounding boxes alone"):
        only_mask(tmp_path / "voc", "a.xml", "<annotation><bndbox></bndbox></annotation>")


def test_a_box_among_coco_outlines_is_ignored(tmp_path):
    document = coco(["a.png"])
    document["annotations"][1] |= {"segmentation": [], "bbox": [20, 18, 20, 12]}
    mask = only_mask(tmp_path, "x.json", document)
    assert (mask[20, 25], mask[27, 35], mask[35, 45]) == (1, -1, 0)


@pytest.mark.parametrize(
    ("place", "settings"),
    [
        ("{kind}/{split}", "path: /content/drive/x\ntrain: images/train\nval: images/val"),
        ("{split}/{kind}", "train: ../train/images\nval: ../val/images\ntest: ../test/images"),
        ("{split}/{kind}", "train: D:\\x\\train\\images\nval: ['D:\\x\\val\\images']"),
        ("{kind}/{split}", "train: train.txt\nval: val.txt"),
        ("{kind}/{split}", "train: gone\nval: lost"),
    ],
)
def test_yolo_paths_from_elsewhere(tmp_path, place, settings):
    for split in ("train", "val"):
        for stem, text in (("full", yolo_lines()), ("empty", ""), ("none", None)):
            save(tmp_path / place.format(kind="images", split=split) / f"{stem}.png", photo())
            if text is not None:
                write(tmp_path / place.format(kind="labels", split=split) / f"{stem}.txt", text)
        lines = (f"data/images/{split}/{stem}.png" for stem in ("full", "empty", "none"))
        write(tmp_path / f"{split}.txt", "\n".join(lines))
    marker = tmp_path / "ran"
    write(
        tmp_path / "data.yaml", f"{settings}\nnames:\n  0: no\n  1: 007\ndownload: touch {marker}"
    )
    dataset = opened(tmp_path)
    assert dataset.labels.names == ("background", "no", "007") and not marker.exists()
    assert names_in(dataset, "train") == names_in(dataset, "val") == ["empty", "full", "none"]
    empty, full, none = labels_of(dataset)[:3]
    assert not empty.any() and not none.any() and np.array_equal(full, expected("yolo"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("0 .1 .1 .5 .1 .5", "cut off"),
        ("2 .1 .1 .5 .1 .5 .5", "'2' is not"),
        ("0 4 5 9 5 9 9", "0 to 1"),
    ],
)
def test_bad_yolo_lines(tmp_path, line, message):
    write(make(tmp_path, "yolo")[1], f"{yolo_lines()}\n{line}")
    with pytest.raises(HyperSegError, match=f"1.txt, line 4: .*{message}"):
        opened(tmp_path)


def test_yolo_without_a_description(tmp_path):
    make(tmp_path, "yolo")[-1].unlink()
    assert opened(tmp_path).labels.names == ("background", "class_0", "class_1")
    assert opened(tmp_path, classes="b,a").labels.names == ("background", "b", "a")
    write(tmp_path / "labels/classes.txt", "crop\nwéed")
    assert opened(tmp_path).labels.names == NAMES


def test_labelme_shapes_are_painted_in_order_as_labelme_paints_them(tmp_path):
    triangle, turned = (
        [[3.7, 2.2], [44.1, 9.9], [12.5, 37.6]],
        [[30, 20], [40, 25], [36, 33], [26, 28]],
    )
    listed = [
        ("a", "polygon", triangle),
        ("b", "rectangle", [[20.6, 30.2], [5.5, 22.9]]),
        ("_background_", "circle", [[15.5, 14.25], [18.5, 18.25]]),
        ("__ignore__", "oriented_rectangle", turned),
        ("c", "linestrip", triangle),
        ("c", "point", [[5, 5]]),
        ("b", "mask", [[42, 1], [44, 2]]),
    ]
    shapes = [{"label": name, "shape_type": kind, "points": at} for name, kind, at in listed]
    shapes[-1]["mask"] = encoded(np.uint8([[1, 0, 1], [0, 1, 1]]))
    canvas = Image.new("I", SIZE[::-1])
    draw = ImageDraw.Draw(canvas)
    draw.polygon(np.ravel(triangle).tolist(), 1, 1)
    draw.rectangle((5.5, 22.9, 20.6, 30.2), 2, 2)
    draw.ellipse((10.5, 9.25, 20.5, 19.25), 0, 0)
    draw.polygon(np.ravel(turned).tolist(), 9, 9)
    draw.point([(42, 1), (44, 1), (43, 2), (44, 2)], 2)
    mask = only_mask(tmp_path, "a.json", labelme("a.png", shapes))
    np.testing.assert_array_equal(mask, np.where(np.asarray(canvas) == 9, -1, canvas))
    report = checked(tmp_path)
    assert report.classes == ("background", "a", "b") and "'linestrip'" in report.warnings[0]


def test_labelme_rectangles_alone_are_filled_with_a_warning(tmp_path):
    shapes = [
        {"label": name, "shape_type": "rectangle", "points": corners(box)[::2]}
        for name, box in BOXES.items()
    ]
    mask = only_mask(tmp_path, "a.json", labelme("a.png", shapes))
    assert np.array_equal(mask, expected("labelme"))
    assert "bounding boxes" in checked(tmp_path).warnings[0]


def test_labelme_pictures_embedded_renamed_and_outside(tmp_path):
    data, mark = tmp_path / "data", PngImagePlugin.PngInfo()
    mark.add_text("Software", SOFTWARE)
    dump(data / "0.json", labelme("gone.png", imageData=encoded(photo(0))))
    dump(data / "1.json", labelme("old name.png"))
    save(data / "1.png", photo(1))
    dump(data / "2.json", labelme("..\\photos\\2.png"))
    save(tmp_path / "photos/2.png", photo(2))
    save(data / "2.png", photo(9), pnginfo=mark)
    samples = sorted(opened(data).split("all"), key=lambda sample: sample.name)
    np.testing.assert_array_equal([sample.image for sample in samples], [*map(photo, range(3))])
    (tmp_path / "photos/2.png").unlink()  # The predicted mask must not stand in.
    assert "2.png' is missing" in checked(data).problems[0]


def test_corrected_polygons_win_over_the_predicted_mask_beside_them(tmp_path):
    mark = PngImagePlugin.PngInfo()
    mark.add_text("Software", SOFTWARE)
    save(tmp_path / "a.jpg", photo())
    save(tmp_path / "a.png", RING.astype(np.uint8), pnginfo=mark)
    dump(tmp_path / "a.json", labelme("a.jpg"))
    np.testing.assert_array_equal(labels_of(opened(tmp_path))[0], expected("labelme"))


def test_more_than_255_classes(tmp_path):
    names = [*((key, f"c{key}") for key in range(300))][::-1]
    mask = only_mask(tmp_path, "x.json", coco(["a.png"], categories=names))
    np.testing.assert_array_equal(mask, np.array([0, 300, 299])[expected("coco")])


def turned_ellipse(shift):
    x, y, turn = COLUMNS + shift - 24, ROWS + shift - 20, math.radians(30)
    along, across = x * math.cos(turn) + y * math.sin(turn), y * math.cos(turn) - x * math.sin(turn)
    return np.hypot(along / 20, across / 10) <= 1


def test_via_versions_and_shapes(tmp_path):
    first = via(["a.png"], dict(enumerate(via_regions())))
    np.testing.assert_array_equal(only_mask(tmp_path, "x.json", first), expected("via"))
    regions = via_regions()
    for number, region in enumerate(regions):
        region["region_attributes"] = {"kind": {str(number): True}, "sharp": "yes"}
    options = {"kind": {"options": {"0": "crop", "1": "wéed"}}}
    project = {"_via_img_metadata": via(["a.png"], regions), "_via_attributes": {"region": options}}
    np.testing.assert_array_equal(only_mask(tmp_path, "x.json", project), expected("via"))
    assert opened(tmp_path).labels.names == NAMES
    oval = {"name": "ellipse", "cx": 24, "cy": 20, "rx": 20, "ry": 10, "theta": math.radians(30)}
    mask = only_mask(tmp_path, "x.json", via(["a.png"], [{"shape_attributes": oval}]))
    assert iou(mask == 1, turned_ellipse(0)) > 0.9
    assert opened(tmp_path).labels.names == ("background", "foreground")


def test_via_asks_which_attribute_is_the_class(tmp_path):
    regions = via_regions()
    for region, age in zip(regions, ("young", "old"), strict=True):
        region["region_attributes"]["age"] = age
    with pytest.raises(HyperSegError, match="'plant' .*'age' .*--class-attribute=plant"):
        only_mask(tmp_path, "x.json", via(["a.png"], regions))
    assert opened(tmp_path, class_attribute="age").labels.names == ("background", "old", "young")
    regions.append({"shape_attributes": regions[0]["shape_attributes"]})
    with pytest.raises(HyperSegError, match="region 3 of 'a.png': it has no 'plant'"):
        only_mask(tmp_path, "x.json", via(["a.png"], regions), class_attribute="plant")


def test_cvat_masks_layers_and_turned_shapes(tmp_path):
    text = ", ".join(map(str, runs(RING[2:39, 7:44].ravel())))
    shapes = (
        f'<mask label="wéed" rle="{text}" left="7" top="2" width="37" height="37" z_order="1"/>'
        '<box label="crop" xtl="14" ytl="15" xbr="34" ybr="25" rotation="90"/><tag label="sunny"/>'
    )
    wanted = np.zeros(SIZE, int)
    wanted[10:30, 19:29], wanted[RING] = 1, 2
    np.testing.assert_array_equal(only_mask(tmp_path, "x.xml", cvat(["a.png"], shapes)), wanted)
    oval = '<ellipse label="crop" cx="24" cy="20" rx="20" ry="10" rotation="30"/>'
    assert iou(only_mask(tmp_path, "x.xml", cvat(["a"], oval)) == 1, turned_ellipse(0.5)) > 0.98


def test_cvat_tracks_subsets_and_declared_encodings(tmp_path):
    track = (
        '<track label="草" subset="{}"><polygon frame="{}" outside="0" points="0,0;9,0;9,9;0,9"/>'
        '<polygon frame="{}" outside="1" points="0,0;9,0;9,9"/></track>'
    )
    tracks = track.format("Train", 0, 1) + track.format("Validation", 2, 3)
    head = '<?xml version="1.0" encoding="GBK"?>'
    write(tmp_path / "annotations.xml", f"{head}<annotations>{tracks}</annotations>", "gbk")
    for number in range(4):
        save(tmp_path / f"images/frame_{number:06}.PNG", photo(number))
    dataset = opened(tmp_path)
    assert dataset.labels.names == ("background", "草") and len(dataset.split("val")) == 1
    assert [mask.sum() for mask in labels_of(dataset)] == [81, 81]


def test_a_yolo_negative_does_not_borrow_a_namesakes_labels(tmp_path):
    for seed, folder in enumerate("ab"):
        save(tmp_path / f"images/train/{folder}/1.png", photo(seed))
    write(tmp_path / "labels/train/a/1.txt", yolo_lines())
    write(tmp_path / "plants.yaml", "train: images/train\nnames: [crop, wéed]")
    for masks in ("", "plants.yaml"):
        assert [mask.any() for mask in labels_of(opened(tmp_path, masks=masks))] == [True, False]
