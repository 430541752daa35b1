import subprocess
import sys

import numpy as np
import pytest
from PIL import Image, ImageOps

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.picture_files import MAX_PIXELS, is_image_file
from hyperseg_jax.media.pictures import read_image
from tests.data.helpers import exif, photo, raw_png, save

GREY = photo()[..., 0]


@pytest.mark.parametrize(
    ("stored", "suffix"),
    [
        (GREY, ".png"),
        (np.dstack([GREY, GREY[::-1]]), ".png"),
        (GREY.astype(np.uint16) * 257, ".png"),
        (GREY.astype(np.uint16) * 257, ".tif"),
        ((GREY.astype(np.uint16) * 257).astype(">u2"), ".tif"),
        (np.rint(GREY * (4095 / 255)).astype(np.uint16), ".png"),
        (GREY.astype(np.uint16), ".png"),
        (GREY.astype(np.float32) / 255, ".tif"),
    ],
)
def test_grey_keeps_its_brightness(tmp_path, stored, suffix):
    image = read_image(save(tmp_path / f"a{suffix}", stored))
    np.testing.assert_array_equal(image, np.dstack([GREY] * 3), strict=True)


@pytest.mark.parametrize(("mode", "kind"), [("RGBA", "PNG"), ("CMYK", "TIFF"), ("RGB", "BMP")])
def test_colour_is_read_by_content_whatever_the_extension(tmp_path, mode, kind):
    path = save(tmp_path / "a.jpg", Image.fromarray(photo()).convert(mode), format=kind)
    np.testing.assert_array_equal(read_image(path), photo())


def test_cmyk_jpeg_is_not_inverted(tmp_path):
    path = save(tmp_path / "a.jpg", Image.new("RGB", (16, 16), (200, 40, 90)).convert("CMYK"))
    np.testing.assert_allclose(read_image(path)[8, 8], (200, 40, 90), atol=3)


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
@pytest.mark.parametrize("tag", range(1, 9))
def test_exif_is_applied_once_as_pillow_does(tmp_path, tag, suffix):
    path = save(tmp_path / f"a{suffix}", photo(), exif=exif(tag))
    with Image.open(path) as picture:
        expected = np.asarray(ImageOps.exif_transpose(picture))
    assert expected.shape[:2] == ((48, 40) if tag >= 5 else (40, 48))
    np.testing.assert_array_equal(read_image(path), expected)
    with Image.open(path) as picture:
        np.testing.assert_array_equal(read_image(picture), expected)


def test_an_array_passes_through():
    array = photo()
    assert read_image(array) is array


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (photo() / 255, "must be uint8"),
        (GREY, "HxWx3"),
        (photo().transpose(2, 0, 1), "HxWx3"),
        (photo()[:0], "no pixels"),
        ([[1]], "from a list"),
        ("missing.png", "missing.png: No such file"),
    ],
)
def test_wrong_sources(source, message):
    with pytest.raises(HyperSegError, match=message):
        read_image(source)


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".gif", ".webp", ".bmp"])
@pytest.mark.parametrize("share", [0, 0.01, 0.6])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_truncated_files_are_named(tmp_path, suffix, share):
    path = save(tmp_path / f"cut{suffix}", photo())
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(HyperSegError, match=r"cut\.\w+ is .*damaged"):
        read_image(path)


@pytest.mark.filterwarnings("ignore::PIL.Image.DecompressionBombWarning")
@pytest.mark.parametrize("side", [13_000, 100_000])
def test_a_huge_picture_is_refused_from_its_header(tmp_path, side):
    assert 10_000**2 < MAX_PIXELS < side**2
    with pytest.raises(HyperSegError, match="limit is 150,000,000"):
        read_image(raw_png(tmp_path / "a.png", (side, side), 8, 0, []))


def test_a_stack_is_not_read_as_its_first_page(tmp_path):
    path = save(tmp_path / "a.tif", GREY, save_all=True, append_images=[Image.fromarray(GREY)])
    with pytest.raises(HyperSegError, match="stack"):
        read_image(path)


def test_image_names():
    assert all(map(is_image_file, ["a.JPG", "x/a.b c.Png", "画像.tiff"]))
    assert not any(map(is_image_file, ["x/._a.jpg", ".DS_Store", "Thumbs.db", "a.txt", "png"]))


def test_prediction_and_the_flags_import_nothing_heavy():
    modules = ["data.images", "data.labels", "data.drawing", "cli.check", "cli.prepare"]
    code = "".join(f"import hyperseg_jax.{name};" for name in modules)
    code += "import sys; print({'grain', 'tensorflow_datasets', 'scipy', 'jax'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
