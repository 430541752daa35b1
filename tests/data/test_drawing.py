import numpy as np
import pytest
from PIL import Image

from hyperseg_jax.media.drawing import contact_sheet, default_palette, mask_image, overlay
from tests.data.helpers import COLOURS, label, photo, save


def test_titles_stand_above_the_pictures():
    tile = np.zeros((30, 30, 3), np.uint8)
    plain, titled = (np.asarray(contact_sheet([[tile]], titles=t)) for t in ((), ["a"]))
    added = len(titled) - len(plain)
    assert titled[:added].min() < 128 and np.array_equal(titled[added + 4 :], plain[4:])


def test_overlay_blends_classes_and_leaves_ignored_pixels():
    image, classes = photo(), label(4).astype(np.int16) - 1
    expected = np.where(classes[..., None] < 0, image, 0.7 * image + 0.3 * COLOURS[classes])
    np.testing.assert_allclose(overlay(image, classes, COLOURS.tolist(), 0.3), expected, atol=1)
    np.testing.assert_array_equal(image, photo())


@pytest.mark.parametrize(("count", "mode"), [(2, "P"), (256, "P"), (257, "I;16")])
def test_mask_files_keep_every_index(tmp_path, count, mode):
    classes = np.arange(count).reshape(1, -1)
    picture = Image.open(save(tmp_path / "a.png", mask_image(classes, default_palette(count))))
    assert picture.mode == mode
    np.testing.assert_array_equal(picture, classes)
    if mode == "P":
        np.testing.assert_array_equal(np.asarray(picture.convert("RGB"))[0], default_palette(count))


def test_contact_sheet_places_and_shrinks():
    sheet = np.asarray(contact_sheet([[photo(), photo(1)], [photo(2, (100, 200))]], cell=50))
    assert sheet.shape == (4 + 44 + 29, 4 + 2 * 54, 3)
    np.testing.assert_array_equal(sheet[4:44, 58:106], photo(1))
