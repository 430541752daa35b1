import itertools
import threading

import numpy as np
import pytest

from hyperseg_jax.data.feeding.loader import training_batches
from hyperseg_jax.data.feeding.options import Augmentation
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
