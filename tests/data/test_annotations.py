"""What holds for every annotation format."""

import os
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

from hyperseg_jax.data.datasets import open_dataset
from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.labels.label_set import CITYSCAPES
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.data.readers import text_files
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.drawing import default_palette
from tests.data import annotated
from tests.data.annotated import FORMATS, NAMES, dump, expected, make
from tests.data.helpers import checked, exif, label, labels_of, opened, photo, save, write

every_format = pytest.mark.parametrize("kind", FORMATS)


def assert_scene(dataset, kind, count=3):
    assert dataset.labels.names == NAMES and dataset.layout == kind.removesuffix(".csv")
    np.testing.assert_array_equal(labels_of(dataset), [expected(kind)] * count)


def refusal(root, **options):
    with pytest.raises(HyperSegError) as error:
        opened(root, **options)
    return str(error.value)


@every_format
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_encodings_and_windows_lines_and_paths(tmp_path, kind, encoding):
    for path in make(tmp_path, kind, "C:\\Users\\me\\images\\"):
        write(path, path.read_text("utf-8").replace("\n", "\r\n"), encoding)
    assert_scene(opened(tmp_path), kind)


@every_format
@pytest.mark.parametrize("path", [".", "../a [1] é*/", "../link", "../link/images/.."])
def test_any_path_to_the_dataset(tmp_path, monkeypatch, kind, path):
    make(tmp_path / "a [1] é*", kind)
    os.symlink(tmp_path / "a [1] é*", tmp_path / "link")
    monkeypatch.chdir(tmp_path / "a [1] é*")
    dataset = opened(path)
    assert_scene(dataset, kind)
    assert sorted(pair.name for pair in dataset.split("all").pairs) == [
        f"images/{i}" for i in range(3)
    ]
    assert not checked(path).warnings


@every_format
def test_each_file_is_read_once_and_workers_need_none(tmp_path, monkeypatch, kind):
    files, read, read_bytes = make(tmp_path, kind), [], Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda path: read.append(path) or read_bytes(path))
    samples = pickle.dumps(opened(tmp_path).split("all"))
    assert sorted(read) == sorted(files)
    for path in files:
        path.unlink()
    np.testing.assert_array_equal(pickle.loads(samples)[2].label, expected(kind))


@every_format
def test_an_edit_is_not_hidden_by_the_cache(tmp_path, kind):
    files = make(tmp_path, kind)
    before = checked(tmp_path).class_pixels
    for path in files:
        write(path, re.sub(r"\b4(?=[,\]\n])|0\.09375", "0", path.read_text("utf-8")))
    assert checked(tmp_path).class_pixels[1] > before[1]


@every_format
def test_a_missing_picture_is_named_and_can_be_skipped(tmp_path, kind):
    files = make(tmp_path, kind)
    (tmp_path / "images/1.png").unlink()
    message = refusal(tmp_path)
    assert str(files[min(1, len(files) - 1)]) in message and "--skip-bad" in message
    assert "1.txt has no picture" in message or "'images/1.png' is missing" in message
    assert_scene(opened(tmp_path, skip_bad=True), kind, 2)


@every_format
@pytest.mark.parametrize("bad", ["abc", "NaN", "1e99", "true", "null"])
def test_a_coordinate_that_is_no_number_is_named(tmp_path, kind, bad):
    file = make(tmp_path, kind)[0]
    if bad == "abc" and kind not in ("yolo", "cvat"):
        bad = '""abc""' if kind == "via.csv" else '"abc"'
    write(file, re.sub(r"\b4(?=[,\]\n])|0\.09375", bad, file.read_text("utf-8"), count=1))
    entry = r"(annotation 100|line 1|shape 1|region 1|<polygon> number 1)"
    assert re.search(
        rf"{file.name}, {entry}.*: the coordinate .* is (no number|past)", refusal(tmp_path)
    )
    assert_scene(opened(tmp_path, skip_bad=True), kind, 2)


