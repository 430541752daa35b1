import csv
import errno
import json
import struct
import types
from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image

import hyperseg_jax
from hyperseg_jax import HyperSegError
from hyperseg_jax.export.plan import probe_images
from hyperseg_jax.inference import pipeline, tiles
from hyperseg_jax.media import video
from hyperseg_jax.results import video_files
from hyperseg_jax.results.outputs import Input
from hyperseg_jax.results.painter import Painter
from tests import painted

TIMES = [0, 40, 80, 200, 233, 900]  # In milliseconds, unevenly.
TRUTH = painted.rings()[:48, :80]


def write_clip(path, images=None, times=TIMES, codec="libx264", options=None, **settings):
    images = [painted.COLOURS[TRUTH]] * len(times) if images is None else images
    with av.open(f"file:{path}", "w", options=options) as container:
        container.metadata["title"] = "cafe!"
        stream = container.add_stream(codec, 25, {"crf": "10"} if "lib" in codec else {})
        context = stream.codec_context
        context.height, context.width, context.pix_fmt = *images[0].shape[:2], "yuv444p"
        if times is TIMES:
            stream.time_base = context.time_base = Fraction(1, 1000)
        for name, value in settings.items():
            setattr(context, name, value)
        for time, image in zip(times, images, strict=True):
            frame = av.VideoFrame.from_ndarray(image, "rgb24").reformat(
                format=context.pix_fmt, dst_colorspace=settings.get("colorspace", 5)
            )
            frame.pts, frame.time_base = time, context.time_base or Fraction(1, 25)
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    return path


def read_clip(path):
    """The times, and the frames as they are stored."""
    with av.open(f"file:{path}") as container:
        frames = list(container.decode(video=0))
    return [round(1000 * f.time) for f in frames], [f.to_ndarray(format="rgb24") for f in frames]


@pytest.mark.parametrize("size", [(48, 80), (47, 81)])
@pytest.mark.slow
def test_timing_and_masks(size, trained_run, tmp_path, cli):
    clip = write_clip(tmp_path / "a: b%d.mp4", probe_images(len(TIMES), size))
    words = f"--model={trained_run}", f"--output={tmp_path}/out", "--frame-masks", "--opacity=0"
    assert cli("predict", *words, "--batch-size=4", clip)[0] == 0
    (times, frames), (_, sources) = read_clip(tmp_path / "out/a: b%d_overlay.mp4"), read_clip(clip)
    assert times == TIMES and np.abs(np.array(frames, float) - sources).mean() < 12
    for i, source in enumerate(sources):
        mask = Image.open(tmp_path / f"out/a: b%d_frames/{i:06d}.png")
        np.testing.assert_array_equal(mask, hyperseg_jax.load(trained_run).predict(source))


@pytest.mark.parametrize(
    "a, b, c, d",
    [(x, 0, 0, y) for x in (1, -1) for y in (1, -1)]
    + [(0, x, y, 0) for x in (1, -1) for y in (1, -1)],
)
def test_all_eight_orientations(a, b, c, d, predict, tmp_path):
    """MP4 shows the stored pixel (x, y) at (ax + cy, bx + dy)."""
    stored = bytearray(write_clip(tmp_path / "a.mp4", sample_aspect_ratio=Fraction(2)).read_bytes())
    struct.pack_into(
        ">5i", stored, stored.index(b"tkhd") + 44, a << 16, b << 16, 0, c << 16, d << 16
    )
    (tmp_path / "a.mp4").write_bytes(stored)
    y, x = np.indices(TRUTH.shape)
    rows, columns = (v - v.min() for v in (b * x + d * y, a * x + c * y))
    shown = np.zeros((rows.max() + 1, columns.max() + 1), np.uint8)
    shown[rows, columns] = TRUTH
    assert predict("--frame-masks", "--opacity=0", tmp_path / "a.mp4")[0] == 0
    np.testing.assert_array_equal(Image.open(tmp_path / "out/a_frames/000002.png"), shown)
    frames = read_clip(tmp_path / "out/a_overlay.mp4")[1]
    assert np.abs(frames[2] - painted.COLOURS[shown].astype(float)).mean() < 15
    with av.open(tmp_path / "out/a_overlay.mp4") as result:
        assert float(result.streams.video[0].sample_aspect_ratio) == (2 if a else 0.5)


