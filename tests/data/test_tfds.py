import io
import json
import pickle
import struct
import sys

import numpy as np
import pytest
import tensorflow_datasets as tfds
from array_record.python.array_record_data_source import ArrayRecordDataSource
from PIL import Image

from hyperseg_jax.cli import prepare
from hyperseg_jax.data.labels.label_set import CITYSCAPES
from hyperseg_jax.errors import HyperSegError
from tests.data.helpers import (
    COLOURS,
    SIZE,
    checked,
    exif,
    label,
    labels_of,
    make_folder,
    opened,
    paletted,
    photo,
    run_command,
    save,
    write,
)


def png(picture):
    buffer = io.BytesIO()
    (Image.fromarray(picture) if isinstance(picture, np.ndarray) else picture).save(buffer, "PNG")
    buffer.seek(0)
    return buffer


def build(folder, name, keys, mask, splits=("train", "validation"), as_tensor=False):
    """A dataset as TFDS itself describes it, with two examples in each split."""
    folder.mkdir(parents=True)
    mask_feature = tfds.features.Image(shape=(None, None, 1))
    if as_tensor:
        mask_feature = tfds.features.Tensor(shape=SIZE, dtype=np.int64)
    features = {keys[0]: tfds.features.Image(), keys[1]: mask_feature, "id": np.int64}
    identity = tfds.core.DatasetIdentity(name, tfds.core.Version(folder.name), str(folder), "test")
    info = tfds.core.DatasetInfo(builder=identity, features=tfds.features.FeaturesDict(features))
    writer = tfds.core.SequentialWriter(info, 1, file_format="array_record")
    writer.initialize_splits(list(splits))
    for number, split in enumerate(splits * 2):
        stored = mask.astype(np.int64) if as_tensor else png(mask)
        writer.add_examples({split: [{keys[0]: png(photo(number)), keys[1]: stored, "id": number}]})
    writer.close_all()
    return folder


@pytest.mark.parametrize("kind", ["colour", "ignored", "many"])
def test_prepare_round_trip(tmp_path, kind):
    many = (np.arange(40 * 48) % 301 - 1).astype(np.uint16).reshape(SIZE)
    mask = {"colour": COLOURS[label()], "ignored": np.uint8([3, 9, 255])[label()], "many": many}
    data = make_folder(tmp_path / "My data", [mask[kind]] * 4)
    (data / "images/0.png").unlink()
    save(data / "images/0.jpg", photo())
    save(data / "images/1.png", np.rot90(photo(1)), exif=exif(6))
    assert run_command(prepare, f"--data={data}", f"--output={tmp_path}/out") == 0
    original = opened(data)
    for copy in (opened(tmp_path / "out"), opened("tfds:my_data", tfds_dir=f"{tmp_path}/out")):
        assert (copy.labels, copy.split_names) == (original.labels, ("train", "val"))
        samples = pickle.loads(pickle.dumps(copy.split("all")))
        for ours, theirs in zip(samples, original.split("all"), strict=True):
            np.testing.assert_array_equal(ours.image, theirs.image)
            np.testing.assert_array_equal(ours.label, theirs.label)
    expected = labels_of(original)[0]
    np.testing.assert_array_equal(labels_of(opened(tmp_path / "out", original.labels))[0], expected)
    assert "tensorflow" not in sys.modules


def test_tfds_itself_reads_what_prepare_wrote(tmp_path):
    data = make_folder(tmp_path / "data", [label()])
    run_command(prepare, f"--data={data}", f"--output={tmp_path}", "--name=mine")
    example = tfds.builder_from_directory(tmp_path / "mine/1.0.0").as_data_source("train")[0]
    np.testing.assert_array_equal(example["image"], photo())
    np.testing.assert_array_equal(example["mask"][..., 0], label())


