"""Clicks, lines and strokes: how they are read, checked, cropped and kept."""

import json

import numpy as np
import pytest

from hyperseg_jax.cli import check, prepare
from hyperseg_jax.config.auto import choose
from hyperseg_jax.config.loader import dotted, load_config
from hyperseg_jax.data.feeding.augment import augment
from hyperseg_jax.data.feeding.loader import training_batches
from hyperseg_jax.data.feeding.sparse import labelled_spot, marks_overlay, resize_sparse
from hyperseg_jax.data.memory import open_training_data
from hyperseg_jax.data.options import Augmentation, DataOptions
from hyperseg_jax.data.sample import IGNORE, Sample
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.drawing import overlay
from hyperseg_jax.training.losses import Loss
from hyperseg_jax.training.validation import validate
from tests import painted
from tests.data import annotated
from tests.data.annotated import HEIGHT, WIDTH, dump
from tests.data.helpers import (
    SIZE,
    checked,
    exif,
    labels_of,
    make_folder,
    opened,
    photo,
    run_command,
    save,
    write,
)

TOOLS = ("labelme", "cvat", "via")
# A click, a click on the picture's corner, a line round a bend, and a polygon over the first click.
MARKS = [
    ("weed", "point", [[7.6, 5.2]]),
    ("weed", "point", [[WIDTH, HEIGHT]]),
    ("crop", "line", [[10, 20], [30, 20], [30, 30]]),
]
AREA = ("crop", "polygon", [[4, 3], [12, 3], [12, 9], [4, 9]])


def annotate(root, tool, *pictures):
    """One picture for each list of (class, kind, points), in the form that the tool writes."""
    names = [save(root / f"{i}.png", photo(i)).name for i in range(len(pictures))]
    if tool == "labelme":
        for name, shapes in zip(names, pictures, strict=True):
            listed = [
                {"label": label, "points": xy, "shape_type": kind.replace("line", "linestrip")}
                for label, kind, xy in shapes
            ]
            dump(root / f"{name[:-4]}.json", annotated.labelme(name) | {"shapes": listed})
    elif tool == "cvat":
        images = "".join(
            f'<image name="{name}" width="{WIDTH}" height="{HEIGHT}">'
            f"{''.join(cvat_element(*shape) for shape in shapes)}</image>"
            for name, shapes in zip(names, pictures, strict=True)
        )
        write(root / "annotations.xml", f"<annotations>{images}</annotations>")
    else:
        regions = ([via_region(*shape) for shape in shapes] for shapes in pictures)
        entries = (annotated.via([name], own) for name, own in zip(names, regions, strict=True))
        dump(root / "via.json", {key: x for entry in entries for key, x in entry.items()})
    return root


def cvat_element(label, kind, xy):
    tag = {"point": "points", "line": "polyline"}.get(kind, kind)
    points = ";".join(f"{x:.2f},{y:.2f}" for x, y in xy)
    return f'<{tag} label="{label}" source="manual" occluded="0" points="{points}" z_order="0"/>'


def via_region(label, kind, xy):
    x, y = np.reshape(xy, (-1, 2)).T.tolist()
    shape = {"name": kind.replace("line", "polyline"), "all_points_x": x, "all_points_y": y}
    if kind == "point":
        shape = {"name": "point", "cx": x[0], "cy": y[0]}
    return {"shape_attributes": shape, "region_attributes": {"class": label}}


def marked(crop=0, weed=1):
    mask = np.full(SIZE, IGNORE)
    mask[20, 10:31] = mask[20:31, 30] = crop
    mask[5, 7] = mask[-1, -1] = weed
    return mask


def clicks(values, rest=255, size=SIZE, seed=0):
    """One pixel of each of the values or colours."""
    mask = np.full((*size, *np.shape(values[0])), rest, np.uint8)
    places = np.random.default_rng(seed).choice(size[0] * size[1], len(values), replace=False)
    mask[np.unravel_index(places, size)] = values
    return mask


def said(report):
    return " ".join([*report.problems, *report.warnings, *report.notes])


@pytest.mark.parametrize("tool", TOOLS)
def test_points_and_lines_are_labels_and_the_rest_is_unlabelled(tmp_path, tool):
    dataset = opened(annotate(tmp_path, tool, MARKS, MARKS), sparse=True)
    assert dataset.labels.names == ("crop", "weed")
    np.testing.assert_array_equal(labels_of(dataset), [marked()] * 2)
    with pytest.raises(HyperSegError, match=r"no shape with an area.*use --sparse"):
        opened(tmp_path)


