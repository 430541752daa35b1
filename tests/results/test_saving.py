import builtins
import csv
import io
import os

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

from hyperseg_jax.results.outputs import find_inputs, refuse_overwriting
from hyperseg_jax.results.regions import RegionCounter
from tests import painted

ALL = "--save=mask,overlay,confidence,probabilities,polygons,coco,cutout,table"


def table(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("flags", [["--batch-size=2"], ["--window=64x64", "--flip"]])
def test_every_kind_at_once(flags, predict, tmp_path):
    truths = [painted.blobs((100, 150), seed, 9) for seed in range(3)]
    for i, truth in enumerate(truths):
        painted.save(tmp_path / f"in/{i}.png", truth)
    assert predict(ALL, *flags, tmp_path / "in")[0] == 0
    assert len(os.listdir(tmp_path / "out")) == 3 * 6 + 2
    for i, truth in enumerate(truths):
        image, stem = painted.COLOURS[truth], f"{tmp_path}/out/{i}"
        np.testing.assert_array_equal(Image.open(f"{stem}.png"), truth)
        probabilities = np.load(f"{stem}_probabilities.npy")
        np.testing.assert_allclose(probabilities, painted.Painted().probabilities(image), 0, 1e-6)
        cutout = np.dstack([image, 255 * (truth > 0)])
        np.testing.assert_array_equal(Image.open(f"{stem}_cutout.png"), cutout)


@pytest.mark.parametrize(
    ("flags", "names", "kept"),
    [
        (["--keep=blue, 1"], painted.NAMES, [1, 3]),
        ([], ("pet", "_background_", "a", "b"), [0, 2, 3]),
        ([], ("sky", "a", "b", "c"), [1, 2, 3]),
        (["--rename=red=car", "--keep=car"], painted.NAMES, [1]),
        (["--keep=a,b"], ("sky", "a", "b", "a,b"), [3]),
    ],
)
def test_what_a_cutout_keeps(flags, names, kept, predict, tmp_path):
    image = painted.save(tmp_path / "a.png", truth := painted.rings())
    status, text = predict("--save=cutout", *flags, image, names=names)
    assert status == 0 and ("cutouts hide sky" in text) == (names[0] == "sky" and not flags)
    alpha = np.asarray(Image.open(tmp_path / "out/a_cutout.png"))[..., 3]
    np.testing.assert_array_equal(alpha, 255 * np.isin(truth, kept))


def test_the_table_measures_and_keeps_names_as_text(predict, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = "background", "=1+1", 'é,"x"\n', "@a"
    painted.save(tmp_path / "+a.png", truth := painted.rings())
    assert predict("--save=table", "+a.png", names=names)[0] == 0
    rows = table(path := tmp_path / "out/areas.csv")
    assert [row["class"] for row in rows] == ["background", "'=1+1", names[2], "'@a"]
    assert [int(row["pixels"]) for row in rows] == np.bincount(truth.ravel()).tolist()
    assert [row["regions"] for row in rows] == ["3", "2", "1", "1"]
    assert (rows[2]["file"], rows[2]["percent"], rows[2]["square_metres"]) == (
        "'+a.png",
        "7.4074",
        "",
    )
    assert path.read_bytes().startswith(b"\xef\xbb\xbf")
    assert predict("--save=table", "+a.png")[0] == 0 and path.read_bytes().startswith(b"file,")
    path.write_text("my own figures")
    assert predict("--save=table", "+a.png")[0] == 1


@pytest.mark.parametrize("rows", [1, 7, 100])
def test_regions_are_counted_across_strips(rows):
    labels, counter = painted.blobs((100, 80), 3, 1.5).astype(np.int16) - 1, RegionCounter(3)
    for top in range(0, 100, rows):
        counter.add(labels[top : top + rows])
    assert counter.counts.tolist() == [ndimage.label(labels == i)[1] for i in range(3)]


def test_pixels_with_no_data_get_no_class(predict, tmp_path):
    values = painted.COLOURS[truth := painted.rings()] / np.float32(255)
    values[:20] = np.nan
    tifffile.imwrite(tmp_path / "a.tif", values, photometric="rgb")
    assert predict(ALL, "--legend", tmp_path / "a.tif")[0] == 0
    truth[:20] = 255
    np.testing.assert_array_equal(Image.open(tmp_path / "out/a.png"), truth)
    gaps = np.isnan(np.load(tmp_path / "out/a_probabilities.npy"))
    assert gaps[:20].all() and not gaps[20:].any() and not (tmp_path / "out/a.tif").exists()
    assert sum(int(row["pixels"]) for row in table(tmp_path / "out/areas.csv")) == 40 * 90


def test_bands_and_value_range(predict, tmp_path):
    values = 1000 + 4 * painted.COLOURS[truth := painted.rings()].astype(np.uint16)
    stored = np.dstack([values[..., ::-1], values[..., :2]])
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="minisblack", planarconfig="contig")
    status, text = predict(tmp_path / "a.tif")
    assert status == 1 and "--bands" in text
    assert predict("--bands=3,2,1", "--value-range=1000,2020", tmp_path / "a.tif")[0] == 0
    np.testing.assert_array_equal(Image.open(tmp_path / "out/a.png"), truth)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--save=polygon"], "Did you mean 'polygons'"),
        (["--save=overlay", "--no-overlay"], "nothing to write"),
        (["--save=cutout", "--keep=gren"], "Did you mean 'green'"),
        (["--keep=green"], "Add cutout"),
        (["--tolerance=nan"], "--tolerance"),
        (["--batch-size=0"], "batch size"),
    ],
)
def test_mistakes(flags, message, predict, tmp_path):
    status, text = predict(*flags, painted.save(tmp_path / "a.png", painted.rings()))
    assert status == 1 and message in text and not (tmp_path / "out").exists()


