import numpy as np
import pytest
import scipy.io

from hyperseg_jax.data.datasets import open_dataset
from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.labels.label_set import CAMVID, CAMVID_RELEASE, CITYSCAPES, VOC
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.drawing import default_palette
from tests.data.helpers import (
    SIZE,
    checked,
    label,
    labels_of,
    make_folder,
    names_in,
    opened,
    paletted,
    photo,
    save,
    write,
)

VOC_MASK = np.array([0, 15, 255], np.uint8)[label(3)]


def make_voc(root):
    voc = root / "VOCdevkit/VOC2012"
    for number in range(1, 5):
        save(voc / f"JPEGImages/2007_00000{number}.jpg", photo(number))
    for number in (1, 2):
        mask = paletted(VOC_MASK, default_palette(256))
        save(voc / f"SegmentationClass/2007_00000{number}.png", mask)
    write(voc / "ImageSets/Segmentation/train.txt", "2007_000001")
    write(voc / "ImageSets/Segmentation/val.txt", "2007_000002\n")
    return voc


def make_sbd(root):
    sbd = root / "benchmark_RELEASE/dataset"
    (sbd / "cls").mkdir(parents=True)
    for number in range(1, 5):
        save(sbd / f"img/2007_00000{number}.jpg", photo(number))
        stored = {"GTcls": {"Boundaries": [], "Segmentation": np.full(SIZE, 20, np.uint8)}}
        scipy.io.savemat(sbd / f"cls/2007_00000{number}.mat", stored)
    write(sbd / "train.txt", "2007_000002\n2007_000003\n")
    write(sbd / "val.txt", "2007_000001\n2007_000004\n")


@pytest.mark.parametrize("inside", ["", "VOCdevkit", "VOCdevkit/VOC2012"])
def test_train_aug_is_voc_train_and_sbd_without_voc_val(tmp_path, inside):
    make_voc(tmp_path)
    make_sbd(tmp_path)
    dataset = opened(tmp_path / inside)
    assert dataset.labels == VOC
    assert names_in(dataset, "train_aug") == ["2007_000001", "2007_000003", "2007_000004"]
    from_voc, from_sbd, _ = dataset.split("train_aug")
    np.testing.assert_array_equal(from_voc.label, np.array([0, 15, -1])[label(3)])
    assert (from_sbd.label == 20).all()


def test_sbd_is_asked_for_and_can_be_elsewhere(tmp_path):
    make_voc(tmp_path / "a")
    with pytest.raises(HyperSegError, match=r"benchmark\.tgz"):
        opened(tmp_path / "a").split("train_aug")
    make_sbd(tmp_path / "b")
    assert len(opened(tmp_path / "a", sbd_path=str(tmp_path / "b")).split("train_aug")) == 3
    assert names_in(opened(tmp_path / "b"), "val") == ["2007_000001", "2007_000004"]


def test_own_classes_in_vocs_layout_are_not_vocs(tmp_path):
    write(make_voc(tmp_path) / "labelmap.txt", "none:0,0,0::\nplayer:192,128,128::")
    assert opened(tmp_path, ignore="#e0e0c0").labels.names == ("none", "player")


@pytest.mark.parametrize(
    ("layout", "hint"),
    [("voc", "VOCtrainval"), ("cityscapes", "gtFine_trainvaltest"), ("camvid", "701_Stills")],
)
def test_missing_data_says_what_to_get(tmp_path, layout, hint):
    for path in ("", tmp_path, tmp_path / "gone"):
        with pytest.raises(HyperSegError, match=hint):
            open_dataset(DataOptions(str(path), layout))


@pytest.mark.parametrize(
    ("ending", "values"), [("labelIds", [7, 4, 26, 33]), ("labelTrainIds", [0, 255, 13, 18])]
)
def test_cityscapes(tmp_path, ending, values):
    for number, split in enumerate(("train", "val", "test")):
        frame = f"{split}/ulm/ulm_00000{number}_000019"
        save(tmp_path / f"leftImg8bit/{frame}_leftImg8bit.png", photo(number))
        save(tmp_path / f"gtFine/{frame}_gtFine_{ending}.png", np.uint8(values)[label(4)])
        save(tmp_path / f"gtFine/{frame}_gtFine_color.png", photo())
    dataset = opened(tmp_path)
    assert (dataset.labels, dataset.split_names) == (CITYSCAPES, ("train", "val"))
    np.testing.assert_array_equal(labels_of(dataset)[0], np.array([0, -1, 13, 18])[label(4)])
    with pytest.raises(HyperSegError, match="publishes no labels"):
        dataset.split("test")
    with pytest.raises(HyperSegError, match="model lacks"):
        opened(tmp_path, CAMVID)


