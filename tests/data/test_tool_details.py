"""What tools write beside the plain shapes and values: angles, holes, names, confidences, tags."""

import numpy as np
import pytest
import tifffile
from PIL import Image

from hyperseg_jax.errors import HyperSegError
from tests.data.annotated import coco, corners, cvat, dump, expected, labelme, make, yolo_lines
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


def area(*boxes):
    """Inside an odd number of the boxes."""
    mask = np.zeros(SIZE, bool)
    for left, top, right, bottom in boxes:
        mask[top:bottom, left:right] ^= True
    return mask


def one_object(root, boxes=(), **more):
    document = coco(["a.png"], [[np.ravel(corners(box)).tolist() for box in boxes]])
    document["annotations"][0] |= more
    save(root / "a.png", photo())
    dump(root / "x.json", document)
    return root


def mask_of(root, **options):
    return labels_of(opened(root, **options))[0]


def said(root, **options):
    return " ".join(checked(root, **options).warnings)


LYING, BBOX = (10, 16, 38, 24), [10, 16, 28, 8]


@pytest.mark.parametrize("degrees", [30, 90, 300.5])
def test_a_box_in_cvats_coco_is_turned_as_in_its_xml(tmp_path, degrees):
    box = f'<box label="crop" xtl="10" ytl="16" xbr="38" ybr="24" rotation="{degrees}"/>'
    write(tmp_path / "xml/a.xml", cvat(["a.png"], box))
    save(tmp_path / "xml/a.png", photo())
    wanted, turn = mask_of(tmp_path / "xml", boxes="fill"), {"attributes": {"rotation": degrees}}
    root = one_object(tmp_path / "coco", bbox=BBOX, **turn)
    np.testing.assert_array_equal(mask_of(root, boxes="fill"), wanted)
    np.testing.assert_array_equal(mask_of(root, boxes="fill", reading_version=1), area(LYING))
    one_object(root, [LYING], bbox=BBOX, **turn)
    np.testing.assert_array_equal(mask_of(root), area(LYING) if degrees == 90 else wanted)
    one_object(root, [(12, 16, 30, 24)], bbox=BBOX, **turn)
    np.testing.assert_array_equal(mask_of(root), area((12, 16, 30, 24)))


@pytest.mark.parametrize("more", [{"bbox": [*BBOX, 0.5]}, {"bbox": BBOX, "angle": 30}])
def test_an_angle_of_unknown_meaning_is_refused(tmp_path, more):
    with pytest.raises(HyperSegError, match="annotation 100.*angle"):
        opened(one_object(tmp_path, **more), boxes="fill")


OUTER, HOLE, ISLAND, APART = (2, 2, 32, 32), (8, 8, 26, 26), (14, 14, 18, 18), (36, 4, 46, 20)


@pytest.mark.parametrize("boxes", [(OUTER, HOLE), (HOLE, APART, OUTER), (ISLAND, OUTER, HOLE)])
def test_cocos_area_tells_a_hole(tmp_path, boxes):
    ring = area(*boxes)
    one_object(tmp_path, boxes, area=int(ring.sum()))
    np.testing.assert_array_equal(mask_of(tmp_path), ring)
    assert "hole" not in said(tmp_path)
    filled = ring | area(OUTER)
    for options in ({"holes": "fill"}, {"reading_version": 1}):
        np.testing.assert_array_equal(mask_of(tmp_path, **options), filled)
    for stated in (None, int(filled.sum())):
        one_object(tmp_path, boxes, area=stated)
        assert np.array_equal(mask_of(tmp_path), filled) and "--holes=cut" in said(tmp_path)
        np.testing.assert_array_equal(mask_of(tmp_path, holes="cut"), ring)


def test_parts_that_overlap_or_lie_in_a_bay_are_no_holes(tmp_path):
    bay = [2, 2, 40, 2, 40, 8, 8, 8, 8, 30, 40, 30, 40, 36, 2, 36]
    parts = [bay, *(np.ravel(corners(box)).tolist() for box in ((4, 12, 14, 16), (20, 12, 30, 20)))]
    one_object(tmp_path, segmentation=parts, area=600)
    assert "hole" not in said(tmp_path)
    np.testing.assert_array_equal(mask_of(tmp_path, holes="cut"), mask_of(tmp_path, holes="fill"))


@pytest.mark.parametrize("kind", ["labelme", "cvat", "yolo"])
def test_holes_in_other_formats_are_mentioned_and_cut_on_request(tmp_path, kind):
    rings = [corners(box) for box in (OUTER, HOLE)]
    save(tmp_path / "a.png", photo())
    if kind == "labelme":
        shapes = [{"label": "crop", "points": ring, "group_id": 0} for ring in rings]
        dump(tmp_path / "a.json", labelme("a.png", shapes))
    elif kind == "cvat":
        texts = (";".join(f"{x},{y}" for x, y in ring) for ring in rings)
        shapes = "".join(f'<polygon label="crop" points="{t}" group_id="1"/>' for t in texts)
        write(tmp_path / "a.xml", cvat(["a.png"], shapes))
    else:
        lines = (" ".join(map(str, np.divide(ring, SIZE[::-1]).flat)) for ring in rings)
        write(tmp_path / "a.txt", "".join(f"0 {line}\n" for line in lines))
    report = checked(tmp_path)
    assert "--holes=cut" in " ".join(report.notes if kind == "yolo" else report.warnings)
    assert mask_of(tmp_path)[16, 16] == 1
    assert mask_of(tmp_path, holes="cut")[16, [0, 5, 16, 29, 40]].tolist() == [0, 1, 0, 1, 0]