@pytest.mark.parametrize(
    ("tags", "pixels"),
    [((9, 9, 18), "yuv420p10le"), ((9, 9, 16), "yuv420p10le"), ((1, 1, 1), "yuv420p")],
)
def test_colours_and_their_tags_are_kept(tags, pixels, predict, tmp_path):
    names = "colorspace", "color_primaries", "color_trc"
    images = [np.full((48, 80, 3), painted.COLOURS[2])] * len(TIMES)
    clip = write_clip(
        tmp_path / "a.mov", images, pix_fmt=pixels, **dict(zip(names, tags, strict=True))
    )
    assert predict("--opacity=0", clip)[0] == 0
    with av.open(tmp_path / "out/a_overlay.mp4") as result:
        frame = next(result.decode(video=0))
    assert tuple(getattr(frame, name) for name in names) == tags
    np.testing.assert_allclose(frame.to_ndarray(format="rgb24"), images[0], 0, 4)


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("a.ts", "libx264"),
        ("a.m2ts", "libx264"),
        ("a.h264", "libx264"),
        ("a.hevc", "libx265"),
        ("a.avi", "libx264"),
        ("a.y4m", "rawvideo"),
    ],
)
def test_transport_and_raw_streams_in_a_folder(name, codec, predict, tmp_path):
    images = [np.roll(painted.COLOURS[TRUTH], i, 1) for i in range(12)]
    write_clip(tmp_path / name, images, range(12), codec, pix_fmt="yuv420p")
    assert predict(tmp_path)[0] == 0
    assert read_clip(tmp_path / "out/a_overlay.mp4")[0] == list(range(0, 480, 40))


def test_recordings_that_are_joined_or_start_anywhere(predict, tmp_path):
    whole = write_clip(
        tmp_path / "a.ts", probe_images(12, (48, 80)), range(12), gop_size=4
    ).read_bytes()
    (tmp_path / "a.ts").write_bytes(whole[188 * 10 :] + whole)
    assert predict(tmp_path / "a.ts")[0] == 0
    times = read_clip(tmp_path / "out/a_overlay.mp4")[0]
    assert 12 < len(times) < 24 and set(np.diff(times)) == {40}


def test_a_title_in_another_encoding(predict, tmp_path):
    clip = write_clip(tmp_path / "a.mp4")
    clip.write_bytes(clip.read_bytes().replace(b"cafe!", b"caf\xe9!"))
    assert predict(clip)[0] == 0


def test_each_frame_can_have_every_result(predict, tmp_path):
    clip = write_clip(tmp_path / "a.mp4")
    assert (
        predict("--save=mask,polygons,coco,cutout,probabilities,table", "--max-frames=2", clip)[0]
        == 0
    )
    frames = tmp_path / "out/a_frames"
    assert len(list(frames.iterdir())) == 2 * 5 and not (tmp_path / "out/a_overlay.mp4").exists()
    assert json.loads((frames / "000001.json").read_text())["imagePath"] == "000001.jpg"
    images = json.loads((tmp_path / "out/coco.json").read_text())["images"]
    assert images[1]["file_name"] == "a_frames/000001.jpg"
    with (tmp_path / "out/areas.csv").open() as file:
        assert list(csv.reader(file))[7][:4] == [str(clip), "1", "green", "400"]


def test_bad_videos_are_listed_and_leave_nothing(predict, tmp_path):
    whole = write_clip(
        tmp_path / "good.mp4", probe_images(6, (48, 80)), options={"movflags": "faststart"}
    ).read_bytes()
    (tmp_path / "cut.mp4").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "text.mov").write_text("no video")
    status, text = predict(tmp_path)
    assert status == 1 and "cut.mp4" in text and "text.mov" in text
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["good_overlay.mp4"]


def test_ctrl_c_ends_a_cameras_recording_and_keeps_it(predict, tmp_path, monkeypatch):
    clip, network = write_clip(tmp_path / "lens.mkv", times=range(60)), painted.Painted.network

    def interrupted(model, *arguments):
        if len(model.batches) == 50:
            raise KeyboardInterrupt
        return network(model, *arguments)

    monkeypatch.setattr(video, "_address", lambda *_: ("matroska", str(clip), {}))
    monkeypatch.setattr(painted.Painted, "network", interrupted)
    assert predict("camera:0")[0] == 0
    times = read_clip(tmp_path / "out/camera_0_overlay.mp4")[0]
    assert 20 < len(times) <= 50 and set(np.diff(times)) == {40}