def test_the_cityscapes_table_is_the_official_one():
    official = pytest.importorskip("cityscapesscripts.helpers.labels").labels
    table = dict(CITYSCAPES.values)
    for entry in (entry for entry in official if entry.id >= 0):
        assert table[entry.id] == (-1 if entry.ignoreInEval else entry.trainId)
        if not entry.ignoreInEval:
            assert CITYSCAPES.names[entry.trainId] == entry.name
            assert CITYSCAPES.palette[entry.trainId] == entry.color


def test_other_pictures_read_as_camvid_get_a_warning(tmp_path):
    report = checked(make_folder(tmp_path, [label(3)] * 3), layout="camvid")
    assert "--config=custom" in report.warnings[0]


def test_camvid_index_masks(tmp_path):
    for split, frame in (("train", "0001TP_006690"), ("val", "0016E5_07959")):
        save(tmp_path / f"{split}/{frame}.png", photo(len(split)))
        save(tmp_path / f"{split}annot/{frame}.png", label(12))
    dataset = opened(tmp_path)
    assert (dataset.labels, dataset.source.warnings) == (CAMVID, [])
    np.testing.assert_array_equal(labels_of(dataset)[0], np.array([*range(11), -1])[label(12)])


@pytest.mark.parametrize(
    ("model", "classes"),
    [
        (None, [0, 1, -1, -1]),
        (CAMVID, [0, 1, -1, -1]),
        (CAMVID_RELEASE, [0, -1, 11, -1]),
        (LabelSet.numbered(12), [0, -1, 11, -1]),
    ],
)
def test_camvid_colours_as_first_distributed(tmp_path, model, classes):
    sky_wall_void_child = np.uint8([(128, 128, 128), (64, 192, 0), (0, 0, 0), (192, 128, 64)])
    for frame in ("0006R0_f00930", "0016E5_08159", "0016E5_08190", "0001TP_008550"):
        save(tmp_path / f"701_StillsRaw_full/{frame}.png", photo())
        save(tmp_path / f"LabeledApproved_full/{frame}_L.png", sky_wall_void_child[label(4)])
    dataset = opened(tmp_path, model)
    assert names_in(dataset, "train") == ["0006R0_f00930", "0016E5_08190"]
    assert names_in(dataset, "test") == ["0001TP_008550"]
    np.testing.assert_array_equal(labels_of(dataset)[0], np.array(classes)[label(4)])


def test_camvid_has_32_colours_and_warns_of_test_frames_in_training(tmp_path):
    assert len(dict(CAMVID.colours)) == 32
    save(tmp_path / "train/Seq05VD_f00000.png", photo())
    save(tmp_path / "trainannot/Seq05VD_f00000.png", label())
    assert "not comparable" in checked(tmp_path).warnings[0]


def test_scenes_are_repeatable_and_show_every_class():
    first, second = (open_dataset(DataOptions(**{key: "scenes"})) for key in ("path", "layout"))
    assert (len(first.split("train")), len(first.split("val"))) == (256, 32)
    sample = first.split("val")[3]
    assert sample.image.shape == (128, 128, 3)
    np.testing.assert_array_equal(sample.image, second.split("val")[3].image)
    assert not np.array_equal(sample.image, first.split("train")[3].image)
    assert np.unique(sample.label).tolist() == list(range(len(first.labels.names)))


@pytest.mark.parametrize("folder", ["", "gone"])
def test_the_papers_voc_split_names_both_downloads(tmp_path, folder):
    with pytest.raises(HyperSegError, match="VOCtrainval.*SBD.*benchmark.tgz"):
        opened(tmp_path / folder, layout="voc", train_split="train_aug")
