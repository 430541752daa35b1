"""The same content gives the same labels in every form of mask."""

import numpy as np
import pytest
from PIL import Image

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.drawing import default_palette
from hyperseg_jax.media.masks import read_mask
from tests.data.helpers import (
    COLOURS,
    checked,
    exif,
    label,
    labels_of,
    make_folder,
    opened,
    paletted,
    photo,
    raw_png,
    save,
    write,
)

THREE, TWO = label(3), label(2)
OPAQUE = np.full_like(THREE, 255)


def assert_all(dataset, expected):
    for decoded in labels_of(dataset):
        assert decoded.dtype == np.int16
        np.testing.assert_array_equal(decoded, expected)


def shuffled_palette(order, colours=COLOURS):
    return paletted(np.argsort(order)[THREE], colours[list(order)])


@pytest.mark.parametrize(
    ("mask", "suffix"),
    [
        (THREE, ".png"),
        (THREE, ".bmp"),
        (THREE, ".pgm"),
        (THREE, ".tif"),
        (paletted(THREE, COLOURS[::-1]), ".png"),
        (paletted(THREE, np.zeros((3, 3))), ".png"),
        (THREE.astype(np.uint16), ".png"),
        (THREE.astype(np.uint16), ".tif"),
        (THREE.astype(np.int32), ".tif"),
        (THREE.astype(np.float32), ".tif"),
        (np.dstack([THREE] * 3), ".png"),
        (np.dstack([THREE, OPAQUE]), ".png"),
        (np.dstack([THREE, THREE, THREE, OPAQUE]), ".png"),
        (COLOURS[THREE], ".png"),
        (np.dstack([COLOURS[THREE], OPAQUE]), ".png"),
        (THREE + 1, ".png"),
        (np.array([0, 38, 75], np.uint8)[THREE], ".png"),
        (np.array([7, 1000, 40000], np.uint16)[THREE], ".png"),
    ],
)
def test_forms_of_three_classes(tmp_path, mask, suffix):
    dataset = opened(make_folder(tmp_path, [mask, mask, mask], suffix))
    assert len(dataset.labels.names) == 3
    assert_all(dataset, THREE)


@pytest.mark.parametrize(
    "masks",
    [
        [TWO * 255],
        [TWO.astype(bool)],
        [TWO.astype(np.uint16) * 65535],
        [TWO * 255, TWO.astype(bool), np.dstack([TWO * 255] * 3)],
        [TWO, TWO.astype(bool)],
        [TWO * 255, paletted(1 - TWO, [(255, 255, 255), (0, 0, 0)]), TWO.astype(bool)],
    ],
)
def test_forms_of_two_classes(tmp_path, masks):
    dataset = opened(make_folder(tmp_path, masks))
    assert len(dataset.labels.names) == 2
    assert_all(dataset, TWO)


@pytest.mark.parametrize(
    "masks",
    [
        [THREE, paletted(THREE, COLOURS), THREE.astype(np.uint16), np.dstack([THREE] * 3)],
        [shuffled_palette((2, 0, 1)), shuffled_palette((1, 2, 0))],
        [shuffled_palette((2, 0, 1)), COLOURS[THREE]],
        [
            shuffled_palette(o, np.array([[0] * 3, [1] * 3, [2] * 3]))
            for o in ((2, 0, 1), (0, 2, 1))
        ],
    ],
)
def test_forms_can_be_mixed(tmp_path, masks):
    assert_all(opened(make_folder(tmp_path, masks)), THREE)


def test_few_bits_are_not_stretched(tmp_path):
    two_bit = raw_png(tmp_path / "a.png", (1, 4), 2, 0, [[0b00011011]])
    four_bit = raw_png(tmp_path / "b.png", (1, 4), 4, 0, [[0x01, 0x23]])
    (tmp_path / "c.pgm").write_bytes(b"P5 4 1 3\n\0\1\2\3")
    for path in (two_bit, four_bit, tmp_path / "c.pgm"):
        assert read_mask(path).codes.tolist() == [[0, 1, 2, 3]]


def test_white_is_zero_tiff_is_not_inverted(tmp_path):
    path = save(tmp_path / "a.tif", THREE)
    entry = b"\x06\x01\x03\x00\x01\x00\x00\x00"  # The tag PhotometricInterpretation.
    assert entry + b"\x01" in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(entry + b"\x01", entry + b"\x00"))
    np.testing.assert_array_equal(read_mask(path).codes, THREE)


def test_unreadable_forms_name_the_cause(tmp_path):
    alpha_only = np.dstack([np.zeros((*TWO.shape, 3), np.uint8), TWO * 255])
    for path, cause in [
        (raw_png(tmp_path / "a.png", (1, 1), 16, 2, [[0, 1] * 3]), "16-bit channels"),
        (raw_png(tmp_path / "b.png", (1, 1), 16, 4, [[0, 1] * 2]), "16-bit channels"),
        (save(tmp_path / "c.png", alpha_only), "transparency"),
        (save(tmp_path / "d.tif", THREE.astype(np.float32) / 2), "not whole"),
        (write(tmp_path / "e.mat", "nothing"), "GTcls"),
    ]:
        with pytest.raises(HyperSegError, match=cause):
            read_mask(path)