@pytest.mark.parametrize("kind", ["coco", "labelme", "cvat"])
def test_a_picture_of_another_size_is_named(tmp_path, kind):
    file = make(tmp_path, kind)[0]
    save(tmp_path / "images/0.png", photo(size=(20, 24)))
    assert re.search(rf"{file.name}, image 'images/0.png'.* 48×40.* 24×20", refusal(tmp_path))


@pytest.mark.parametrize("kind", ["coco", "labelme", "via", "cvat"])
@pytest.mark.parametrize("share", [0, 0.02, 0.6])
def test_a_cut_file_is_named(tmp_path, kind, share):
    file = make(tmp_path, kind)[0]
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    assert re.search(rf"{file.name}, line \d+, column \d+: not valid (JSON|XML)", refusal(tmp_path))


@pytest.mark.parametrize("document", [annotated.coco, annotated.via, annotated.labelme])
@pytest.mark.parametrize("wrong", [None, 7, "x", [], [[]], {}, [None], {"a": 1}])
def test_no_value_of_a_wrong_type_gives_a_traceback(tmp_path, document, wrong):
    save(tmp_path / "a.png", photo())
    whole = document("a.png" if document is annotated.labelme else ["a.png"])
    pending, refused = [whole], 0
    while pending:
        parent = pending.pop()
        for key in list(parent) if isinstance(parent, dict) else range(min(1, len(parent))):
            right, parent[key] = parent[key], wrong
            dump(tmp_path / "a.json", whole)
            try:
                assert len(opened(tmp_path).split("all")) == 1
            except HyperSegError as error:
                refused += str(tmp_path) in str(error)
            parent[key] = right
            pending += [right] if isinstance(right, dict | list) else []
    assert refused


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.json", '{"file_name": ' + "[" * 200 + "]" * 200 + "}", "100 levels"),
        ("a.json", '{"file_name": ' + "[" * 100_000, "100 levels"),
        ("a.xml", "<annotations>" + "<a>" * 200, "100 levels"),
        ("data.yaml", "names: " + "[" * 200, "100 levels"),
        ("a.xml", '<!DOCTYPE a [<!ENTITY b "c">]><annotations>&b;</annotations>', "entities"),
        ("data.yaml", "names: !!python/name:os.sep", "line 1: the YAML tag"),
        ("data.yaml", "names: [a, b\ntrain: images", r"line 2, column \d+: not valid YAML"),
        ("data.yaml", "names: [a]\n#" + "x" * 2**20, "limit of 1 MiB"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_never_parsed(tmp_path, name, text, message):
    save(tmp_path / "images/a.png", photo())
    write(tmp_path / name, text)
    assert re.search(f"{name}.*{message}", refusal(tmp_path))


def test_limits_on_size_and_vertices(tmp_path, monkeypatch):
    file = make(tmp_path, "coco")[0]
    monkeypatch.setattr("hyperseg_jax.data.labels.shapes.MAX_VERTICES", 3)
    assert "annotation 100 of 'images/0.png': a shape is past the limit of 3" in refusal(tmp_path)
    os.truncate(file, text_files.MAX_DOCUMENT_BYTES + 1)
    assert "limit of 2,048 MiB" in refusal(tmp_path)


@every_format
def test_a_models_classes_are_matched_by_name(tmp_path, kind):
    make(tmp_path, kind)
    model = LabelSet(("wéed", "_background_", "soil", "crop"), default_palette(4))
    found = labels_of(opened(tmp_path, model))[0]
    np.testing.assert_array_equal(found, np.array([1, 3, 0])[expected(kind)])


@pytest.mark.parametrize(
    ("options", "names", "indices"),
    [
        ({"classes": "wéed,crop"}, ("background", "wéed", "crop"), [0, 2, 1]),
        ({"ignore": "crop"}, ("background", "wéed"), [0, -1, 1]),
        ({"ignore": "background"}, ("crop", "wéed"), [-1, 0, 1]),
        ({"rename": "crop=plant, wéed=plant"}, ("background", "plant"), [0, 1, 1]),
        ({"rename": "crop=wéed,wéed=crop"}, ("background", "wéed", "crop"), [0, 1, 2]),
        ({"rename": "crop=background"}, ("background", "wéed"), [0, 0, 1]),
    ],
)
def test_classes_are_ordered_ignored_and_renamed(tmp_path, options, names, indices):
    make(tmp_path, "coco")
    dataset = opened(tmp_path, **options)
    assert dataset.labels.names == names
    np.testing.assert_array_equal(labels_of(dataset)[0], np.array(indices)[expected("coco")])


def test_wrong_names_are_refused(tmp_path):
    make(tmp_path, "coco")
    assert "--classes lacks wéed" in refusal(tmp_path, classes="crop,weed")
    assert "Did you mean 'crop'" in refusal(tmp_path, rename="crops=x")
    assert "OLD=NEW" in refusal(tmp_path, rename="crop")
    labels = opened(tmp_path).labels
    assert labels.renamed("crop=maize").names == ("background", "maize", "wéed")
    with pytest.raises(HyperSegError, match="one name"):
        labels.renamed("crop=wéed")


@pytest.mark.parametrize("kind", ["coco", "labelme", "via", "cvat"])
def test_unlisted_pictures_are_left_out_or_background(tmp_path, kind):
    make(tmp_path, kind)
    save(tmp_path / "images/9.png", photo(9))
    assert "--missing-masks=background" in checked(tmp_path).warnings[0]
    *labelled, blank = labels_of(opened(tmp_path, missing_masks="background"))
    assert len(labelled) == 3 and not blank.any()


@pytest.mark.parametrize("is_stored", [False, True])
def test_the_annotations_size_tells_their_frame(tmp_path, is_stored):
    make(tmp_path, "coco", count=1)
    save(tmp_path / "images/0.png", photo() if is_stored else np.rot90(photo()), exif=exif(6))
    sample, turns = opened(tmp_path).split("all")[0], -1 if is_stored else 0
    np.testing.assert_array_equal(sample.image, np.rot90(photo(), turns))
    np.testing.assert_array_equal(sample.label, np.rot90(expected("coco"), turns))


def test_masks_come_first_and_each_other_format_is_mentioned(tmp_path):
    for kind in ("coco", "labelme"):
        make(tmp_path, kind)
    assert "--layout=coco" in checked(tmp_path).warnings[0]
    assert_scene(opened(tmp_path), "labelme")
    for number in range(3):
        save(tmp_path / f"masks/{number}.png", label())
    dataset = open_dataset(DataOptions(str(tmp_path)))
    assert dataset.layout == "folder" and any("--layout=coco" in note for note in dataset.notes)
    assert_scene(opened(tmp_path, layout="coco"), "coco")
    assert_scene(opened(tmp_path, masks="annotations.json"), "coco")
    assert "no via annotations" in refusal(tmp_path, layout="via")


@pytest.mark.parametrize("missing", ["refuse", "background"])
@pytest.mark.parametrize("copies", [["images/0_mask.png"], [f"labels/{i}.jpg" for i in range(3)]])
def test_pictures_that_pair_up_by_chance_do_not_hide_annotations(tmp_path, missing, copies):
    make(tmp_path, "coco")
    for name in copies:
        save(tmp_path / name, photo(7))
    assert opened(tmp_path, missing_masks=missing).layout == "coco"


def test_a_class_that_the_model_lacks_is_not_ignored_for_its_number(tmp_path):
    make(tmp_path, "coco")
    with pytest.raises(HyperSegError, match="the model lacks: background, wéed"):
        opened(tmp_path, CITYSCAPES, rename="crop=car")
    kept = opened(tmp_path, classes="soil,wéed,crop", ignore="background").labels
    assert kept.names == ("soil", "wéed", "crop")
