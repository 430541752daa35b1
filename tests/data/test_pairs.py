"""`Pair.read`, which `Pair.load` has replaced."""

import numpy as np
import pytest

from hyperseg_jax.data.labels.decoder import MaskDecoder
from hyperseg_jax.data.opened import Samples
from hyperseg_jax.data.readers.source import Pair
from hyperseg_jax.media.masks import StoredMask
from tests.data.annotated import expected, make
from tests.data.helpers import exif, label, make_folder, opened, photo, save


@pytest.mark.parametrize("kind", ["masks", "coco"])
def test_read_gives_the_upright_image_the_mask_and_the_tag(tmp_path, kind):
    make_folder(tmp_path, [label()]) if kind == "masks" else make(tmp_path, kind, count=1)
    save(tmp_path / "images/0.png", np.rot90(photo()), exif=exif(6))
    with pytest.warns(DeprecationWarning, match="Pair.read") as caught:
        image, mask, tag = opened(tmp_path).split("all").pairs[0].read()
    assert tag == 6 and np.array_equal(image, photo()) and caught[0].filename == __file__
    np.testing.assert_array_equal(mask.codes, label() if kind == "masks" else expected(kind))


@pytest.mark.parametrize("base", [object, Pair])
def test_a_users_pair_that_has_only_read(base):
    class Own(base):
        name = mask_name = "own"

        def read(self):
            return photo(), StoredMask(label()), 1

    sample = Samples([Own()], MaskDecoder(((0, 0), (1, 1), (2, 2))))[0]
    assert np.array_equal(sample.image, photo()) and np.array_equal(sample.label, label())