@pytest.mark.parametrize("tool", TOOLS)
def test_marks_lie_on_top_of_areas_and_the_option_changes_a_cached_check(tmp_path, tool):
    annotate(tmp_path, tool, [*MARKS, AREA], [AREA])
    full = checked(tmp_path)
    assert full.classes == ("background", "crop") and "use --sparse" in full.warnings[0]
    mask, other = labels_of(opened(tmp_path, sparse=True))
    assert mask[5, 7] == 1 and mask[5, 8] == 0 and mask[15, 8] == IGNORE
    report = checked(tmp_path, sparse=True)
    assert report.ignored_pixels == (mask < 0).sum() + (other < 0).sum()


def test_the_background_is_a_class_only_if_it_is_marked_or_asked_for(tmp_path):
    write(annotate(tmp_path / "a", "labelme", MARKS) / "labels.txt", "_background_\nweed\ncrop\n")
    assert opened(tmp_path / "a", sparse=True).labels.names == ("weed", "crop")
    asked = opened(tmp_path / "a", sparse=True, classes="background,crop,weed")
    np.testing.assert_array_equal(labels_of(asked), [marked(1, 2)])

    annotate(tmp_path / "b", "labelme", [MARKS[0], ("_background_", "point", [[1, 2]])])
    dataset = opened(tmp_path / "b", sparse=True)
    [mask] = labels_of(dataset)
    assert dataset.labels.names == ("background", "weed")
    assert np.argwhere(mask == 0).tolist() == [[2, 1]]

    annotate(tmp_path / "c", "labelme", MARKS[:1], MARKS[:1])
    assert "the background needs labels of its own" in said(checked(tmp_path / "c", sparse=True))


def test_pictures_without_a_mark_are_left_out_unless_they_are_meant(tmp_path):
    annotate(tmp_path, "cvat", MARKS, [], [("__ignore__", "point", [[1, 1]])])
    save(tmp_path / "3.png", photo(3))
    assert "Left out 2 pictures in which nothing" in said(checked(tmp_path, sparse=True))
    kept = labels_of(opened(tmp_path, sparse=True, empty_masks="keep"))
    assert [(mask == IGNORE).all() for mask in kept] == [False, True, True]
    clicked, negative = labels_of(opened(tmp_path, sparse=True, missing_masks="background"))
    np.testing.assert_array_equal(clicked, marked(1, 2))
    assert not negative.any()


def test_cvat_brush_strokes_tracks_and_skeletons(tmp_path):
    labels = "".join(
        f"<label><name>{name}</name><type>{kind}</type>{more}</label>"
        for name, kind, more in [
            ("soil", "points", ""),
            ("plant", "skeleton", ""),
            ("tip", "points", "<parent>plant</parent>"),
            ("background", "mask", ""),
        ]
    )
    write(
        tmp_path / "annotations.xml",
        f"""<annotations><meta><task><labels>{labels}</labels></task></meta>
        <track id="0" label="soil">
          <points frame="0" outside="0" points="1.50,2.50;20.00,2.00"/>
          <points frame="1" outside="1" points="1.50,2.50;20.00,2.00"/></track>
        <track id="1" label="background">
          <mask frame="0" rle="0, 2, 2, 2" left="5" top="6" width="3" height="2"/></track>
        <track id="2" label="plant">
          <skeleton frame="0"><points label="tip" points="9,9"/></skeleton></track>
        </annotations>""",
    )
    save(tmp_path / "images/frame_000000.png", photo())
    dataset = opened(tmp_path, sparse=True)
    [mask] = labels_of(dataset)
    assert dataset.labels.names == ("background", "soil")
    assert np.argwhere(mask == 1).tolist() == [[2, 1], [2, 20]]
    assert np.argwhere(mask == 0).tolist() == [[6, 5], [6, 6], [7, 6], [7, 7]]


def test_strokes_of_background_make_the_check_name_the_option(tmp_path):
    annotate(tmp_path, "via", [AREA, ("background", "polygon", [[20, 20], [30, 20], [30, 24]])])
    assert "If those pixels are unlabelled, use --sparse." in said(checked(tmp_path))


@pytest.mark.parametrize("tool", TOOLS)
def test_bad_marks_are_named(tmp_path, tool):
    annotate(tmp_path / "a", tool, [*MARKS, ("weed", "point", [[-3, 4]])])
    assert "lie outside their picture" in said(checked(tmp_path / "a", sparse=True))
    np.testing.assert_array_equal(labels_of(opened(tmp_path / "a", sparse=True)), [marked()])
    annotate(tmp_path / "b", tool, MARKS, [("weed", "line", [])])
    assert "it has no point" in checked(tmp_path / "b", sparse=True).problems[0]


