import csv
import dataclasses
import importlib.util
import json
import os

import numpy as np
import pytest
import rasterio
import rasterio.features
import rasterio.warp
import shapely
import tifffile
from PIL import Image
from rasterio import Affine
from rasterio.control import GroundControlPoint

from hyperseg_jax import Segmenter
from hyperseg_jax.card import Preprocessing
from hyperseg_jax.inference import loader
from hyperseg_jax.results import geo, image_files
from tests import painted

UTM = {"crs": "EPSG:32633", "transform": Affine(10, 0, 500_000, 0, -10, 5_000_000)}
PLACES = {
    "utm": UTM,
    "degrees": {"crs": "EPSG:4326", "transform": Affine(1e-4, 0, -57, 0, -1e-4, -24)},
    "turned, in feet": {"crs": "EPSG:2263", "transform": Affine(2, 1, 1e6, 1, -2, 2e5)},
    "date line": {"crs": "EPSG:32660", "transform": Affine(10, 0, 833_500, 0, -10, 1000)},
}
ALL = "--save=mask,overlay,confidence,probabilities,polygons,cutout,table"
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


def write(path, image, **profile):
    shape = dict(zip(("height", "width", "count"), image.shape, strict=True))
    with rasterio.open(path, "w", dtype=image.dtype, **shape, **profile) as file:
        file.write(np.moveaxis(image, 2, 0))
    return path


def features(path):
    return json.loads(path.read_text())["features"]


def square_metres(path):
    with path.open() as file:
        return [float(row["square_metres"]) for row in csv.DictReader(file)]


@pytest.mark.parametrize("place", PLACES)
def test_the_mask_and_the_polygons_lie_where_the_image_does(place, predict, tmp_path):
    image, profile = painted.COLOURS[truth := painted.rings()], PLACES[place]
    image[40:, :30], truth[40:, :30] = 0, 255
    source = write(tmp_path / "a [é].tif", image, nodata=0, **profile)
    assert predict("--save=mask,polygons", "--tolerance=0", source)[0] == 0
    assert sorted(os.listdir(tmp_path / "out")) == [f"a [é].{x}" for x in ("geojson", "png", "tif")]
    with rasterio.open(tmp_path / "out/a [é].tif") as mask:
        assert (mask.crs, mask.transform, mask.nodata) == (*profile.values(), 255)
        assert mask.colormap(1)[1][:3] == tuple(painted.COLOURS[1])
        np.testing.assert_array_equal(mask.read(1), truth)
    shapes = []
    for feature in features(tmp_path / "out/a [é].geojson"):
        geometry, facts = feature["geometry"], feature["properties"]
        parts = shapely.get_parts(shapely.geometry.shape(geometry))
        assert all(p.is_valid and p.exterior.is_ccw and p.length < 1 for p in parts)
        assert painted.NAMES[facts["value"]] == facts["class"]
        shapes += [
            (rasterio.warp.transform_geom("EPSG:4326", profile["crs"], geometry), facts["value"])
        ]
    burnt = rasterio.features.rasterize(shapes, truth.shape, transform=profile["transform"])
    np.testing.assert_array_equal(burnt, np.where(truth == 255, 0, truth))
    assert any(shape["type"] == "MultiPolygon" for shape, _ in shapes) == (place == "date line")


@pytest.mark.parametrize(
    ("profile", "area"),
    [
        (UTM, 100),
        (PLACES["turned, in feet"], 5 * 0.3048006**2),
        ({"crs": "EPSG:4326", "transform": Affine(1e-4, 0, 9, 0, -1e-4, 60)}, 11.1412 * 5.5800),
        ({"crs": "EPSG:3857", "transform": Affine(10, 0, 0, 0, -10, 8_399_738)}, 25.084),
    ],
)
def test_areas_are_those_on_the_ground(profile, area, predict, tmp_path):
    predict("--save=table", write(tmp_path / "a.tif", painted.COLOURS[painted.rings()], **profile))
    assert square_metres(tmp_path / "out/areas.csv")[2] == pytest.approx(400 * area, rel=2e-4)