@pytest.mark.parametrize("form", ["grey", "palette", "rgb", "negative"])
def test_255_is_ignored_beside_other_values(tmp_path, form):
    values = np.array([0, 1, 255], np.uint8)[THREE]
    expected = np.array([0, 1, -1], np.int32)[THREE]
    picture = paletted(values, default_palette(256))
    mask = {"grey": values, "palette": picture, "rgb": picture.convert("RGB"), "negative": expected}
    assert_all(opened(make_folder(tmp_path, [mask[form]], ".tif")), expected)


@pytest.mark.parametrize(
    ("ignore", "classes"),
    [("none", [0, 1, 2, 3]), ("5", [0, -1, 1, -1]), ("0,none", [-1, 0, 1, 2])],
)
def test_ignore(tmp_path, ignore, classes):
    make_folder(tmp_path, [np.array([0, 5, 9, 255], np.uint8)[label(4)]])
    assert_all(opened(tmp_path, ignore=ignore), np.array(classes)[label(4)])


@pytest.mark.parametrize("ignore", ["#1edc28", "Grass"])
def test_ignore_by_colour_or_name(tmp_path, ignore):
    make_folder(tmp_path, [COLOURS[THREE]])
    write(tmp_path / "classes.csv", "sea,10,20,200\ngrass,30,220,40\ntool,250,50,83")
    dataset = opened(tmp_path, ignore=ignore)
    assert dataset.labels.names == ("sea", "tool")
    assert_all(dataset, np.array([0, -1, 1])[THREE])
    with pytest.raises(HyperSegError, match="Did you mean 'grass'"):
        opened(tmp_path, ignore="gras")


@pytest.mark.parametrize("scattered", [False, True])
def test_nothing_wraps_above_255_classes(tmp_path, scattered):
    values = np.arange(300, dtype=np.uint16).reshape(15, 20).repeat(4, 0).repeat(4, 1)
    if scattered:
        values = np.random.default_rng(0).permuted(values.ravel()).reshape(values.shape)
    dataset = opened(make_folder(tmp_path, [values]))
    assert len(dataset.labels.names) == 300
    assert_all(dataset, values)


@pytest.mark.parametrize("form", ["rgb", "palette"])
def test_background_may_stand_anywhere_in_the_table(tmp_path, form):
    colours = np.array([(0, 0, 0), (9, 99, 9), (250, 50, 83)], np.uint8)
    mask = colours[THREE] if form == "rgb" else paletted(THREE, colours)
    make_folder(tmp_path, [mask, np.zeros_like(colours[THREE])])
    write(tmp_path / "labelmap.txt", "tool:250,50,83::\nbackground:0,0,0::\nleaf:9,99,9::\n")
    first, empty = labels_of(opened(tmp_path))
    np.testing.assert_array_equal(first, np.array([1, 2, 0])[THREE])
    assert (empty == 1).all()


@pytest.mark.parametrize(
    ("values", "names", "classes"),
    [
        ((0, 1, 3), "a,b,c,d", (0, 1, 3)),
        ((1, 2, 3), "a,b,c", (0, 1, 2)),
        ((1, 1, 3), "a,b,c", (0, 0, 2)),
        ((0, 50, 100), "a,b,c", (0, 1, 2)),
        ((0, 128, 255), "a,b,c", (0, 1, 2)),
        ((0, 1, 255), "a,b,c", (0, 1, -1)),
        ((0, 255, 255), "a,b", (0, 1, 1)),
        ((0, 1, 255), "__ignore__,a,b", (0, 1, -1)),
    ],
)
def test_names_are_given_to_values(tmp_path, values, names, classes):
    dataset = opened(make_folder(tmp_path, [np.array(values, np.uint8)[THREE]]), classes=names)
    assert dataset.labels.names == tuple(names.removeprefix("__ignore__,").split(","))
    assert_all(dataset, np.array(classes)[THREE])


def test_names_alone_cannot_name_colours(tmp_path):
    with pytest.raises(HyperSegError, match="which class has which"):
        opened(make_folder(tmp_path, [COLOURS[THREE]]), classes="a,b,c")


@pytest.mark.parametrize("has_table", [True, False])
def test_stray_pixels_are_ignored_with_a_warning(tmp_path, has_table):
    mask = COLOURS[THREE]
    mask[5, 5] = mask[9, 9] = (1, 2, 3)
    make_folder(tmp_path, [COLOURS[THREE], mask])
    if has_table:
        write(tmp_path / "classes.csv", "sea,10,20,200\ngrass,30,220,40\ntool,250,50,83")
    report = checked(tmp_path)
    assert (report.problems, report.ignored_pixels, len(report.classes)) == ((), 2, 3)
    assert any("#010203 (2 pixels)" in text and "1.png" in text for text in report.warnings)
    assert (labels_of(opened(tmp_path))[1] == -1).sum() == 2