def test_marks_turn_with_the_stored_pixels(tmp_path):
    annotate(tmp_path, "labelme", MARKS)
    save(tmp_path / "0.png", photo(), exif=exif(6))
    [mask] = labels_of(opened(tmp_path, sparse=True))
    np.testing.assert_array_equal(mask, np.rot90(marked(), -1))


def test_a_model_of_sparse_labels_says_how_to_read_more_of_them(tmp_path):
    labels = opened(annotate(tmp_path, "via", [*MARKS, AREA]), sparse=True).labels
    np.testing.assert_array_equal(
        labels_of(opened(tmp_path, labels, sparse=True))[0][20], marked()[20]
    )
    with pytest.raises(HyperSegError, match=r"lacks: background.*use --sparse"):
        opened(tmp_path, labels)


def test_masks_with_an_ignore_value_are_noticed_and_counted(tmp_path):
    masks = [clicks([0, 0, 0, 1], seed=seed) for seed in range(3)]
    make_folder(tmp_path, [*masks, clicks([0]), np.full(SIZE, 255, np.uint8)])
    options = {"val_split": "train"}
    assert "The labels look sparse: 0.21%" in said(checked(tmp_path, **options))
    report = checked(tmp_path, sparse=True, **options)
    assert report.pairs == 4 and report.train_class_pixels == (10, 3)
    assert "look sparse" not in said(report) and "specks" not in said(report)


def test_full_masks_for_validation_do_not_drown_the_count_of_clicks(tmp_path):
    make_folder(tmp_path / "train", [clicks([0, 0, 0, 1], seed=seed) for seed in range(3)])
    make_folder(tmp_path / "val", [np.ones(SIZE, np.uint8)])
    text = checked(tmp_path, sparse=True).to_text()
    assert "75.00%" in text and "training picture has 4 labelled pixels (0.208%)" in text


def test_masks_on_a_canvas_of_zeros_are_noticed(tmp_path):
    make_folder(tmp_path, [clicks([1, 2, 2], rest=0, seed=seed) for seed in range(3)])
    assert "use --sparse --ignore=class_0" in said(checked(tmp_path))
    assert "add --ignore=class_0" in said(checked(tmp_path, sparse=True))
    assert checked(tmp_path, sparse=True, ignore="class_0").class_pixels == (3, 6)


@pytest.mark.parametrize("count", [2, 5, 150])
def test_coloured_clicks_are_no_specks_or_blends(tmp_path, count):
    colours = [(255 - i, 3 + i, 7) for i in range(count)]
    make_folder(tmp_path, [clicks(colours, rest=0, size=(90, 90), seed=i) for i in range(2)])
    assert checked(tmp_path, sparse=True, ignore="#000000").class_pixels == (2,) * count
    try:
        assert "--sparse" in said(checked(tmp_path))
    except HyperSegError as error:
        assert "--sparse" in str(error)


def test_a_click_of_an_unknown_class_is_no_stray(tmp_path):
    write(make_folder(tmp_path, [clicks([0, 1]), clicks([0, 1, 7])]) / "classes.txt", "0,a\n1,b")
    assert "values that are no class" in checked(tmp_path, sparse=True).problems[0]


def test_one_mask_for_each_class(tmp_path):
    for number in range(2):
        save(tmp_path / f"images/{number}.png", photo(number))
        for index, name in enumerate(("crop", "weed")):
            save(tmp_path / f"masks/{name}/{number}.png", np.uint8(marked() == index) * 255)
    np.testing.assert_array_equal(labels_of(opened(tmp_path, sparse=True)), [marked()] * 2)


def test_prepare_keeps_every_mark_and_the_check_draws_them(tmp_path, capsys):
    data = annotate(tmp_path / "data", "labelme", MARKS, MARKS)
    flags = f"--data={data}", "--sparse"
    run_command(prepare, *flags, "--format=folder", f"--output={tmp_path / 'out'}")
    assert capsys.readouterr().out.endswith("out --sparse\n")
    np.testing.assert_array_equal(labels_of(opened(tmp_path / "out", sparse=True)), [marked()] * 2)
    outputs = f"--sheet={tmp_path / 'sheet.png'}", f"--json={tmp_path / 'report.json'}"
    assert run_command(check, *flags, *outputs) == 0
    assert json.loads((tmp_path / "report.json").read_text())["class_pixels"] == [62, 4]
    shown = marks_overlay(photo(), marked(), [(1, 2, 3), (4, 5, 6)])
    assert (shown[3:8, 5:10] == (4, 5, 6)).all() and (shown[2, 7] == 255).all()
    np.testing.assert_array_equal(shown[32:, :20], photo()[32:, :20])