def test_each_system_has_its_own_cameras(monkeypatch):
    devices = [
        types.SimpleNamespace(name=f"@device_{i}", description=f"Maker {i}", media_types=[kind])
        for i, kind in enumerate(["audio", "video", "video"])
    ]
    monkeypatch.setattr(av, "enumerate_input_devices", {"dshow": devices}.get)
    assert video._address(1, "linux")[:2] == ("v4l2", "/dev/video1")
    assert video._address(1, "darwin")[:2] == ("avfoundation", "1:none")
    assert video._address(1, "win32")[:2] == ("dshow", "video=@device_2")
    with pytest.raises(HyperSegError, match=r"no camera:2.*camera:1 \(Maker 2\)"):
        video._address(2, "win32")


def test_a_missing_camera(predict):
    status, text = predict("camera:9999")
    assert status == 1 and "camera:9999" in text and "connected" in text


def test_a_camera_that_is_not_ready_is_asked_again(tmp_path):
    with av.open(write_clip(tmp_path / "a.mkv")) as file:
        packets = iter(list(file.demux(video=0)))

        def demux(stream):
            for packet in packets:
                yield packet
                raise av.BlockingIOError(errno.EAGAIN, "Resource temporarily unavailable")

        camera = types.SimpleNamespace(streams=file.streams, format=file.format, demux=demux)
        assert [frame.start for frame in video.Clip(camera, "camera:0").frames()] == TIMES


@pytest.mark.parametrize("flip", [False, True])
def test_a_stage_sees_the_frames_in_order_before_the_argmax(flip, tmp_path, monkeypatch):
    """It gives each frame the scores of the one before, as smoothing would in part."""
    for module in (pipeline, video_files):
        monkeypatch.setattr(module, "helper_threads", lambda: 4)
    monkeypatch.setattr(tiles, "TILE", (64, 64))
    images = [painted.COLOURS[np.full((64, 64), i % 4)] for i in range(11)]
    clip, seen = write_clip(tmp_path / "a.mp4", images, range(11)), []

    def delay(tag, scores):
        assert isinstance(scores, tiles.ScoreMap) != flip
        seen.append((tag[0], list(scores) if flip else scores))
        return seen[max(0, len(seen) - 2)][1]

    model, item = painted.Painted(), Input(str(clip), "video", tmp_path / "a")
    stages = pipeline.Pipeline(model, pipeline.Strategy(flip), batch_size=3)
    video_files.segment_video(item, stages, Painter(model.card.labels), masks=True, in_order=delay)
    assert [number for number, _ in seen] == list(range(11))
    masks = [np.unique(Image.open(path)).tolist() for path in sorted(tmp_path.glob("a_frames/*"))]
    assert masks == [[max(0, i - 1) % 4] for i in range(11)]


@pytest.mark.parametrize("flags", [[], ["--flip", "--save=mask,probabilities"]])
def test_each_video_is_smoothed_afresh_and_pictures_are_not(flags, predict, tmp_path):
    frames = painted.filmed([painted.blobs((64, 128), 0, 6)] * 4)
    (tmp_path / "in").mkdir(), Image.fromarray(frames[0]).save(tmp_path / "in/c.png")
    clips = [write_clip(tmp_path / f"in/{name}.mp4", frames, range(4)) for name in "ab"]
    status, text = predict("--smooth", "--min-area=2", "--frame-masks", *flags, tmp_path / "in")
    assert status == 0 and "not to the 1 picture" in text
    model, decoded = painted.Painted(), read_clip(clips[0])[1]
    how = {"flip": bool(flags), "min_area": 2}
    expected = list(model.predict_many(decoded, smooth=True, **how))
    assert (expected[-1] != model.predict(decoded[-1], **how)).any()
    for name in "ab":
        masks = sorted(tmp_path.glob(f"out/{name}_frames/*.png"))
        np.testing.assert_array_equal(list(map(Image.open, masks)), expected)
    np.testing.assert_array_equal(
        Image.open(tmp_path / "out/c.png"), model.predict(frames[0], **how)
    )
