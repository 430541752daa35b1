"""Pictures of more than 8 bits or three bands, no-data, and formats that need other decoders."""

import dataclasses
import json
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from PIL import Image

from hyperseg_jax.card import ModelCard
from hyperseg_jax.data.datasets import open_checked
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media import picture_files
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.pictures import picture_size, read_image, read_raster
from tests.data.helpers import SIZE, checked, exif, label, labels_of, opened, photo, save

TWELVE_BITS = np.rint(photo() * (4095 / 255)).astype(np.uint16)


def tiff(path, values, nodata=None, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    tags = [] if nodata is None else [(42113, "s", 0, str(nodata), True)]
    options = {"photometric": "rgb" if values.shape[2:] == (3,) else "minisblack"} | options
    if options.get("planarconfig") == "separate":
        values = np.moveaxis(values, 2, 0)
    tifffile.imwrite(path, values, extratags=tags, **options)
    return path


def deep_folder(root, images, nodata=None, **options):
    for number, image in enumerate(images):
        tiff(root / f"images/{number}.tif", image, nodata, **options)
        save(root / f"masks/{number}.png", label())
    return root


def images_of(dataset):
    return [sample.image for sample in sorted(dataset.split("all"), key=lambda s: s.name)]


@pytest.mark.parametrize("dtype", ["u1", "i2", ">u2", "u4", "f2", "f4", "f8"])
@pytest.mark.parametrize(
    "options",
    [
        {"planarconfig": "separate", "compression": "lzw", "bigtiff": True},
        {"planarconfig": "contig", "compression": "zstd", "predictor": True, "tile": (16, 16)},
        {"planarconfig": "contig", "compression": "packbits"},
        {},  # tifffile makes a page of each row.
    ],
)
def test_three_of_thirteen_bands(tmp_path, dtype, options):
    values = np.zeros((*SIZE, 13), dtype)
    values[..., [3, 2, 1]] = photo()
    path = tiff(tmp_path / "a.tif", values, **options)
    np.testing.assert_array_equal(read_image(path, Bands((4, 3, 2), (0, 255))), photo())
    np.testing.assert_array_equal(read_image(path, Bands((3,), (0, 255))), photo()[..., [1, 1, 1]])
    with pytest.raises(HyperSegError, match="13 (bands|pages).*--bands"):
        read_image(path)
    with pytest.raises(HyperSegError, match="no band 14"):
        read_image(path, Bands((14,)))


@pytest.mark.parametrize("kind", ["tif", "planar", "alpha", "png", "jp2", "ppm", "jpg"])
def test_twelve_bit_colour_is_not_dark(tmp_path, kind):
    path = tmp_path / "a"
    encoders = {
        "png": imagecodecs.png_encode,
        "jp2": lambda values: imagecodecs.jpeg2k_encode(values, reversible=True),
        "ppm": lambda values: b"P6 48 40 65535\n" + values.astype(">u2").tobytes(),
        "jpg": lambda values: imagecodecs.jpeg8_encode(values, lossless=True, bitspersample=12),
    }
    if kind in encoders:
        path.write_bytes(encoders[kind](TWELVE_BITS))
    elif kind == "alpha":
        tiff(path, TWELVE_BITS[..., [0, 1, 2, 0]], photometric="rgb")
    else:
        tiff(path, TWELVE_BITS, planarconfig="separate" if kind == "planar" else "contig")
    np.testing.assert_array_equal(read_image(path), photo())


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("uint8", {"compress": "jpeg", "interleave": "band"}),
        ("uint8", {"compress": "webp"}),
        ("uint8", {"nbits": 3, "count": 1}),
        ("uint16", {"nbits": 12}),
        ("int16", {"driver": "COG", "blocksize": 16}),
        ("float32", {"compress": "lzw", "predictor": 3}),
        ("float32", {"compress": "lerc_zstd"}),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_gdals_files_are_read_as_gdal_reads_them(tmp_path, dtype, options):
    rasterio, path = pytest.importorskip("rasterio"), tmp_path / "a.tif"
    profile = {"driver": "GTiff", "height": 40, "width": 48, "count": 3, "dtype": dtype} | options
    with rasterio.open(path, "w", **profile) as file:
        file.write(np.moveaxis(photo() // 32, 2, 0)[: file.count].astype(dtype))
    with rasterio.open(path) as file:
        np.testing.assert_array_equal(read_raster(path).values, np.moveaxis(file.read(), 0, 2))


def test_jpeg_in_tiff_with_overviews_and_a_mask(tmp_path):
    smooth = np.asarray(Image.fromarray(photo(size=(2, 2))).resize(SIZE[::-1]))
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(smooth, compression="jpeg", tile=(16, 16), metadata=None)
        file.write(label() > 0, subfiletype=4, photometric="mask", metadata=None)
        file.write(smooth[::2, ::2], subfiletype=1, metadata=None)
    raster = read_raster(tmp_path / "a.tif")
    assert np.abs(raster.values.astype(int) - smooth).mean() < 3
    np.testing.assert_array_equal(raster.valid(), label() > 0)
    assert picture_size(tmp_path / "a.tif") == SIZE


def test_one_range_for_the_dataset_whatever_a_hot_pixel_holds(tmp_path):
    bright = 1000 + 8 * photo()[..., 0].astype(np.uint16)
    hot, dim = bright.copy(), 1000 + (bright - 1000) // 4
    hot[0, 0] = 65535
    dataset = opened(deep_folder(tmp_path, [bright, hot, dim]))
    np.testing.assert_allclose(dataset.bands.range, (1000, 3040), atol=8)
    assert any("values from 1000 (black)" in note for note in dataset.notes)
    first, second, third = (image[1:, :, 0] for image in images_of(dataset))
    np.testing.assert_array_equal(first, second)
    np.testing.assert_allclose(first, photo()[1:, :, 0], atol=1)
    np.testing.assert_allclose(third, photo()[1:, :, 0] / 4, atol=1)
    assert opened(tmp_path, value_range="0,4000").bands.range == (0, 4000)


def test_one_odd_picture_has_no_say_and_other_units_are_named(tmp_path):
    glare = TWELVE_BITS.copy()
    glare[:10] = 65535
    deep_folder(tmp_path, [*[TWELVE_BITS] * 5, glare, photo() / np.float32(255)])
    assert opened(tmp_path).bands.range == (0, 4095)
    assert "nearly flat: images/6" in checked(tmp_path).warnings[0]


def test_a_models_range_is_applied_and_not_measured_again(tmp_path):
    options = DataOptions(str(deep_folder(tmp_path, [TWELVE_BITS])))
    halved = Bands(range=(0, 8190))
    dataset = open_checked(options, None, ["all"], halved)[0]
    np.testing.assert_allclose(images_of(dataset)[0], photo() / 2, atol=0.6)
    rebound = opened(tmp_path).split("all").with_bands(halved)
    np.testing.assert_array_equal(rebound[0].image, images_of(dataset)[0])
    np.testing.assert_array_equal(read_image(TWELVE_BITS, halved), rebound[0].image)
    np.testing.assert_array_equal(read_image(save(tmp_path / "a.png", photo()), halved), photo())


@pytest.mark.parametrize(
    ("dtype", "gap", "tag"),
    [("f4", np.nan, None), ("f4", -3.4e38, -3.4e38), ("i2", -9999, -9999), ("u1", 0, 0)],
)
def test_gaps_in_an_image_are_ignored(tmp_path, dtype, gap, tag):
    values = photo().astype(dtype)
    values[-3:] = gap
    deep_folder(tmp_path, [values], tag)
    sample = opened(tmp_path).split("all")[0]
    assert (sample.label[-3:] == -1).all() and np.array_equal(sample.label[:-3], label()[:-3])
    assert not sample.image[-3:].any() and np.array_equal(sample.image[:-3], photo()[:-3])
    assert checked(tmp_path).ignored_pixels == 3 * SIZE[1]


@pytest.mark.parametrize(
    ("dtype", "gap"), [("u1", 15), ("i2", 9999), ("f4", np.nan), ("f4", -3.4e38)]
)
def test_a_masks_no_data_value_is_no_class(tmp_path, dtype, gap):
    mask = label().astype(dtype)
    mask[-3:] = gap
    for number, values in enumerate((mask, mask, np.full_like(mask, gap))):
        save(tmp_path / f"images/{number}.png", photo(number))
        tiff(tmp_path / f"masks/{number}.tif", values, gap)
    dataset = opened(tmp_path)
    assert len(dataset.labels.names) == 3 and (labels_of(dataset)[0][-3:] == -1).all()
    if dtype == "u1":
        assert any("no-data value 15" in note for note in checked(tmp_path).notes)
        assert opened(tmp_path, ignore="none").labels.names[-1] == "class_15"


def test_cards_store_the_rule_and_those_of_version_1_keep_theirs(tmp_path):
    stored = json.loads((Path(__file__).parent / "card_version_2.json").read_text())
    card = ModelCard.from_json(stored, "card")
    assert card.preprocessing.bands == Bands((4, 3, 2), (322, 3039))
    assert ModelCard.from_json(json.loads(json.dumps(card.to_json())), "card") == card
    del stored["preprocessing"]["bands"]
    old = ModelCard.from_json(stored | {"format_version": 1}, "card")
    assert ModelCard.from_json(old.to_json(), "card") == old
    bands, hot = old.preprocessing.bands, TWELVE_BITS[..., 0].copy()
    hot[0, 0] = 65535
    path = tiff(tmp_path / "grey.tif", hot, nodata=65535)
    np.testing.assert_array_equal(read_image(path, bands)[..., 0], np.rint(hot / 257))
    every_value = np.arange(3 * 2**16).astype(np.uint16).reshape(256, 256, 3)
    for values in (TWELVE_BITS, every_value):
        path = tiff(tmp_path / "colour.tif", values)
        np.testing.assert_array_equal(read_image(path, bands), values >> 8)
    assert dataclasses.replace(bands, legacy=False) == Bands()


@pytest.mark.parametrize(
    "options",
    [
        {"bands": "1,2"},
        {"bands": "0"},
        {"bands": "red"},
        {"value_range": "5,5"},
        {"value_range": "1"},
        {"value_range": "0,inf"},
    ],
)
def test_bad_flags(tmp_path, options):
    with pytest.raises(HyperSegError, match=f"--{next(iter(options)).replace('_', '-')} must be"):
        opened(deep_folder(tmp_path, [TWELVE_BITS]), **options)


def test_heic_is_upright_and_its_extra_is_named(tmp_path, monkeypatch):
    smooth, path = Image.fromarray(photo(size=(2, 2))).resize((96, 64)), tmp_path / "a.HEIC"
    pillow_heif.from_pillow(smooth).save(path, quality=95, exif=exif(6).tobytes())
    assert np.abs(read_image(path).astype(int) - np.rot90(smooth, -1)).mean() < 3
    picture_files._add_heif.cache_clear()
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(HyperSegError, match=r"a\.HEIC needs .*hyperseg-jax\[heic\]"):
        read_image(path)


def test_valid_files_that_are_not_read_are_not_called_damaged(tmp_path):
    tiff(tmp_path / "complex", np.zeros(SIZE, np.complex64))
    tiff(tmp_path / "lab", TWELVE_BITS, photometric="cielab")
    with tifffile.TiffFile(tiff(tmp_path / "codec", photo()), mode="r+b") as file:
        file.pages.first.tags["Compression"].overwrite(34661)
    save(tmp_path / "targa", photo(), format="TGA")
    save(tmp_path / "pdf", photo(), format="PDF")
    (tmp_path / "dicom").write_bytes(bytes(128) + b"DICM")
    causes = {"complex": "complex", "lab": "CIELAB", "codec": "JBIG", "targa": "known format"}
    for name, cause in (causes | {"pdf": "PDF", "dicom": "DICOM"}).items():
        with pytest.raises(HyperSegError, match=f"{name} .*{cause}.*Convert") as error:
            read_image(tmp_path / name)
        assert "is damaged" not in str(error.value) and "or damaged" not in str(error.value)
