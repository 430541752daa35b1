import dataclasses

import numpy as np
import pytest
from PIL import Image

import hyperseg_jax
from hyperseg_jax.data.datasets import open_dataset
from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.labels import label_set as standard_labels
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.export.plan import probe_images
from hyperseg_jax.results.painter import Painter
from tests.data import helpers


def make(folder, *names):
    for name, image in zip(names, probe_images(len(names), (40, 60)), strict=True):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(folder / name)
    return folder


def listing(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())


@pytest.mark.slow
def test_a_tree_is_mirrored_and_a_bad_file_stops_nothing(trained_run, tmp_path, cli):
    source = make(tmp_path / "in", "a.jpg", "a.png", "deep/b.v2.PNG", "._c.png")
    (source / "broken.jpg").write_text("no picture")
    for _ in range(2):  # The second run must not read the results of the first.
        status, text = cli("predict", f"--model={trained_run}", f"--output={source}/out", source)
        assert status == 1 and "3 of 4" in text and "broken.jpg" in text.splitlines()[-1]
    stems = "a.jpg", "a.png", "deep/b.v2"
    assert listing(source / "out") == sorted(
        s + end for s in stems for end in (".png", "_overlay.jpg")
    )
    model, mask = hyperseg_jax.load(trained_run), Image.open(source / "out/a.png.png")
    np.testing.assert_array_equal(mask, model.predict(source / "a.png"))
    assert mask.mode == "P" and tuple(mask.getpalette()[3:6]) == model.palette[1]


@pytest.mark.slow
def test_equal_names_from_different_places(trained_run, tmp_path, cli):
    make(tmp_path, "x/a.jpg", "y/a.jpg", "y/a_confidence.jpg")
    files = [tmp_path / name for name in ("x/a.jpg", "y/a.jpg", "y/a_confidence.jpg")]
    flags = f"--model={trained_run}", f"--output={tmp_path}/out", "--confidence", "--no-overlay"
    assert cli("predict", *flags, *files)[0] == 0
    assert len(listing(tmp_path / "out")) == 6
    confidence = hyperseg_jax.load(trained_run).predict_with_confidence(files[1])[1]
    np.testing.assert_allclose(
        Image.open(tmp_path / "out/a.jpg-2_confidence.png"), 255 * confidence, 0, 0.51
    )


@pytest.mark.parametrize("given", ["a.png", "a.jpg"])
@pytest.mark.slow
def test_neither_an_input_nor_its_neighbour_is_overwritten(given, trained_run, tmp_path, cli):
    before = (make(tmp_path, "a.png", "a.jpg", "b.jpg") / "a.png").read_bytes()
    flags = "predict", f"--model={trained_run}", f"--output={tmp_path}"
    status, text = cli(*flags, tmp_path / given)
    assert status == 1 and "would overwrite" in text and (tmp_path / "a.png").read_bytes() == before
    assert [cli(*flags, tmp_path / "b.jpg")[0] for _ in range(2)] == [0, 0]


@pytest.mark.slow
def test_labels_in_another_folder_are_replaced_only_on_request(trained_run, tmp_path, cli):
    before = (make(tmp_path, "images/a.jpg", "masks/a.png") / "masks/a.png").read_bytes()
    words = "predict", f"--model={trained_run}", f"--output={tmp_path}/masks", tmp_path / "images"
    status, text = cli(*words)
    assert status == 1 and "--overwrite" in text
    assert (tmp_path / "masks/a.png").read_bytes() == before
    assert cli(*words, "--overwrite")[0] == cli(*words)[0] == 0
    assert (tmp_path / "masks/a.png").read_bytes() != before


@pytest.mark.parametrize("mask", ["masks/{}.png", "images/{}_mask.png", None])
@pytest.mark.slow
def test_results_beside_the_images_are_labels_only_if_there_are_no_others(
    mask, trained_run, tmp_path, cli
):
    images = [make(tmp_path, f"images/{n}.jpg") / f"images/{n}.jpg" for n in "ab"]
    flags = f"--model={trained_run}", f"--output={tmp_path}/images", "--confidence"
    assert cli("predict", *flags, *images)[0] == 0
    for name in "ab" if mask else ():
        helpers.save(tmp_path / mask.format(name), helpers.label(3, (40, 60)))
    dataset = open_dataset(DataOptions(str(tmp_path)))
    assert [pair.mask_name for pair in sorted(dataset.split("all").pairs, key=str)] == [
        str(tmp_path / (mask or "images/{}.png").format(name)) for name in "ab"
    ]
    assert any("Results of predict" in note for note in dataset.notes) == bool(mask)


def test_legend_and_opacity():
    image, labels = np.full((200, 300, 3), 100, np.uint8), np.full((200, 300), 13, np.uint8)
    painter = Painter(standard_labels.CITYSCAPES, opacity=1.0, legend=True)
    tinted = painter.overlay(image, labels)
    assert tuple(tinted[-1, -1]) == (0, 0, 142) and tuple(tinted[0, 0]) == (255, 255, 255)
    assert (
        dataclasses.replace(painter, opacity=0, legend=False).overlay(image, labels) == 100
    ).all()


@pytest.mark.parametrize(
    ("labels", "mode", "stored"),
    [
        (standard_labels.CITYSCAPES, "L", [7, 8]),
        (standard_labels.VOC, "P", [0, 1]),
        (LabelSet(("a", "b"), ((0, 0, 0),) * 2, values=((5, 0), (999, 1))), "I;16", [5, 999]),
        (
            LabelSet(("a", "b"), ((0, 0, 0),) * 2, colours=((1, 0), (256, 1))),
            "RGB",
            [[0, 0, 1], [0, 1, 0]],
        ),
    ],
)
def test_masks_in_the_datasets_own_values(labels, mode, stored, tmp_path):
    Painter(labels, dataset_values=True).save_mask(tmp_path / "m.png", np.array([[0, 1]], np.uint8))
    mask = Image.open(tmp_path / "m.png")
    assert (mask.mode, np.asarray(mask)[0].tolist()) == (mode, stored)


@pytest.mark.slow
def test_a_native_export_stands_in_for_its_model(trained_run, tmp_path, cli):
    file, source = tmp_path / "m.hsg", make(tmp_path / "in", "a.png", "b.png")
    assert cli("export", f"--model={trained_run}", "--format=native", f"--output={file}")[0] == 0
    flags = f"--model={file}", f"--output={tmp_path}/out", source
    assert cli("predict", *flags, "--save=mask,probabilities", "--batch-size=2")[0] == 0
    want = hyperseg_jax.load(trained_run).probabilities(source / "b.png")
    np.testing.assert_allclose(np.load(tmp_path / "out/b_probabilities.npy"), want, 0, 1e-4)
    (labels,) = hyperseg_jax.load(file).predict_many([source / "b.png"])
    assert (labels == want.argmax(-1)).mean() > 0.999
    status, text = cli("eval", f"--model={file}", "--data=scenes")
    assert status == 0 and "32 images" in text
    for flag in ("--precision=float16", "--checkpoint=last"):
        status, text = cli("predict", *flags, flag)
        assert status == 1 and flag.partition("=")[0] in text
