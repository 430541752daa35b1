"""Files that GDAL wrote are read as GDAL reads them."""

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image

from hyperseg_jax import HyperSegError
from hyperseg_jax.media.bands import Bands
from hyperseg_jax.media.masks import read_mask
from hyperseg_jax.media.pictures import read_image, read_raster
from hyperseg_jax.media.tiff import read_tiff
from hyperseg_jax.results.rasters import open_raster
from tests.data.helpers import SIZE, photo

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

LOWEST = float(np.finfo(np.float32).min)
SMOOTH = np.asarray(Image.fromarray(photo(size=(3, 3))).resize(SIZE[::-1]))
TILES = {"tiled": True, "blockxsize": 32, "blockysize": 16}
LAYOUTS = pytest.mark.parametrize(
    "layout",
    [TILES, {"blockysize": 16}, TILES | {"interleave": "band"}],
    ids=["tiles", "strips", "planes"],
)


def through_gdal(path, values, **profile):
    """Writes them, and gives what GDAL reads back, with its valid pixels."""
    shape = dict(zip(("height", "width", "count"), values.shape, strict=True))
    with rasterio.open(path, "w", dtype=values.dtype, **shape, **profile) as file:
        file.write(np.moveaxis(values, 2, 0))
    with rasterio.open(path) as file:
        return np.moveaxis(file.read(), 0, 2), file.read_masks(1) > 0


@pytest.mark.parametrize(
    ("dtype", "tag", "gaps", "data"),
    [
        ("f4", -3.40282e38, [LOWEST, -3.40282e38], [-1e30, -LOWEST]),
        ("f4", -3.4e38, [LOWEST], []),
        ("f4", 3.402823e38, [-LOWEST], [LOWEST]),
        ("f8", -1.79769e308, [np.finfo(float).min], [LOWEST]),
        ("f8", 9.96921e36, [9.969209968386869e36], []),
        ("f8", -9999.9, [np.float32(-9999.9)], [-9999.91]),
        ("f4", -9999, [-9999.004], [-9999.006]),
        ("f4", 0, [0], [1e-30]),
        ("i4", 2**30, [2**30], [2**30 + 1]),
        ("i2", -1.5, [-1], [-2]),
    ],
)
def test_no_data(dtype, tag, gaps, data, tmp_path):
    values, path = np.array([*gaps, *data, 7], dtype)[None, :, None], tmp_path / "a.tif"
    _, valid = through_gdal(path, values, nodata=tag)
    assert valid[0].tolist() == [False] * len(gaps) + [True] * (len(data) + 1)
    np.testing.assert_array_equal(read_raster(path).valid(), valid)
    with open_raster(str(path), Bands(range=(0, 9))) as (rows, _):
        np.testing.assert_array_equal(rows.read(0, 1)[1], valid)


def test_a_rounded_tag_has_no_say_in_the_brightness(tmp_path):
    values = photo().astype("f4")
    values[:9] = LOWEST
    through_gdal(tmp_path / "a.tif", values, nodata=-3.40282e38)
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif"), np.maximum(values, 0))


@pytest.mark.parametrize("tag", [-3.40282e38, -3.4e38])
def test_a_rounded_tag_marks_a_masks_gaps(tag, tmp_path):
    through_gdal(tmp_path / "a.tif", np.array([[[LOWEST], [0], [1]]], "f4"), nodata=tag)
    mask = read_mask(tmp_path / "a.tif")
    assert mask.void.tolist() == [[True, False, False]] and mask.codes[0, 1:].tolist() == [0, 1]


@pytest.mark.parametrize(("dtype", "gap"), [("f4", LOWEST), ("f4", np.nan), ("i2", -9999)])
@pytest.mark.parametrize("compress", ["deflate", "lerc"])
def test_tiles_that_are_left_out_are_gaps(dtype, gap, compress, tmp_path):
    values, path = photo().astype(dtype), tmp_path / "a.tif"
    values[:16] = gap
    through_gdal(path, values, nodata=gap, sparse_ok=True, compress=compress, **TILES)
    with tifffile.TiffFile(path) as file:
        assert file.pages.first.databytecounts[0] == 0
    np.testing.assert_array_equal(read_raster(path).values, values)


@LAYOUTS
@pytest.mark.parametrize("compress", ["lerc", "lerc_deflate", "lerc_zstd"])
@pytest.mark.parametrize(
    ("count", "gap"),
    [(1, np.s_[3:20, 5:40]), (3, np.s_[3:20, 5:40]), (3, np.s_[3:20, 5:40, 1]), (3, np.s_[:32])],
    ids=["grey", "in all bands", "in one band", "whole tiles"],
)
def test_lercs_gaps(count, gap, compress, layout, tmp_path):
    values, path = photo()[..., :count].astype("f4"), tmp_path / "a.tif"
    values[gap] = np.nan
    np.testing.assert_array_equal(
        through_gdal(path, values, compress=compress, **layout)[0], values
    )
    raster = read_raster(path)
    np.testing.assert_array_equal(raster.values, values)
    np.testing.assert_array_equal(raster.valid(), ~np.isnan(values).any(axis=2))


@pytest.mark.parametrize("count", [1, 3])
def test_lerc_keeps_an_alpha_band_as_its_mask(count, tmp_path):
    values = np.dstack([photo()[..., :count], np.full(SIZE, 255, np.uint8)])
    values[3:9, 5:20], values[20, 40, -1] = 0, 128
    theirs, _ = through_gdal(tmp_path / "a.tif", values, compress="lerc", alpha="YES", **TILES)
    ours, shown = read_tiff(tmp_path / "a.tif").values, values[..., -1] > 0
    np.testing.assert_array_equal(ours[..., -1], theirs[..., -1])
    np.testing.assert_array_equal(ours[shown], theirs[shown])


@LAYOUTS
@pytest.mark.parametrize("photometric", ["minisblack", "rgb"])
@pytest.mark.parametrize("count", [3, 4])
def test_jpeg_bands_are_not_taken_for_ycbcr(count, photometric, layout, tmp_path):
    values, path = SMOOTH[..., [0, 1, 2, 0][:count]], tmp_path / "a.tif"
    theirs, _ = through_gdal(path, values, compress="jpeg", photometric=photometric, **layout)
    np.testing.assert_array_equal(read_tiff(path).values, theirs)


def test_grey_jpeg_bands_that_tifffile_wrote(tmp_path):
    options = {"photometric": "minisblack", "planarconfig": "contig", "compression": "jpeg"}
    tifffile.imwrite(tmp_path / "a.tif", SMOOTH, **options)
    assert np.abs(read_image(tmp_path / "a.tif").astype(int) - SMOOTH).mean() < 3


@pytest.mark.parametrize("compress", ["lerc", "jpeg"])
@pytest.mark.parametrize("tag", ["TileWidth", "TileByteCounts"])
def test_damaged_tiles_are_refused(compress, tag, tmp_path):
    path = tmp_path / "a.tif"
    through_gdal(path, SMOOTH, compress=compress, photometric="minisblack", **TILES)
    with tifffile.TiffFile(path, mode="r+b") as file:
        file.pages.first.tags[tag].overwrite(48 if tag == "TileWidth" else [9] * 6)
    with pytest.raises(HyperSegError, match="a.tif cannot be decoded"):
        read_image(path)
