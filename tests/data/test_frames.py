"""Labels that were made in another frame than their picture's: turned, moved, or for another."""

import base64
import io

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.georeference import read_grid
from hyperseg_jax.media.pictures import upright
from tests.data.annotated import (
    BOXES,
    HEIGHT,
    WIDTH,
    coco,
    corners,
    cvat,
    dump,
    expected,
    labelme,
    via,
)
from tests.data.helpers import checked, exif, label, labels_of, opened, photo, save, write

STORED = {"width": HEIGHT, "height": WIDTH}
WIDE = [[[2, 2, 46, 2, 46, 9, 2, 9]]]


def sideways(path, tag):
    """A file whose upright picture is `photo()`."""
    save(path, upright(photo(), {6: 8, 8: 6}.get(tag, tag)), exif=exif(tag))


def with_stored_size(root, tag=6, factors=(1, 1), **more):
    outlines = [[(np.array(corners(box)) * factors).ravel().tolist()] for box in BOXES.values()]
    document = coco(["0.png", "1.png"], outlines) | more
    for image in document["images"]:
        image |= STORED
        sideways(root / image["file_name"], tag)
    dump(root / "result.json", document)
    return document


def said(root, **options):
    return " ".join(checked(root, **options).warnings)


@pytest.mark.parametrize("tag", [5, 6, 7, 8])
def test_label_studio_scales_upright_shapes_to_the_stored_size(tmp_path, tag):
    stretch = (HEIGHT / WIDTH, WIDTH / HEIGHT)
    with_stored_size(tmp_path, tag, stretch, info={"contributor": "Label Studio"})
    sample = opened(tmp_path).split("all")[0]
    np.testing.assert_array_equal(sample.image, photo())
    np.testing.assert_array_equal(sample.label, expected("coco"))
    assert "EXIF" not in said(tmp_path)
    with_stored_size(tmp_path, tag, stretch)
    assert "may be for the upright pictures" in said(tmp_path)
    assert "EXIF" not in said(tmp_path, mask_frame="stored")
    found = labels_of(opened(tmp_path, mask_frame="stretched"))
    np.testing.assert_array_equal(found, [expected("coco")] * 2)


@pytest.mark.parametrize("tag", [6, 8])
def test_one_shape_beyond_the_stored_size_shows_that_all_are_upright(tmp_path, tag):
    document = with_stored_size(tmp_path, tag)
    found = labels_of(opened(tmp_path, mask_frame="swapped"))
    np.testing.assert_array_equal(found, [expected("coco")] * 2)
    document["annotations"][0]["segmentation"] = WIDE[0]
    dump(tmp_path / "result.json", document)
    wide, other = labels_of(opened(tmp_path))
    assert (wide[2:9, 2:46] == 1).all() and np.array_equal(other, expected("coco"))
    assert "read as drawn on the upright" in said(tmp_path)


def test_cvat_with_the_stored_size(tmp_path):
    text = cvat(["a.png"], '<polygon label="crop" points="2,2;46,2;46,9;2,9"/>')
    write(tmp_path / "a.xml", text.replace('"48" height="40"', '"40" height="48"'))
    sideways(tmp_path / "a.png", 6)
    assert (labels_of(opened(tmp_path))[0][2:9, 2:46] == 1).all()


def test_shapes_that_fit_only_the_picture_on_its_side(tmp_path):
    tall = {"name": "polygon", "all_points_x": [2, 8, 8, 2], "all_points_y": [2, 2, 46, 46]}
    dump(tmp_path / "via.json", via(["a.png"], [{"shape_attributes": tall}]))
    sideways(tmp_path / "a.png", 6)
    stored = np.zeros((WIDTH, HEIGHT))
    stored[2:47, 2:9] = 1
    np.testing.assert_array_equal(labels_of(opened(tmp_path))[0], np.rot90(stored, -1))
    save(tmp_path / "a.png", photo())
    assert "would fit it on its side" in said(tmp_path)


NORTH_UP = rasterio.Affine(10, 0, 600_000, 0, -10, 5_000_000)
SHIFT, SCALE = rasterio.Affine.translation, rasterio.Affine.scale


def place(path, pixels, transform=NORTH_UP, crs="EPSG:32632", **tags):
    path.parent.mkdir(parents=True, exist_ok=True)
    bands = np.atleast_3d(pixels).transpose(2, 0, 1)
    shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    where = {"crs": crs, "transform": transform}
    with rasterio.open(path, "w", "GTiff", dtype="uint8", **shape, **where) as file:
        file.update_tags(**tags)
        file.write(bands)
    return path


def compose(*transforms):
    return rasterio.Affine(
        *np.linalg.multi_dot([np.reshape(t, (3, 3)) for t in transforms]).flat[:6]
    )


@pytest.mark.parametrize("kind", ["Area", "Point"])
@pytest.mark.parametrize("turn", [0, 30])
@pytest.mark.parametrize("code", [32632, 4326])
def test_grids_are_gdals(tmp_path, kind, turn, code):
    transform = compose(NORTH_UP, rasterio.Affine.rotation(turn))
    path = place(tmp_path / "a.tif", label(), transform, f"EPSG:{code}", AREA_OR_POINT=kind)
    grid = read_grid(str(path))
    with rasterio.open(path) as file:
        np.testing.assert_allclose(grid.matrix.ravel(), tuple(file.transform), rtol=0, atol=1e-6)
    assert grid.epsg == code