def test_prepare_refuses_to_overwrite_or_to_copy_problems(tmp_path):
    data = make_folder(tmp_path / "data", [label()] * 6)
    arguments = (f"--data={data}", f"--output={tmp_path}/out")
    save(data / "images/lone.png", photo())
    with pytest.raises(HyperSegError, match="has no mask"):
        run_command(prepare, *arguments)
    assert not (tmp_path / "out").exists()
    run_command(prepare, *arguments, "--skip-bad")
    for extra, message in [
        ("--skip-bad", "exists already"),
        ("--name=../x", "lower-case"),
        (f"--output={data}", "inside the dataset"),
    ]:
        with pytest.raises(HyperSegError, match=message):
            run_command(prepare, *arguments, extra)


def test_cityscapes_keys_and_label_ids(tmp_path, monkeypatch):
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path))
    keys, mask = ("image_left", "segmentation_label"), np.uint8([7, 0, 33])[label()]
    folder = tmp_path / "cityscapes/semantic_segmentation/1.0.0"
    build(folder, "cityscapes", keys, mask, ("train", "validation", "test"))
    dataset = opened("tfds:cityscapes")
    assert (dataset.labels, dataset.split_names) == (CITYSCAPES, ("train", "val"))
    np.testing.assert_array_equal(dataset.split("val")[1].label, np.array([0, -1, 18])[label()])


def test_pets_keys_and_the_newest_version(tmp_path):
    for version, mask in (
        ("3.9.0", label(2) + 1),
        ("3.10.0", paletted(label() + 1, [(0, 0, 0)] * 4)),
    ):
        folder = tmp_path / "oxford_iiit_pet" / version
        build(folder, "oxford_iiit_pet", ("image", "segmentation_mask"), mask, ("train", "test"))
    dataset = opened("tfds:oxford_iiit_pet", tfds_dir=str(tmp_path))
    assert dataset.labels.names == ("pet", "background", "border")
    np.testing.assert_array_equal(dataset.split("val")[0].label, label())
    older = opened("tfds:oxford_iiit_pet:3.9.0", tfds_dir=str(tmp_path))
    np.testing.assert_array_equal(labels_of(older)[0], label(2))


@pytest.mark.parametrize("as_tensor", [False, True])
def test_other_keys_can_be_set(tmp_path, as_tensor):
    build(tmp_path / "mine/1.0.0", "mine", ("scan", "truth"), label(), as_tensor=as_tensor)
    with pytest.raises(HyperSegError, match=r"--mask-key=KEY.*scan, truth"):
        opened(tmp_path, image_key="scan")
    samples = opened(tmp_path, image_key="scan", mask_key="truth").split("val")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(samples))[0].label, label())


def test_tfrecord_files(tmp_path):
    folder = build(tmp_path / "mine/1.0.0", "mine", ("image", "mask"), label())
    for path in list(folder.glob("*.array_record-*")):
        record = ArrayRecordDataSource(str(path))[0]
        framed = struct.pack("<QI", len(record), 0) + record + bytes(4)
        path.with_name(path.name.replace("array_record", "tfrecord")).write_bytes(framed)
        path.unlink()
    info = folder / "dataset_info.json"
    write(info, info.read_text().replace("array_record", "tfrecord"))
    np.testing.assert_array_equal(opened(tmp_path).split("val")[1].image, photo(3))


def test_damage_is_named(tmp_path):
    with pytest.raises(HyperSegError, match="--tfds-dir"):
        opened("tfds:mine", tfds_dir=str(tmp_path))
    data = make_folder(tmp_path / "data", [label()] * 4)
    run_command(prepare, f"--data={data}", f"--output={tmp_path}/out")
    folder = tmp_path / "out/data/1.0.0"
    (shard,) = folder.glob("*-val.*")
    shard.write_bytes(shard.read_bytes()[:1000])
    assert f"{shard} is missing or damaged" in checked(folder).problems[0]
    write(folder / "metadata.json", json.dumps({"hyperseg_jax": {"version": 2}}))
    with pytest.raises(HyperSegError, match="Upgrade"):
        opened(folder)
    write(folder / "dataset_info.json", "{")
    with pytest.raises(HyperSegError, match="cannot read the description"):
        opened(folder)
