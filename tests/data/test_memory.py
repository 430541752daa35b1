"""Data in memory reads as the same pairs do from PNG files."""

import dataclasses
import itertools
import time

import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image

from hyperseg_jax.data.checking.facts import FactsCache
from hyperseg_jax.data.datasets import open_checked
from hyperseg_jax.data.feeding.loader import training_batches
from hyperseg_jax.data.labels import LabelSet
from hyperseg_jax.data.labels.label_set import VOC
from hyperseg_jax.data.memory import as_samples, open_training_data
from hyperseg_jax.data.options import Augmentation, DataOptions
from hyperseg_jax.errors import HyperSegError

NAMES = ("soil", "leaf", "weed")
THREE = LabelSet.numbered(3)


def make_pairs(count=8, seed=0):
    rng, pairs = np.random.default_rng(seed), []
    for index in range(count):
        mask = np.zeros((24 + index, 40 - index), np.uint8)
        mask[4:14, index : index + 9], mask[16:19], mask[-1] = 1, 2, 255
        pairs.append((rng.integers(0, 256, (*mask.shape, 3), np.uint8), mask))
    return pairs


def save(pairs, root):
    for kind, arrays in zip(("images", "masks"), zip(*pairs, strict=True), strict=True):
        (root / kind).mkdir(parents=True)
        for index, array in enumerate(arrays):
            Image.fromarray(array).save(root / kind / f"data[{index}].png")
    return str(root)


def opened(data, val_data=None, names=NAMES, labels=None, **options):
    return open_training_data(DataOptions(**options), data, val_data, names, labels=labels)


def batches(samples, count=4, **keywords):
    options = Augmentation((16, 16), rare=0.5)
    keywords |= {"batch_size": 4, "seed": 1, "class_pixels": [900, 90, 9]}
    with training_batches(samples, options, **keywords) as stream:
        return list(itertools.islice(stream, count))


def assert_holds(samples, pairs):
    for sample, (image, mask) in zip(samples, pairs, strict=True):
        assert (sample.image.dtype, sample.label.dtype) == (np.uint8, np.int16)
        np.testing.assert_array_equal(sample.image, image)
        np.testing.assert_array_equal(sample.label, np.where(mask == 255, -1, mask.astype(int)))


