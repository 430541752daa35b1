"""Which unlabelled pictures get pseudo-labels."""

import logging
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from hyperseg_jax.data.datasets import open_checked
from hyperseg_jax.data.options import DataOptions
from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import RUN_MARKER
from hyperseg_jax.media import duplicates, footage
from hyperseg_jax.media.pictures import AS_STORED
from hyperseg_jax.training.pseudo_labels import selection
from hyperseg_jax.training.pseudo_labels.crops import TeacherWindow
from tests.teachers import few_scenes, save, scene, write_video


@pytest.fixture
def pick(tmp_path, caplog):
    caplog.set_level(logging.INFO, "hyperseg_jax")
    path = str(few_scenes(tmp_path / "data"))

    def run(source, most=100, **options):
        dataset, _ = open_checked(DataOptions(path, **options))
        return selection.select_frames(source, dataset, tmp_path / "run", most, (128, 128))

    return run


def test_only_new_photographs_are_picked(pick, tmp_path, caplog):
    folder = tmp_path / "more"
    for seed in (10, 11, 12):
        save(folder / f"new/{seed}.png", scene(seed)[0])
    save(folder / "new/12_again.jpg", scene(12)[0], quality=70)
    save(folder / "labelled.jpg", scene(0)[0], quality=90)
    save(folder / "a.jpg", np.asarray(Image.fromarray(scene(4)[0]).resize((200, 90))), quality=40)
    save(folder / "b.png", scene(6)[0])
    save(folder / "test/no_mask.png", scene(13)[0])
    save(folder / "mask.png", 40 * scene(14)[1])
    save(folder / "runs/old/samples/step.jpg", scene(15)[0])
    (folder / "runs/old" / RUN_MARKER).touch()
    assert [source.path.name for source in pick(folder)] == ["10.png", "11.png", "12.png"]
    for words in ("test pictures 3", "already 1", "duplicates 1", "blank frames 1"):
        assert words in caplog.text
    assert len(pick(folder, most=2)) == 2 and "teacher.pictures allows more" in caplog.text


def test_the_dataset_itself_has_nothing_to_pseudo_label(pick, tmp_path):
    with pytest.raises(HyperSegError, match="nothing in .* test pictures 6, .*already 4"):
        pick(tmp_path / "data")


def test_a_held_out_picture_stays_out_though_its_mask_is_broken(pick, tmp_path):
    (tmp_path / "data/val/masks/4.png").write_bytes(b"cut")
    save(tmp_path / "more/a.png", scene(4)[0])
    with pytest.raises(HyperSegError, match="test pictures 1"):
        pick(tmp_path / "more", skip_bad=True)


def test_thumbnails_are_cached_until_a_file_changes(pick, tmp_path, monkeypatch):
    for seed in (10, 11):
        save(tmp_path / f"more/{seed}.png", scene(seed)[0])
    assert len(pick(tmp_path / "more")) == 2
    save(tmp_path / "more/11.png", scene(5)[0])
    read, original = [], footage.read_image
    monkeypatch.setattr(footage, "read_image", lambda *a: read.append(Path(a[0])) or original(*a))
    assert len(pick(tmp_path / "more")) == 1
    assert [path.name for path in read if path.parent.name == "more"] == ["11.png"]


@pytest.mark.parametrize("name", ["cut.jpg", "cut.mp4"])
def test_a_damaged_file_is_refused_or_skipped(name, pick, tmp_path, caplog):
    save(tmp_path / "more/good.png", np.tile(scene(10)[0], (2, 2, 1)))
    (tmp_path / "more" / name).write_bytes(b"nothing")
    with pytest.raises(HyperSegError, match=f"--unlabelled: .*{name}.*--skip-bad"):
        pick(tmp_path / "more")
    assert len(pick(tmp_path / "more", skip_bad=True)) == 1 and "Skipped" in caplog.text
    assert "about 256×256, and the labelled ones 128×128" in caplog.text


def test_a_missing_or_empty_source(pick, tmp_path):
    with pytest.raises(HyperSegError, match="there is no"):
        pick(tmp_path / "more")
    (tmp_path / "more").mkdir()
    with pytest.raises(HyperSegError, match="holds no pictures or videos"):
        pick(tmp_path / "more")


def test_a_video_is_sampled_and_its_still_stretches_and_validation_frames_dropped(pick, tmp_path):
    stretches = [scene(seed)[0] for seed in (10, 4, 11, 12)]
    sources = pick(write_video(tmp_path / "a.mp4", np.repeat(stretches, 20, axis=0)))
    pictures = list(footage.read_frames(sources, AS_STORED, pytest.fail))
    assert [picture.seconds for picture in pictures] == pytest.approx([0.2, 4.2, 6.2])
    for picture, i in zip(pictures, (0, 2, 3), strict=True):
        assert np.abs(picture.pixels.astype(int) - stretches[i]).mean() < 5


@pytest.mark.parametrize(
    ("name", "codec"),
    [("a.mp4", "libx264"), ("a.ts", "libx264"), ("a.avi", "mpeg4"), ("a.webm", "libvpx-vp9")],
)
def test_sparse_samples_are_key_frames_from_all_of_the_video(name, codec, tmp_path):
    frames = [np.full((128, 128, 3), 2 * i, np.uint8) for i in range(120)]
    sources = footage.sample_frames(
        [write_video(tmp_path / name, frames, codec, 10)], 4, pytest.fail
    )
    pictures = list(footage.read_frames(sources, AS_STORED, pytest.fail))
    assert all(source.only_keys for source in sources)
    assert [p.pixels.mean() / 2 for p in pictures] == pytest.approx([10, 40, 70, 100], abs=2)
    assert [p.seconds for p in pictures] == pytest.approx([1, 4, 7, 10], abs=0.15)


def test_the_sampled_frames_do_not_grow_with_the_footage(tmp_path):
    files = [tmp_path / f"{i}.jpg" for i in range(10_000)]
    sources = footage.sample_frames(files, 4, pytest.fail)
    assert [source.path.stem for source in sources] == ["1250", "3750", "6250", "8750"]


def test_a_small_change_before_a_fixed_camera_is_no_duplicate():
    seen, moved = duplicates.NearDuplicates(0.05), scene(0)[0].copy()
    for seed in range(20):
        seen.add(duplicates.thumbnail(scene(seed)[0]))
    assert duplicates.thumbnail(moved) in seen
    moved[5:9, 5:9] = 0
    assert duplicates.thumbnail(moved) not in seen


@pytest.mark.parametrize(
    ("size", "scale", "grid", "span"),
    [
        ((360, 480), 1, (36, 48), (360, 480)),
        ((640, 640), 0.4, (26, 26), (640, 640)),
        ((3000, 4000), 0.5, (42, 42), (840, 840)),
        ((100, 5000), 1, (10, 176), (100, 1760)),
        ((5, 5), 1, (2, 2), (5, 5)),
    ],
)
def test_the_teachers_window(size, scale, grid, span):
    assert TeacherWindow.choose(size, scale) == TeacherWindow(grid, span)