def test_control_points_and_world_files(predict, tmp_path):
    image, corners = painted.COLOURS[painted.rings()], [(0, 0), (0, 90), (60, 0), (60, 90)]
    points = [GroundControlPoint(y, x, 10 + x / 1000, 50 - y / 1000) for y, x in corners]
    write(tmp_path / "a.tif", image, gcps=points, crs="EPSG:4326")
    painted.save(tmp_path / "b.png", painted.rings())
    (tmp_path / "b.pgw").write_text("0.001\n0\n0\n-0.001\n10.0005\n49.9995\n")
    status, text = predict("--save=mask,polygons", tmp_path / "a.tif", tmp_path / "b.png")
    assert status == 0 and "b.geojson is in its image's own coordinates" in text
    for stem in "ab":
        found = features(tmp_path / f"out/{stem}.geojson")
        (green,) = (f["geometry"] for f in found if f["properties"]["class"] == "green")
        assert rasterio.features.bounds(green) == pytest.approx((10.05, 49.97, 10.07, 49.99))
    with rasterio.open(tmp_path / "out/a.tif") as mask:
        assert [(p.row, p.col) for p in mask.gcps[0]] == corners and mask.gcps[1] == "EPSG:4326"


@pytest.mark.parametrize("kind", ["alpha", "deep", "palette"])
def test_strips_give_what_the_whole_raster_gives(kind, predict, tmp_path, monkeypatch):
    image, profile = painted.COLOURS[truth := painted.blobs((300, 200), 0, 9)], UTM
    gap = np.s_[100:180, 50:]
    if kind == "alpha":
        image, profile = np.dstack([image, np.full_like(truth, 255)]), UTM | {"alpha": "YES"}
        image[gap] = 0
    elif kind == "deep":
        image, profile = image.astype(np.int16) * 16, UTM | {"nodata": -9999}
        image[:64] //= 16  # Dark enough to pass for 8 bits by itself.
        image[gap] = -9999
    source = write(tmp_path / "a.tif", truth[..., None] if kind == "palette" else image, **profile)
    if kind == "palette":
        with rasterio.open(source, "r+") as file:
            file.write_colormap(1, dict(enumerate(map(tuple, painted.COLOURS))))
    assert predict(ALL, "--window=64x64", f"--output={tmp_path}/whole", source)[0] == 0
    monkeypatch.setattr(image_files, "HUGE_PIXELS", 1000)
    monkeypatch.setattr(image_files, "read_raster", None)
    monkeypatch.setattr(geo, "PREVIEW_SIDE", 100)
    assert [predict(ALL, "--window=64x64", source)[0] for _ in range(2)] == [0, 0]
    whole, strips = tmp_path / "whole", tmp_path / "out"
    assert sorted(os.listdir(strips)) == sorted(os.listdir(whole))
    for name in ("a.png", "a.tif", "a_confidence.png", "a_cutout.png"):
        np.testing.assert_array_equal(Image.open(strips / name), Image.open(whole / name))
    np.testing.assert_array_equal(*(np.load(x / "a_probabilities.npy") for x in (strips, whole)))
    for name in ("a.geojson", "areas.csv"):
        assert (strips / name).read_text() == (whole / name).read_text()
    assert Image.open(strips / "a_overlay.jpg").size == (67, 100)
    assert (np.asarray(Image.open(strips / "a.tif"))[gap] == 255).all() == (kind != "palette")


def test_a_plain_tiff_past_the_limit_gets_windows(predict, tmp_path, monkeypatch):
    for limit in ("HUGE_PIXELS", "MAX_PIXELS"):
        monkeypatch.setattr(image_files, limit, 1000)
    Image.fromarray(painted.COLOURS[truth := painted.rings()]).save(tmp_path / "a.tif")
    assert predict("--save=mask", "--size=64x64", tmp_path / "a.tif")[0] == 0
    assert os.listdir(tmp_path / "out") == ["a.png"]
    np.testing.assert_array_equal(Image.open(tmp_path / "out/a.png"), truth)


def test_a_raster_that_is_cut_short_leaves_nothing(predict, tmp_path, monkeypatch):
    monkeypatch.setattr(image_files, "HUGE_PIXELS", 1000)
    source = write(tmp_path / "a.tif", painted.COLOURS[painted.blobs((300, 200))], **UTM)
    source.write_bytes(source.read_bytes()[:100_000])
    status, text = predict(ALL, "--window=64x64", source)
    assert status == 1 and f"Cannot read {source}" in text and not os.listdir(tmp_path / "out")