@pytest.mark.parametrize("names", [NAMES, None])
@pytest.mark.parametrize("binary", [False, True])
def test_the_report_and_batches_are_those_of_png_files(tmp_path, names, binary):
    pairs = make_pairs()
    if binary:
        pairs, names = [(x, (y == 1) * np.uint8(255)) for x, y in pairs], names and names[:2]
    save(pairs[:6], tmp_path / "train"), save(pairs[6:], tmp_path / "val")
    options = DataOptions(str(tmp_path), classes=",".join(names or ()))
    (files, expected), (memory, report) = open_checked(options), opened(pairs[:6], pairs[6:], names)
    assert dataclasses.replace(report, location=options.path, layout="folder", notes=()) == (
        dataclasses.replace(expected, notes=())
    )
    assert memory.labels.names == files.labels.names
    assert memory.labels.values == files.labels.values
    np.testing.assert_equal(batches(memory.split("train")), batches(files.split("train")))
    assert opened(None, names=names, path=options.path)[1] == expected
    assert_holds(
        as_samples(pairs, memory.labels), [(x, y // 255 if binary else y) for x, y in pairs]
    )


@pytest.mark.parametrize("splits", [("train", "val"), ("train+val", "test"), ("all", "val")])
@pytest.mark.parametrize("in_files", list(itertools.product([False, True], repeat=2)))
def test_each_part_may_be_a_folder(tmp_path, splits, in_files):
    train, val = make_pairs(), make_pairs(3, seed=1)
    if in_files[0]:
        save(train[:6], tmp_path / "a/train"), save(train[6:], tmp_path / "a/val")
        train = train[:6] if splits[0] == "train" else train
    data = tmp_path / "a" if in_files[0] else train
    val_data = save(val, tmp_path / "b") if in_files[1] else val
    dataset, report = opened(data, val_data, train_split=splits[0], val_split=splits[1])
    assert report.splits == dict(zip(splits, (len(train), 3), strict=True))
    assert (report.classes, report.warnings) == (NAMES, ())
    assert_holds(dataset.split(splits[0]), train)
    assert_holds(dataset.split(splits[1]), val)


def test_indices_validate_a_folder_of_other_values_and_leaks_are_noticed(tmp_path):
    pairs = [(x, np.where(y == 255, 0, y)) for x, y in make_pairs()]
    dataset, report = opened(save([(x, y * 100) for x, y in pairs], tmp_path), pairs[:2])
    assert_holds(dataset.split("val"), pairs[:2])
    assert "data[1] = val_data[1]" in report.warnings[0]


def test_a_share_is_held_out_under_any_split_names_and_nothing_is_cached(monkeypatch):
    monkeypatch.setattr(FactsCache, "_open", None)
    report = opened(make_pairs(), train_split="train+val", val_split="test", layout="camvid")[1]
    assert min(report.splits.values()) > 0 and sum(report.splits.values()) == 8
    assert opened(make_pairs(1))[1].splits == {"train": 1, "val": 1}


FORMS = {
    "pil": lambda x, y: (Image.fromarray(x), Image.fromarray(y)),
    "palette": lambda x, y: (Image.fromarray(x).convert("RGBA"), Image.fromarray(y).convert("P")),
    "grey as rgb": lambda x, y: (x, Image.fromarray(y).convert("RGB")),
    "jax": lambda x, y: (jnp.asarray(x), jnp.asarray(y, jnp.int32)),
    "minus one": lambda x, y: (x, y.astype(np.int8)),
    "channels first": lambda x, y: (x.transpose(2, 0, 1), y[None].astype(np.int64)),
    "whole floats": lambda x, y: (x, y[..., None].astype(np.float32)),
    "dict": lambda x, y: {"label": 3, "image": x, "segmentation_mask": y},
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_items(form):
    data = [FORMS[form](*pair) for pair in make_pairs()]
    assert_holds(as_samples(data, THREE), make_pairs())
    assert opened(data)[1].thickness == opened(make_pairs())[1].thickness


def test_stacks_grey_images_and_bool_masks():
    images = np.random.default_rng(0).integers(0, 256, (2, 9, 7), np.uint8)
    expected = [(np.dstack([image] * 3), image > 99) for image in images]
    assert_holds(as_samples((images, images > 99), THREE), expected)
    samples = list(as_samples(tuple(expected), THREE))
    assert as_samples(samples, THREE) is samples


def test_a_pytorch_subset_is_read_and_left_unchanged():
    torch = pytest.importorskip("torch")
    image, mask = make_pairs(1)[0]
    images = torch.tensor(np.stack([image] * 3)).permute(0, 3, 1, 2)
    masks = torch.tensor(np.stack([mask] * 3)).short()[:, None]
    data = torch.utils.data.Subset(torch.utils.data.TensorDataset(images, masks), [2, 0])
    assert_holds(opened(data, data)[0].split("train"), [(image, mask)] * 2)
    assert masks.max() == 255
    with pytest.raises(HyperSegError, match=r"data is a DataLoader.*\.dataset"):
        opened(torch.utils.data.DataLoader(data))


class Random:
    """Changes its size and contents with each call, reuses its buffer, and is not thread-safe."""

    def __init__(self):
        self.calls, self.is_busy, self.buffer, self.label = 0, False, np.zeros((99, 99, 3), "u1"), 1

    def __len__(self):
        return 2

    def __getitem__(self, index):
        assert type(index) is int and not self.is_busy
        self.is_busy, self.calls = True, self.calls + 1
        time.sleep(0.001)
        side, self.buffer[:] = (20, 99)[self.calls % 2], self.calls
        self.is_busy = False
        return self.buffer[:side, :side], np.eye(side, dtype=int) * self.label


def test_a_random_dataset_is_read_anew_by_one_thread_at_a_time():
    train = opened(data := Random(), make_pairs(1))[0].split("train")
    assert data.calls == 2
    crops = np.concatenate([images for images, _ in batches(train, workers=4)])
    assert len({crop.max() for crop in crops}) == len(crops)
    data.label = 7
    with pytest.raises(HyperSegError, match=r"data\[\d\] holds the label 7"):
        batches(train)


def test_a_models_classes_are_used_unless_others_are_named():
    assert opened(make_pairs(), names=None, labels=VOC)[0].labels is VOC
    assert opened(make_pairs(), labels=VOC)[0].labels.names == NAMES
    assert opened(make_pairs(), names=None, classes="a,b,c")[0].labels.names == ("a", "b", "c")
    with pytest.raises(HyperSegError, match=r"data\[0\] holds the label 2, but .* 0 to 1"):
        opened(make_pairs(), names=None, labels=LabelSet.numbered(2))
    assert as_samples(make_pairs(), LabelSet.numbered(256))[0].label.max() == 255


def test_a_value_range_and_bands_admit_other_bit_depths():
    deep = [(np.dstack([x, x]).astype(np.uint16) * 4, y) for x, y in make_pairs()]
    dataset, _ = opened(deep, deep, bands="4,5,6", value_range="0,1020")
    assert_holds(dataset.split("val"), make_pairs())


BAD_ITEMS = {
    "is float32.*ToTensor": lambda x, y: (x / np.float32(255), y),
    "is uint16.*value_range": lambda x, y: (x.astype(np.uint16), y),
    "resized together": lambda x, y: (x[1:], y),
    "4 channels": lambda x, y: (np.dstack([x, y]), y),
    "each colour": lambda x, y: (x, x),
    r"argmax\(-1\)": lambda x, y: (x, np.eye(3)[y % 3]),
    "fractions": lambda x, y: (x, y / 255),
    "label 3.*class_names": lambda x, y: (x, np.where(y == 2, 3, y)),
    "label -100": lambda x, y: (x, np.where(y == 2, -100, y.astype(int))),
    "label 65537": lambda x, y: (x, y + np.int64(65537)),
    "no pixels": lambda x, y: (x[:0], y[:0]),
    "is a str": lambda x, y: ("a.png", y),
    "is a int": lambda x, y: (x, 1),
    "is a ndarray, not": lambda x, y: x,
    "keys x, y": lambda x, y: {"x": x, "y": y},
}


@pytest.mark.parametrize("words", BAD_ITEMS)
def test_a_bad_item_is_named(words):
    data = make_pairs()
    data[7] = BAD_ITEMS[words](*data[7])
    with pytest.raises(HyperSegError, match=rf"val_data\[7\].*{words}"):
        opened(make_pairs(), data)
    with pytest.raises(HyperSegError, match=rf" ?data\[7\].*{words}"):
        as_samples(data, THREE)[7]
    assert opened(data, skip_bad=True)[1].pairs == 7


def test_an_exception_in_getitem_keeps_its_traceback():
    (data := Random()).buffer = None
    with pytest.raises(HyperSegError, match=r"data\[0\] raised") as caught:
        opened(data)
    assert caught.value.__cause__


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"data": []}, "data is empty"),
        ({"val_data": iter([])}, r"list\(val_data\)"),
        ({"val_data": "no/such/folder"}, "val_data: .*does not exist"),
        ({"val_data": make_pairs(1), "val_split": "train"}, "would not be used"),
        ({"data": {"train": []}}, "one of its splits"),
        ({"data": make_pairs(1)[0]}, "for one picture"),
        ({"data": [(x, y % 255 * 50) for x, y in make_pairs()], "names": None}, "0, 50, 100"),
        ({"data": [(x, y // 255 * 255) for x, y in make_pairs()]}, "mask > 0"),
        ({"names": "soil,leaf"}, "must be a list"),
        ({"names": ["a", "b", "a"]}, "'a' twice"),
        ({"names": ["a"]}, "1 name"),
        ({"names": ["a", 1]}, r"class_names\[1\]"),
        ({"names": ["a,b", "c"], "data": "scenes"}, "comma"),
        ({"classes": "x,y,z"}, "Leave one out"),
        ({"ignore": "2"}, "data.ignore"),
    ],
)
def test_bad_arguments_are_refused(arguments, words):
    with pytest.raises(HyperSegError, match=words):
        opened(**{"data": make_pairs()} | arguments)