def test_a_folder_run_says_what_it_left_out(predict, tmp_path):
    painted.save(tmp_path / "in/a.png", painted.rings())
    for name in ("script.ts", "x.xml", "y.XML", ".hidden"):
        (tmp_path / "in" / name).write_text("text")
    status, text = predict(tmp_path / "in")
    assert status == 0 and f"videos: {tmp_path}/in/script.ts, 2 .xml files." in text


def test_results_beside_their_images_are_not_taken_for_inputs(predict, tmp_path):
    painted.save(tmp_path / "a.jpg", painted.rings())
    for _ in range(2):
        assert "1 of 1 inputs" in predict(ALL, f"--output={tmp_path}", tmp_path)[1]


@pytest.mark.parametrize("name", ["a b", "é 街", "[ab]*?", "100%d", "-x", os.fsdecode(b"caf\xe9")])
def test_awkward_paths(name, predict, tmp_path, monkeypatch):
    """`link/..` is the parent of the link's target, and not the link's own folder."""
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    painted.save(tmp_path / f"real/{name}/{name}.png", truth := painted.rings())
    painted.save(tmp_path / f"{name}/{name}.png", 0 * truth)
    (tmp_path / "link").symlink_to(tmp_path / "real" / name)
    status, text = predict(ALL, f"--output=~/link/../{name} out/", f"link/../{name}/", f"~/{name}")
    assert status == 0 and "2 of 2" in text
    masks = (tmp_path / f"real/{name} out" / name).glob("*.png*.png")
    found = (path for path in masks if not path.stem.endswith(("_cutout", "_confidence")))
    assert sorted(np.asarray(Image.open(path)).max() for path in found) == [0, 3]


def test_only_files_that_may_be_labels_are_opened_beforehand(predict, tmp_path, monkeypatch):
    for i in range(3):
        painted.save(tmp_path / f"in/{i}.png", painted.rings())
    predict("--confidence", tmp_path / "in")
    inputs, opened = find_inputs([f"{tmp_path}/in"], tmp_path / "out")[0], []
    for module in (builtins, io):
        real = module.open
        monkeypatch.setattr(
            module, "open", lambda p, *a, real=real, **k: opened.append(p) or real(p, *a, **k)
        )
    refuse_overwriting(inputs, overwrite=True)
    assert not opened
    refuse_overwriting(inputs)
    assert sorted(map(os.path.basename, opened)) == ["0.png", "1.png", "2.png"]


def test_a_long_folder_needs_few_open_files(predict, tmp_path):
    resource = pytest.importorskip("resource")
    for i in range(60):
        painted.save(tmp_path / f"in/{i}.png", painted.rings()[:9, :9])
    predict(ALL, tmp_path / "in/0.png")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + 40, limits[1]))
    try:
        assert [predict(ALL, tmp_path / "in")[0] for _ in range(2)] == [0, 0]
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