def test_neither_the_input_nor_a_label_raster_is_overwritten(predict, tmp_path):
    source = write(tmp_path / "a.tif", painted.COLOURS[painted.rings()], **UTM)
    before = source.read_bytes()
    assert [predict(f"--output={tmp_path}", source)[0] for _ in range(2)] == [0, 0]
    assert source.read_bytes() == before and (tmp_path / "a_mask.tif").exists()
    assert "1 of 1" in predict(f"--output={tmp_path}", tmp_path)[1]
    (tmp_path / "out").mkdir()
    write(tmp_path / "out/a.tif", painted.rings()[..., None], **UTM)
    status, text = predict(source)
    assert status == 1 and "--overwrite" in text


def test_without_rasterio_it_says_what_is_missing(predict, tmp_path, monkeypatch, request):
    source = write(tmp_path / "a.tif", painted.COLOURS[painted.rings()], **UTM)
    image_files._has_rasterio.cache_clear()
    request.addfinalizer(image_files._has_rasterio.cache_clear)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    status, text = predict("--save=mask", source)
    assert status == 0 and "hyperseg-jax[geo]" in text and os.listdir(tmp_path / "out") == ["a.png"]


@pytest.mark.parametrize("by", ["control points", "transform"])
def test_a_raster_whose_pixels_are_points_is_not_shifted(by, predict, tmp_path):
    """The GeoTIFF standard counts their tie points from the first pixel's centre."""
    corners = [(0, 0), (89, 0), (0, 59), (89, 59)][: 4 if by == "control points" else 1]
    ties = [n for x, y in corners for n in (x, y, 0, 10.0005 + x / 1000, 49.9995 - y / 1000, 0)]
    keys = [1, 1, 0, 3, 1024, 0, 1, 2, 1025, 0, 1, 2, 2048, 0, 1, 4326]
    tags = [(33922, "d", len(ties), ties), (34735, "H", len(keys), keys)]
    tags += [(33550, "d", 3, (0.001, 0.001, 0))] * (by == "transform")
    tifffile.imwrite(tmp_path / "a.tif", painted.COLOURS[painted.rings()], extratags=tags)
    assert predict("--save=mask,polygons", tmp_path / "a.tif")[0] == 0
    with rasterio.open(tmp_path / "out/a.tif") as mask:
        place = rasterio.transform.xy(mask.gcps[0] or mask.transform, 10, 50, offset="ul")
    assert place == pytest.approx((10.05, 49.99), abs=1e-9)
    found = features(tmp_path / "out/a.geojson")
    (green,) = (f["geometry"] for f in found if f["properties"]["class"] == "green")
    assert rasterio.features.bounds(green) == pytest.approx((10.05, 49.97, 10.07, 49.99), abs=1e-8)


@pytest.mark.parametrize("auto_scale", [True, False])
@pytest.mark.parametrize("way", ["whole", "flipped", "huge", "world file", "no rasterio"])
def test_a_raster_keeps_the_fixed_scale_and_a_photo_does_not(
    way, auto_scale, cli, tmp_path, monkeypatch
):
    class Watched(painted.Painted):
        with_preprocessing = Segmenter.with_preprocessing  # Its copies share `batches`.

    how = Preprocessing((64, 64), "native", trained_pixels=(64 * 64,) * 2, auto_scale=auto_scale)
    model = Watched(card=dataclasses.replace(painted.Painted().card, preprocessing=how))
    monkeypatch.setattr(loader, "load", lambda *_, **__: model)
    truth = painted.blobs((256, 256))
    source = write(tmp_path / "a.tif", painted.COLOURS[truth], **UTM)
    if way == "huge":
        monkeypatch.setattr(image_files, "HUGE_PIXELS", 1000)
    elif way == "world file":
        source = painted.save(tmp_path / "a.png", truth)
        (tmp_path / "a.pgw").write_text("1\n0\n0\n-1\n0\n0\n")
    elif way == "no rasterio":
        monkeypatch.setattr(image_files, "_has_rasterio", lambda: False)
    words = ["predict", "--model=m", f"--output={tmp_path}/out", *["--flip"] * (way == "flipped")]

    status, text = cli(*words, source)
    assert status == 0 and "--scale" not in text
    assert {batch[2:] for batch in model.batches} == {(256, 256)}
    np.testing.assert_array_equal(Image.open(tmp_path / "out/a.png"), truth)

    status, text = cli(*words, source, painted.save(tmp_path / "photo.png", truth))
    assert status == 0 and text.count("--scale") == 1
    assert model.batches[-1][2:] == ((64, 64) if auto_scale else (256, 256))