def test_ignoring_is_not_offered_for_most_of_the_pixels(tmp_path):
    make_folder(tmp_path, [label(3) * 7] * 3)
    report = checked(tmp_path, classes="a,b")
    assert "--classes=from-masks" in report.problems[0] and "--ignore" not in report.problems[0]
    assert "0×0" not in report.to_text()
    warnings = checked(tmp_path, classes="a,b,c,d", ignore="7,14").warnings
    assert any("Only one class has pixels" in text for text in warnings)


def test_a_small_class_that_the_table_lacks_is_an_error(tmp_path):
    mask = label(2, (200, 200))
    mask[:12, :12] = 7
    (problem,) = checked(make_folder(tmp_path, [mask, mask, mask]), classes="a,b").problems
    assert "3 masks" in problem and "7 (432 pixels)" in problem
    assert "masks/" in problem and "--classes=from-masks" in problem and "--ignore=7" in problem


def test_one_colour_mask_among_index_masks_is_a_problem(tmp_path):
    report = checked(make_folder(tmp_path, [THREE, THREE, THREE, COLOURS[THREE]]))
    assert len(report.classes) == 3
    assert "3.png holds colours" in report.problems[0]


def soft_mask(codes, how):
    sharp = codes[label(len(codes), (96, 96))]
    if how == "jpeg":
        return sharp
    large = Image.fromarray(codes[label(len(codes), (500, 500))])
    return large.resize(
        (96, 96), Image.Resampling.LANCZOS if how == "lanczos" else Image.Resampling.BOX
    )


@pytest.mark.parametrize("codes", [np.array([0, 255], np.uint8), COLOURS], ids=["grey", "colour"])
@pytest.mark.parametrize("how", ["jpeg", "jpeg as png", "lanczos", "box"])
def test_soft_masks_are_recognised_and_can_be_snapped(tmp_path, codes, how):
    is_jpeg = how.startswith("jpeg")
    make_folder(tmp_path, [soft_mask(codes, how.split()[0])] * 2, ".jpg" if is_jpeg else ".png")
    for path in list(tmp_path.glob("masks/*.jpg")) if how == "jpeg as png" else ():
        save(path.with_suffix(".png"), Image.open(path))
        path.unlink()
    report = checked(tmp_path)
    assert len(report.classes) == len(codes)
    assert "JPEG" in report.problems[0] and "--soft-masks=snap" in report.problems[0]
    decoded = labels_of(opened(tmp_path, soft_masks="snap"))[0]
    truth = label(len(codes), (96, 96))
    assert (decoded == truth).mean() > 0.93
    assert ((decoded != truth) & (decoded >= 0)).mean() < 0.02


@pytest.mark.parametrize("values", [(0, 1, 2), (0, 1, 255), (0, 10, 200)])
def test_jpeg_masks_of_close_values_cannot_be_snapped(tmp_path, values):
    make_folder(tmp_path, [np.uint8(values)[label(3, (96, 96))]] * 2, ".jpg")
    for how in ("refuse", "snap"):
        assert "too close in value" in checked(tmp_path, soft_masks=how).problems[0]


def test_snapping_does_not_swallow_an_unlisted_class(tmp_path):
    make_folder(tmp_path, [np.array([0, 128, 255], np.uint8)[label(3, (96, 96))]] * 2, ".jpg")
    write(tmp_path / "classes.csv", "0,a\n255,b")
    assert "128 (" in checked(tmp_path, soft_masks="snap").problems[0]


@pytest.mark.parametrize("mask", [photo(), photo()[..., 0]], ids=["colour", "grey"])
def test_photographs_do_not_become_hundreds_of_classes(tmp_path, mask):
    with pytest.raises(HyperSegError, match="photographs"):
        opened(make_folder(tmp_path, [mask]))


def test_thin_classes_are_not_taken_for_blends(tmp_path):
    mask = np.zeros((40, 48), np.uint8)
    mask[:, 5:45:5] = np.arange(1, 9)
    assert_all(opened(make_folder(tmp_path, [mask])), mask)


@pytest.mark.parametrize(("tag", "turns"), [(3, 2), (6, 1), (8, 3)])
@pytest.mark.parametrize("frame", ["upright", "stored", "tagged"])
def test_image_and_mask_line_up_under_exif(tmp_path, tag, turns, frame):
    save(tmp_path / "images/a.png", np.rot90(photo(), turns), exif=exif(tag))
    mask = THREE if frame == "upright" else np.rot90(THREE, turns)
    save(tmp_path / "masks/a.png", mask, exif=exif(tag if frame == "tagged" else 1))
    (sample,) = opened(tmp_path, mask_frame=frame.replace("tagged", "upright")).split("all")
    np.testing.assert_array_equal(sample.image, photo())
    np.testing.assert_array_equal(sample.label, THREE)


@pytest.mark.parametrize(("tag", "turns"), [(3, 2), (6, 1)])
def test_masks_of_the_stored_pixels_get_the_flag_offered(tmp_path, tag, turns):
    make_folder(tmp_path, [THREE, THREE, np.rot90(THREE, turns)])
    save(tmp_path / "images/2.png", np.rot90(photo(2), turns), exif=exif(tag))
    report = checked(tmp_path)
    assert "--mask-frame=stored" in (report.warnings if tag == 3 else report.problems)[0]
