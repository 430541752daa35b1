import contextlib
import itertools
import threading
import zlib
from types import SimpleNamespace

import numpy as np
import pytest

from hyperseg_jax.data.datasets import open_dataset
from hyperseg_jax.data.feeding import loader
from hyperseg_jax.data.feeding.loader import training_batches
from hyperseg_jax.data.options import Augmentation, DataOptions
from hyperseg_jax.data.sample import Sample
from hyperseg_jax.errors import HyperSegError
from tests.data.helpers import SIZE, photo

SAMPLES = [Sample(photo(index), np.full(SIZE, index, np.int16), str(index)) for index in range(12)]
AUGMENTATION = Augmentation((16, 24), scale=(0.8, 2), jitter=0.2)


def take(count, samples=SAMPLES, **options):
    options = {"batch_size": 4, "seed": 0} | options
    with training_batches(samples, AUGMENTATION, **options) as batches:
        return tuple(map(np.stack, zip(*itertools.islice(batches, count), strict=True)))


def test_a_batch_depends_on_seed_and_step_alone():
    images, labels = take(7, workers=1)
    assert (images.shape, images.dtype) == ((7, 4, 16, 24, 3), np.uint8)
    assert (labels.shape, labels.dtype) == ((7, 4, 16, 24), np.int16)
    np.testing.assert_array_equal(take(7, workers=5)[0], images)
    np.testing.assert_array_equal(take(2, start_step=5)[0], images[5:])
    assert not np.array_equal(take(7, seed=1)[0], images)


def test_shards_are_contiguous_parts_of_the_global_batch():
    parts = [take(4, start_step=1, shard=(index, 2))[0] for index in range(2)]
    np.testing.assert_array_equal(np.concatenate(parts, axis=1), take(4, start_step=1)[0])


def test_each_epoch_has_every_sample_in_a_new_order():
    epochs = take(9)[1][..., 0, 0].reshape(3, 12)
    assert (np.sort(epochs) == np.arange(12)).all()
    assert len({tuple(epoch) for epoch in epochs}) == 3


def test_a_dataset_smaller_than_a_batch_gives_different_crops():
    assert len({image.tobytes() for image in take(1, SAMPLES[:1])[0][0]}) == 4


