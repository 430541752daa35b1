"""Segments a video file or a camera. Decoding, inference and encoding each have a thread."""

import contextlib
import itertools
import sys
from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import atomic_path
from hyperseg_jax.inference.prefetch import map_ahead
from hyperseg_jax.inference.stages import Prediction, Prepared, Stages
from hyperseg_jax.media.pictures import check_size
from hyperseg_jax.results.inputs import CONFIDENCE, FRAMES, MASK, VIDEO, Input
from hyperseg_jax.results.painting import Painter


class _Time(NamedTuple):
    """In the stream's time base."""

    start: int
    duration: int


def segment_video(
    item: Input,
    stages: Stages,
    painter: Painter,
    *,
    overlays: bool = True,
    masks: bool = False,
    max_frames: int | None = None,
    on_frame: Callable[[int | None], None] = lambda total: None,
) -> None:
    """Writes the overlay video, upright and with the source's timestamps, and masks if asked.

    Ctrl-C ends a camera's recording, which is kept. `on_frame` gets the frame count, if known.
    """
    with _worded(item.source), contextlib.ExitStack() as stack:
        container = stack.enter_context(_open(item))
        if not container.streams.video:
            raise HyperSegError(f"{item.source} has no video stream. Check that it is a video.")
        stream = container.streams.video[0]
        encoder = None
        if overlays:
            draft = stack.enter_context(atomic_path(item.output(VIDEO)))
            encoder = stack.enter_context(contextlib.closing(_Encoder(draft, stream)))
        frames, numbers = (
            itertools.islice(_frames(item, container, stream), max_frames),
            itertools.count(),
        )

        def read(_: None) -> tuple[_Time, Prepared] | None:
            frame = next(frames, None)
            return frame and (frame[0], stages.prepare(frame[1]))

        def write(job: tuple[_Time, Prediction]) -> None:
            time, (image, labels, confidence) = job
            name = f"{next(numbers):06d}"
            if encoder:
                encoder.add(painter.overlay(image, labels), time)
            if masks:
                painter.save_mask(item.output(FRAMES) / (name + MASK), labels)
            if confidence is not None:
                painter.save_confidence(item.output(FRAMES) / (name + CONFIDENCE), confidence)

        decoded = stack.enter_context(contextlib.closing(map_ahead(read, itertools.repeat(None))))
        results = (
            (time, stages.infer(prepared)) for time, prepared in iter(decoded.__next__, None)
        )
        with contextlib.suppress(*[KeyboardInterrupt] * (item.kind == "camera")):
            for _ in stack.enter_context(contextlib.closing(map_ahead(write, results))):
                on_frame(stream.frames or None)
        if not next(numbers):
            raise HyperSegError(f"{item.source} gave no frames. Check that it plays.")


def _open(item: Input) -> Any:
    if item.kind == "video":  # A playlist under a video's name may not reach for the network.
        path = f"file:{Path(item.source).absolute()}"
        return av.open(
            path, container_options={"protocol_whitelist": "file"}, metadata_errors="replace"
        )
    number = item.source.removeprefix("camera:")
    if sys.platform == "darwin":
        return av.open(number, format="avfoundation", container_options={"framerate": "30"})
    return av.open(f"/dev/video{number}", format="v4l2")


def _frames(item: Input, container: Any, stream: Any) -> Iterator[tuple[_Time, np.ndarray]]:
    """Upright RGB frames, with times that start at 0 and always advance."""
    check_size(stream.height or 1, stream.width or 1, item.source)
    usual = max(1, round(1 / ((stream.guessed_rate or 25) * stream.time_base)))
    converter = av.video.reformatter.VideoReformatter()
    origin, previous, packets = None, -usual, 0
    for packet in container.demux(stream):
        packets += packet.size > 0
        for frame in packet.decode():
            origin = frame.pts if origin is None else origin
            start = previous + usual if frame.pts is None else max(frame.pts - origin, previous + 1)
            pixels = converter.reformat(frame, format="rgb24").to_ndarray()
            upright = np.ascontiguousarray(np.rot90(pixels, round(frame.rotation / 90)))
            yield _Time(start, frame.duration or usual), upright
            previous = start
    if "mp4" in container.format.name and packets < len(stream.index_entries):
        raise HyperSegError(
            f"{item.source} is cut short at {packets} of {stream.frames} frames. Copy it again."
        )


class _Encoder:
    """H.264 in MP4. The first frame sets the size."""

    def __init__(self, path: Path, source: Any) -> None:
        self._container = av.open(f"file:{path.absolute()}", "w", format="mp4")
        self._rate, self._time_base = source.guessed_rate or Fraction(25), source.time_base
        self._shape, self._aspect = (source.height, source.width), source.sample_aspect_ratio
        self._stream: Any = None
        self._durations: dict[int, int] = {}
        self._converter = av.video.reformatter.VideoReformatter()

    def add(self, pixels: np.ndarray, time: _Time) -> None:
        stream = self._stream = self._stream or self._start(*pixels.shape[:2])
        frame = av.VideoFrame.from_numpy_buffer(pixels, format="rgb24")
        frame = self._converter.reformat(frame, stream.width, stream.height, stream.pix_fmt)
        frame.pts, frame.time_base = time.start, self._time_base
        self._durations[time.start] = time.duration
        self._write(stream.encode(frame))

    def close(self) -> None:
        with self._container:
            if self._stream:
                self._write(self._stream.encode(None))

    def _start(self, height: int, width: int) -> Any:
        # The fastest preset, so that the cores are left to the model.
        stream = self._container.add_stream(
            "libx264", self._rate, {"preset": "ultrafast", "crf": "20"}
        )
        stream.height, stream.width = height, width
        stream.pix_fmt = "yuv444p" if height % 2 or width % 2 else "yuv420p"
        stream.time_base = stream.codec_context.time_base = self._time_base
        stream.codec_context.colorspace = 5  # BT.601, which the conversion from RGB uses.
        if self._aspect:
            turned = (height, width) != self._shape
            stream.codec_context.sample_aspect_ratio = 1 / self._aspect if turned else self._aspect
        return stream

    def _write(self, packets: list[Any]) -> None:
        for packet in packets:
            packet.duration = self._durations.pop(packet.pts, 0)
            self._container.mux(packet)


@contextlib.contextmanager
def _worded(source: str) -> Iterator[None]:
    try:
        yield
    except av.FFmpegError as error:
        raise HyperSegError(
            f"Cannot read {source}: {error.strerror}. Check that it exists and plays."
        ) from error