MOVED = {
    "south up": (label()[::-1], compose(NORTH_UP, SHIFT(0, HEIGHT), SCALE(1, -1))),
    "shifted": (np.roll(label(), -7, 1), compose(NORTH_UP, SHIFT(7, 0))),
    "finer": (label().repeat(2, 0).repeat(2, 1), compose(NORTH_UP, SCALE(0.5))),
    "transposed": (label().T, compose(NORTH_UP, rasterio.Affine(0, 1, 0, 1, 0, 0))),
}


@pytest.mark.parametrize("how", MOVED)
def test_a_mask_on_another_grid_is_refused_or_moved(tmp_path, how):
    place(tmp_path / "images/a.tif", photo())
    place(tmp_path / "masks/a.tif", *MOVED[how])
    with pytest.raises(HyperSegError, match="a.tif has another georeference.*--mask-frame=map"):
        opened(tmp_path)
    wanted = label().astype(int)
    wanted[:, : 7 * (how == "shifted")] = -1
    np.testing.assert_array_equal(labels_of(opened(tmp_path, mask_frame="map"))[0], wanted)


@pytest.mark.parametrize("folders", [["masks"], ["masks/crop", "masks/weed"]])
def test_another_system_is_refused_unless_the_pixels_are_said_to_fit(tmp_path, folders):
    place(tmp_path / "images/a.tif", photo())
    for value, folder in enumerate(folders, 1):
        place(tmp_path / folder / "a.tif", 255 * (label() == value).astype("u1"), crs="EPSG:32633")
    for frame in ("upright", "map"):
        with pytest.raises(HyperSegError, match="EPSG:32633, against.*EPSG:32632.*rio warp"):
            opened(tmp_path, mask_frame=frame)
    for options in ({"mask_frame": "stored"}, {"reading_version": 1}):
        np.testing.assert_array_equal(labels_of(opened(tmp_path, **options))[0] == 1, label() == 1)


def test_grids_that_agree_or_are_absent_raise_no_alarm(tmp_path):
    for number in range(4):
        place(tmp_path / f"images/{number}.tif", photo(number))
    place(tmp_path / "masks/0.tif", label(), AREA_OR_POINT="Point")
    place(tmp_path / "masks/1.tif", label(), compose(NORTH_UP, SHIFT(0.01, 0)), crs=None)
    tifffile.imwrite(tmp_path / "masks/2.tif", label())
    save(tmp_path / "masks/3.png", label())
    write(tmp_path / "masks/3.pgw", "10\r\n0\r\n0\r\n-10\r\n600005\r\n4999995\r\n")
    assert checked(tmp_path).problems == checked(tmp_path).warnings == ()
    write(tmp_path / "masks/3.pgw", "10,0\n0\n0\n-10,0\n600105,0\n4999995,0\n")
    assert "3.png has another georeference" in checked(tmp_path).problems[0]


def embed(pixels, kind="PNG", **options):
    Image.fromarray(pixels).save(buffer := io.BytesIO(), kind, **options)
    return base64.b64encode(buffer.getvalue()).decode()


@pytest.mark.parametrize("named", ["0", "1"])
@pytest.mark.parametrize(("suffix", "kind"), [("png", "PNG"), ("jpg", "JPEG"), ("tif", "PNG")])
def test_a_labelme_file_that_was_copied_for_the_next_frame(tmp_path, named, suffix, kind):
    frames = [photo(), photo()]
    frames[1][8:12, 8:16] = 255
    for number, name in enumerate(("0", named)):
        path = save(tmp_path / f"{number}.{suffix}", frames[number])
        data = embed(frames[0], kind)
        dump(path.with_suffix(".json"), labelme(f"{name}.{suffix}", imageData=data))
    if (named, suffix) != ("0", "tif"):  # There both files claim one picture.
        (problem,) = checked(tmp_path).problems
        assert f"1.json differs from {path}" in problem and "--embedded=ignore" in problem
    for how, shows_change in (("ignore", True), ("use", False)):
        second = max(opened(tmp_path, embedded=how).split("all"), key=lambda s: s.name)
        assert (second.image[8:12, 8:16].mean() > 230) == shows_change


def test_other_encodings_of_the_embedded_picture_raise_no_alarm(tmp_path):
    smooth = np.asarray(Image.fromarray(photo(size=(5, 6))).resize((WIDTH, HEIGHT)))
    for number, picture in enumerate((photo(), smooth, 255 * (photo() > 127).astype("u1"))):
        path = save(tmp_path / f"{number}.jpg", picture, quality=95)
        data = embed(np.asarray(Image.open(path)), "JPEG", quality=50)
        dump(tmp_path / f"{number}.json", labelme(path.name, imageData=data))
    sideways(tmp_path / "3.png", 6)
    dump(tmp_path / "3.json", labelme("3.png", imageData=embed(photo())))
    save(tmp_path / "4.png", Image.fromarray(smooth).resize((2 * WIDTH, 2 * HEIGHT)))
    dump(tmp_path / "4.json", labelme("4.png", imageData=embed(smooth)))
    assert checked(tmp_path).problems == ()
