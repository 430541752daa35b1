from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image

import hyperseg_jax
from hyperseg_jax.export.verification import probe_images
from hyperseg_jax.results import video_files as video

TIMES = [0, 40, 80, 200, 233, 900]  # In milliseconds, unevenly.


def write_clip(path, size=(48, 80), rotation=0, **options):
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream("libx264", 25, {"crf": "10"})
        stream.height, stream.width, stream.pix_fmt = *size, "yuv444p"
        stream.time_base = stream.codec_context.time_base = Fraction(1, 1000)
        if rotation:
            stream.set_display_rotation(rotation)
        for time, image in zip(TIMES, probe_images(len(TIMES), size), strict=True):
            frame = av.VideoFrame.from_ndarray(image, "rgb24")
            frame.pts, frame.time_base = time, stream.time_base
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    return path


def read_clip(path):
    """The times, and the frames as a player shows them."""
    with av.open(str(path)) as container:
        frames = list(container.decode(video=0))
        shown = [np.asarray(f.to_image().rotate(f.rotation, expand=True)) for f in frames]
    return [round(1000 * frame.time) for frame in frames], shown


@pytest.mark.parametrize(("size", "rotation"), [((48, 80), 0), ((48, 80), -90), ((47, 81), 180)])
def test_timing_rotation_and_masks(size, rotation, trained_run, tmp_path, cli):
    clip = write_clip(tmp_path / "a: b.mp4", size, rotation)
    words = f"--model={trained_run}", f"--output={tmp_path}/out", "--frame-masks", "--opacity=0"
    assert cli("predict", *words, clip)[0] == 0
    (times, frames), (_, sources) = read_clip(tmp_path / "out/a: b_overlay.mp4"), read_clip(clip)
    assert times == TIMES and frames[0].shape[:2] == (size[::-1] if rotation == -90 else size)
    assert np.abs(np.array(frames, float) - sources).mean() < 12
    mask = Image.open(tmp_path / "out/a: b_frames/000003.png")
    np.testing.assert_array_equal(mask, hyperseg_jax.load(trained_run).predict(sources[3]))


def test_bad_videos_are_listed_and_leave_nothing(trained_run, tmp_path, cli):
    (tmp_path / "in").mkdir()
    whole = write_clip(tmp_path / "in/good.mp4", movflags="faststart").read_bytes()
    (tmp_path / "in/cut.mp4").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "in/text.mov").write_text("no video")
    status, text = cli(
        "predict", f"--model={trained_run}", f"--output={tmp_path}/out", tmp_path / "in"
    )
    assert status == 1 and "cut.mp4" in text and "text.mov" in text
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["good_overlay.mp4"]


def test_ctrl_c_ends_a_cameras_recording_and_keeps_it(trained_run, tmp_path, monkeypatch, cli):
    clip, infer, calls = write_clip(tmp_path / "lens.mkv"), video.Stages.infer, iter(range(9))

    def interrupted(stages, prepared):
        if next(calls) == 5:
            raise KeyboardInterrupt
        return infer(stages, prepared)

    monkeypatch.setattr(video, "_open", lambda item: av.open(str(clip)))
    monkeypatch.setattr(video.Stages, "infer", interrupted)
    assert cli("predict", f"--model={trained_run}", f"--output={tmp_path}", "camera:0")[0] == 0
    times = read_clip(tmp_path / "camera_0_overlay.mp4")[0]
    assert len(times) >= 3 and times == TIMES[: len(times)]