@pytest.mark.parametrize("tail", [" 0.91", " 1", " 4.5e-02", " 0.5 {}", " {}"])
def test_yolo_predictions_end_with_a_confidence_or_a_track(tmp_path, tail):
    lines = [line + tail.format(track) for track, line in enumerate(yolo_lines().splitlines(), 1)]
    for file in make(tmp_path, "yolo")[:2]:
        write(file, "\n".join(lines))
    np.testing.assert_array_equal(labels_of(opened(tmp_path)), [expected("yolo")] * 3)
    assert "2 label files end with a confidence" in said(tmp_path)


def test_one_line_with_a_number_too_many_is_judged_by_the_other_files(tmp_path):
    *files, _ = make(tmp_path, "yolo")
    line = yolo_lines().splitlines()[0] + " 0.8\n"
    write(files[0], line)
    assert "cut off" in checked(tmp_path).problems[0]
    write(files[1], "0 0.5 0.5 0.5 0.5 0.8\n")
    outline, box, _ = labels_of(opened(tmp_path, boxes="fill"))
    assert outline.sum() == 27 * 21 and np.array_equal(box, area((12, 10, 36, 30)))
    write(files[1], "0 0.5 0.5 0.5 0.5 45\n")
    assert "45, is no confidence" in checked(tmp_path).problems[0]


@pytest.mark.parametrize(
    ("file", "text", "values"),
    [
        ("data.yaml", "names:\n  0: background\n  1: crop\n  2: no", [0, 1, 2]),
        ("dataset.yml", "nc: 3\nnames: [background, crop, no]", [0, 1, 2]),
        ("field.yaml", "masks_dir: masks\nnames:\n- background\n- crop\n- no", [0, 1, 2]),
        ("data.yaml", "names: {9: no, 0: background, 4: crop}", [0, 4, 9]),
        ("data.yaml", "names: [crop, no]", [0, 1, 2]),
        ("data.yaml", "names: [background, crop, no]\nlabel_mapping: {2: 1, 255: 2}", [0, 2, 255]),
    ],
)
def test_a_data_yaml_names_the_classes_of_masks(tmp_path, file, text, values):
    write(make_folder(tmp_path, [np.uint8(values)[label()]] * 2) / file, text)
    write(tmp_path / "environment.yaml", "name: other\nthings:\n  names: [a]")
    for options in ({}, {"classes": file}) if "background" in text else ({},):
        dataset = opened(tmp_path, **options)
        assert dataset.labels.names == ("background", "crop", "no")
        np.testing.assert_array_equal(labels_of(dataset)[0], label())
    assert "yolo" not in " ".join(opened(tmp_path).notes)
    assert not opened(tmp_path, reading_version=1).labels.named


def test_a_data_yaml_that_ignores_or_cannot_name(tmp_path):
    text = "names: [a, b]\nlabel_mapping: {0: ignore_label, 1: 0, 2: 1}"
    write(make_folder(tmp_path, [label()]) / "data.yaml", text)
    np.testing.assert_array_equal(mask_of(tmp_path), label().astype(int) - 1)
    write(tmp_path / "data.yaml", text.replace("2: 1", "2: 7"))
    with pytest.raises(HyperSegError, match="data.yaml, 'label_mapping': 2 becomes 7"):
        opened(tmp_path)
    write(make_folder(tmp_path, [COLOURS[label()]]) / "data.yaml", "names: [a, b, c]")
    assert "data.yaml are not used" in said(tmp_path)


SPOT = area((5, 5, 25, 20))


def tiffs(root, stored, tags, folder="masks"):
    (root / folder).mkdir(parents=True)
    for number, (pixels, tag) in enumerate(zip(stored, tags, strict=True)):
        save(root / f"images/{number}.png", photo(number))
        tifffile.imwrite(root / f"{folder}/{number}.tif", pixels, photometric=f"minis{tag}")
    return root


@pytest.mark.parametrize("tags", [("white", "black"), ("white", "white")])
@pytest.mark.parametrize("is_inverse_stored", [False, True])
@pytest.mark.parametrize(
    "mask", [SPOT, 255 * SPOT.astype("u1"), 65535 * SPOT.astype("u2"), label() * SPOT + SPOT]
)
def test_white_is_zero_is_read_in_the_way_that_fits(tmp_path, tags, is_inverse_stored, mask):
    tiffs(tmp_path, [~mask if is_inverse_stored and t == "white" else mask for t in tags], tags)
    wanted = np.searchsorted(np.unique(mask), mask)
    np.testing.assert_array_equal(labels_of(opened(tmp_path)), [wanted] * 2)
    assert ("--white-is-zero" in said(tmp_path)) == (is_inverse_stored or "black" in tags)


def test_white_is_zero_on_request(tmp_path):
    tiffs(tmp_path, [~SPOT], ["white"])
    assert opened(tmp_path).labels.names == ("background", "foreground")
    for options in ({"white_is_zero": "stored"}, {"reading_version": 1}):
        np.testing.assert_array_equal(mask_of(tmp_path, **options), ~SPOT)
    tiffs(tmp_path / "other", [SPOT], ["white"])
    np.testing.assert_array_equal(mask_of(tmp_path / "other", white_is_zero="shown"), ~SPOT)


def test_white_is_zero_in_pbm_and_in_a_mask_per_class(tmp_path):
    make_folder(tmp_path / "pbm", [Image.fromarray(SPOT)], ".pbm")
    np.testing.assert_array_equal(mask_of(tmp_path / "pbm"), SPOT)
    tiffs(tmp_path / "sets", [~SPOT], ["white"], "masks/crop")
    tiffs(tmp_path / "sets", [area(APART)], ["black"], "masks/weed")
    np.testing.assert_array_equal(mask_of(tmp_path / "sets"), SPOT + 2 * area(APART))