def test_a_full_mask_with_holes_is_drawn_as_it_is():
    label, palette = np.zeros(SIZE, np.int16), [(1, 2, 3)]
    label[::7, ::5] = label[10:20, 10:20] = IGNORE
    shown = marks_overlay(photo(), label, palette)
    np.testing.assert_array_equal(shown, overlay(photo(), label, palette))


def test_custom_takes_no_scale_from_the_pen(tmp_path):
    mask = np.full((1200, 1600), 255, np.uint8)
    mask[100], mask[300] = 0, 1
    save(tmp_path / "images/0.png", np.zeros_like(mask))
    save(tmp_path / "masks/0.png", mask)
    config = dotted(load_config("custom", {}).to_dict())
    reports = checked(tmp_path), checked(tmp_path, sparse=True)
    assert [choose(config, x, "cpu", 1)["augment.base_scale"] for x in reports] == [1, 0.55]


@pytest.mark.parametrize("size", [(1, 1), (9, 13), (40, 48), (40, 20), (97, 50)])
def test_a_resize_moves_each_click_to_the_pixel_that_holds_it(size):
    for y, x in np.random.default_rng(0).integers(SIZE, size=(20, 2)):
        label = np.full(SIZE, IGNORE, np.int8)
        label[y, x] = 3
        resized = resize_sparse(label, size)
        centre = (np.array([y, x]) + 0.5) * size / SIZE - 0.5
        assert resized.shape == size and resized.max() == 3
        assert np.abs(np.argwhere(resized >= 0).mean(axis=0) - centre).max() <= 0.5 + 1e-9


@pytest.mark.parametrize("rotate", [0, 180])
@pytest.mark.parametrize("scale", [0.2, 0.6, 1.0, 1.7])
def test_every_crop_shows_a_lone_click_on_its_own_spot(scale, rotate):
    options = Augmentation((32, 32), True, (0.75, 1.5), 1.0, scale, rotate=rotate)
    for seed in range(25):
        rng = np.random.default_rng(seed)
        y, x = rng.integers(20, 280, 2)
        image, label = np.zeros((300, 300, 3), np.uint8), np.full((300, 300), IGNORE, np.int16)
        reach = round(2.5 / scale)
        image[y - reach : y + reach + 1, x - reach : x + reach + 1], label[y, x] = 255, 1
        crop = augment(Sample(image, label, ""), options, rng, sparse=True)
        assert crop.label.max() == 1 and crop.image[crop.label == 1].min() > 128


def test_validation_scores_every_click_and_its_loss_finds_them(tmp_path):
    truth = painted.blobs((128, 128), smoothness=20)
    painted.save(tmp_path / "images/0.png", truth)
    mask = np.full_like(truth, 255)
    mask[::32, ::32] = truth[::32, ::32]
    save(tmp_path / "masks/0.png", mask)
    model = painted.Painted()

    def validated(sparse):
        samples = opened(tmp_path, model.card.labels, sparse=sparse).split("all")
        return validate(model, samples, 1, bool, loss=Loss(), crop=(32, 32))[0]

    scores = validated(True)
    assert scores.matrix.trace() == 16 and scores.loss < 0.5
    assert validated(False).loss is None


def test_a_large_area_does_not_crowd_out_a_click():
    label, rng = np.full((160, 160), IGNORE), np.random.default_rng(0)
    assert labelled_spot(label, rng) is None
    label[:30, :30], label[100, 150] = 0, 1
    spots = [labelled_spot(label, rng) for _ in range(200)]
    assert 8 < spots.count((100.5 / 160, 150.5 / 160)) < 40  # One cell in ten.


@pytest.mark.parametrize("rare", [0.0, 1.0])
def test_batches_of_data_in_memory_find_the_clicks(rare):
    pairs = [(photo(i, (200, 200)), clicks([0, 1], size=(200, 200), seed=i)) for i in range(4)]

    def with_labels(sparse):
        dataset, report = open_training_data(DataOptions(sparse=sparse), pairs, pairs, None)
        options = Augmentation((16, 16), base_scale=0.4, rare=rare)
        more = {"batch_size": 32, "seed": 0, "class_pixels": report.train_class_pixels}
        with training_batches(dataset.split("train"), options, **more) as batches:
            return (next(batches)[1] >= 0).any(axis=(1, 2)).sum()

    assert with_labels(True) == 32 and with_labels(False) < 16
