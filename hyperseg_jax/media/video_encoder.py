"""Encodes frames as H.264 in MP4, with their own times and colour tags. Needs the `video` extra."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import av

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import atomic_path
from hyperseg_jax.media.video import Frame

# For each matrix tag that is kept, the converter's number. Untagged video was read as BT.601, so
# it is written so too, and stays untagged: a player then shows both files alike.
_BT601 = 5
_MATRICES = {1: 1, 2: _BT601, 4: 4, 5: _BT601, 6: _BT601, 7: 7, 9: 9}
_LIMITED_RANGE, _UNTAGGED = 1, 2


@contextlib.contextmanager
def write_video(path: Path) -> Iterator[Callable[[Frame], None]]:
    """Yields a function that adds a frame. The first sets the size, and without any, no file."""
    with contextlib.ExitStack() as stack:
        encoders: list[_Encoder] = []

        def add(frame: Frame) -> None:
            if not encoders:
                draft = stack.enter_context(atomic_path(path))
                stack.enter_context(_writing(path))
                file = stack.enter_context(av.open(f"file:{draft.absolute()}", "w", format="mp4"))
                encoders.append(_Encoder(file, frame))
            encoders[0].add(frame)

        yield add
        for encoder in encoders:
            encoder.finish()


class _Encoder:
    def __init__(self, container: Any, first: Frame) -> None:
        playback, (height, width) = first.playback, first.pixels.shape[:2]
        # The fastest preset, so that the cores are left to the model.
        stream = container.add_stream(
            "libx264", playback.rate, {"preset": "ultrafast", "crf": "20"}
        )
        codec = stream.codec_context
        codec.height, codec.width = height, width
        codec.pix_fmt = "yuv444p" if height % 2 or width % 2 else "yuv420p"
        stream.time_base = codec.time_base = playback.time_base
        codec.sample_aspect_ratio = playback.pixel_aspect
        codec.colorspace = playback.matrix if playback.matrix in _MATRICES else _BT601
        codec.color_primaries = playback.primaries or _UNTAGGED
        codec.color_trc = playback.transfer or _UNTAGGED
        codec.color_range = _LIMITED_RANGE
        self._container, self._stream, self._matrix = container, stream, _MATRICES[codec.colorspace]
        self._failure: Exception | None = None
        self._durations: dict[int, int] = {}
        self._converter = av.video.reformatter.VideoReformatter()

    def add(self, frame: Frame) -> None:
        codec = self._stream.codec_context
        picture = self._converter.reformat(
            av.VideoFrame.from_numpy_buffer(frame.pixels, format="rgb24"),
            codec.width,
            codec.height,
            codec.pix_fmt,
            dst_colorspace=self._matrix,
            dst_color_range=_LIMITED_RANGE,
        )
        picture.pts, picture.time_base = frame.start, frame.playback.time_base
        self._durations[frame.start] = frame.duration
        self._write(self._stream.encode(picture))

    def finish(self) -> None:
        self._write(self._stream.encode(None))

    def _write(self, packets: list[Any]) -> None:
        if self._failure:  # Queued frames still come, and FFmpeg would crash on them.
            raise self._failure
        try:
            for packet in packets:
                packet.duration = self._durations.pop(packet.pts, 0)
                self._container.mux(packet)
        except Exception as error:
            self._failure = error
            raise


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except av.FFmpegError as error:
        if isinstance(error, OSError):
            raise
        raise HyperSegError(
            f"Cannot encode {path}: {error.strerror}. Add --no-overlay to write masks instead."
        ) from error