def test_an_error_arrives_as_it_is_and_no_thread_is_left():
    class Broken(list):
        def __getitem__(self, index):
            raise HyperSegError("a.png is damaged.")

    before = set(threading.enumerate())
    take(1, workers=4)
    assert set(threading.enumerate()) <= before
    with pytest.raises(HyperSegError) as caught:
        take(1, Broken(SAMPLES), workers=4)
    assert str(caught.value) == "a.png is damaged."
    assert set(threading.enumerate()) <= before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"samples": []}, "no samples"),
        ({"shard": (0, 3)}, "multiple"),
        ({"shard": (2, 2)}, "shard"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(HyperSegError, match=message):
        take(1, **options)


@pytest.mark.parametrize(
    ("options", "checksum"),
    [
        ({}, 3037554025),
        ({"scale": (0.4, 2)}, 2232966439),
        ({"scale": (0.4, 1.5), "jitter": 0.25}, 832796982),
        ({"scale": (0.25, 0.9), "jitter": 0.5, "rotate": 30, "random_crop": False}, 161447042),
    ],
)
@pytest.mark.parametrize("choice", ["auto", "off"])
def test_the_batches_are_those_that_release_0_1_0_gave(options, checksum, choice, monkeypatch):
    """Otherwise a stored run would not finish as it would have."""
    monkeypatch.setenv("HYPERSEG_KERNELS", choice)
    y, x = np.indices((300, 340))
    images = [np.uint8(np.dstack([x * (i + 1) + y, y * 3, x * y // 7]) % 256) for i in range(5)]
    samples = [Sample(images[i], np.int16((x // 9 + y // 7 + i) % 5), str(i)) for i in range(5)]
    augmentation = Augmentation((256, 288), **options)
    with training_batches(samples, augmentation, batch_size=4, seed=3, start_step=7) as batches:
        arrays = itertools.chain(*itertools.islice(batches, 4))
        assert zlib.crc32(b"".join(array.tobytes() for array in arrays)) == checksum


def test_the_cache_spares_decoding_and_changes_nothing(monkeypatch):
    scenes, reads = open_dataset(DataOptions(path="scenes")).split("val")[:8], []
    read = type(scenes).__getitem__
    monkeypatch.setattr(type(scenes), "__getitem__", lambda s, i: reads.append(i) or read(s, i))
    cached = take(6, scenes, workers=1, cache_gb=1)
    assert sorted(reads) == list(range(8))
    for ours, theirs in zip(cached, take(6, scenes, cache_gb=0), strict=True):
        np.testing.assert_array_equal(ours, theirs)
    assert len(reads) >= 8 + 24


@pytest.mark.parametrize("in_memory", [True, False])
def test_the_cache_keeps_to_its_limit_and_keeps_large_class_indices(
    in_memory, monkeypatch, tmp_path
):
    monkeypatch.setattr(loader, "memory_has_room", lambda *_: in_memory)
    monkeypatch.setattr(loader, "scratch_folder", lambda: tmp_path)
    samples = [s._replace(label=s.label * 100 - 1) for s in SAMPLES]
    kept = loader.SampleCache(samples, 3.5 * 5 * np.prod(SIZE) / 1e9)
    for index in 2 * list(range(12)):
        np.testing.assert_array_equal(kept[index].label, samples[index].label)
        np.testing.assert_array_equal(kept[index].image, samples[index].image)
    assert kept.bytes == (4 + 4 + 5) * np.prod(SIZE) and not list(tmp_path.iterdir())
    kept.close()


@pytest.mark.parametrize("trouble", ["little space", "quota", "no disk"])
def test_without_room_the_cache_says_so_once_and_decodes(trouble, monkeypatch, tmp_path, caplog):
    def refuse(*_):
        raise OSError("Disk quota exceeded")

    size = 4 * np.prod(SIZE)
    monkeypatch.setattr(loader, "memory_has_room", lambda *_: False)
    monkeypatch.setattr(
        loader, "scratch_folder", lambda: None if trouble == "no disk" else tmp_path
    )
    kept = loader.SampleCache(SAMPLES, 1)
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=9 * size - kept.bytes))
    if trouble == "quota":
        monkeypatch.setattr(loader, "_write", refuse)
    with caplog.at_level("INFO"), contextlib.closing(kept):
        assert [kept[i % 12].label[0, 0] for i in range(24)] == 2 * list(range(12))
    assert kept.bytes == (3 * size if trouble == "little space" else 0)
    assert caplog.text.count("TMPDIR") == 1


def test_a_temporary_folder_in_memory_is_passed_over(monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    for kind in ("ext4", "tmpfs"):
        mounts = [SimpleNamespace(mountpoint=tmp_path.parent, fstype=kind)]
        monkeypatch.setattr("psutil.disk_partitions", lambda all, mounts=mounts: mounts)
        assert (loader.scratch_folder() == str(tmp_path)) == (kind == "ext4")


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job/step", "memory/memory.limit_in_bytes")],
)
def test_the_cache_heeds_a_jobs_memory_limit(line, file, tmp_path, monkeypatch):
    (tmp_path / "own").write_text(f"{line}\n")
    for name, text in (("job/step/memory.max", "max\n"), (file, "1000000\n")):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(loader, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(loader, "_GROUPS", tmp_path)
    assert loader.usable_memory() == 1_000_000 and not loader.memory_has_room(1, 1_000_000)


def test_rare_crops_find_tiny_objects():
    labels = np.zeros((4, 300, 400), np.int16)
    labels[1, :3, -3:] = labels[2, 150:153, 90:93] = 1
    samples = [Sample(np.zeros((300, 400, 3), np.uint8), label, "") for label in labels]
    options = {"batch_size": 200, "seed": 0, "class_pixels": np.bincount(labels.ravel()).tolist()}
    for rare, low, high in ((0, 0, 0.03), (0.5, 0.4, 0.6)):
        with training_batches(samples, Augmentation((32, 32), rare=rare), **options) as batches:
            assert low <= (next(batches)[1] == 1).any((1, 2)).mean() <= high
