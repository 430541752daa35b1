"""Decodes a video file or a camera into upright RGB frames. Needs the `video` extra."""

import contextlib
import itertools
import struct
import sys
import time
from collections.abc import Collection, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import av
import numpy as np

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import PathLike
from hyperseg_jax.media.picture_files import check_size
from hyperseg_jax.media.pictures import upright

# The signs of a, b, c and d in a display matrix, and the EXIF orientation that does the same.
_ORIENTATIONS = {
    (1, 0, 0, 1): 1,
    (-1, 0, 0, 1): 2,
    (-1, 0, 0, -1): 3,
    (1, 0, 0, -1): 4,
    (0, 1, 1, 0): 5,
    (0, 1, -1, 0): 6,
    (0, -1, -1, 0): 7,
    (0, -1, 1, 0): 8,
}
_PATIENCE_SECONDS = 10  # For a camera's next frame.
_FIX = "Check that it is connected, that this program may use it, and that no other is using it."


class Playback(NamedTuple):
    """What a player needs beside the pixels. The colour tags are the numbers of ITU-T H.273."""

    rate: Fraction
    time_base: Fraction
    pixel_aspect: Fraction
    matrix: int
    primaries: int
    transfer: int


class Frame(NamedTuple):
    """An HxWx3 uint8 picture as a player shows it. The times count in `playback.time_base`."""

    pixels: np.ndarray
    start: int
    duration: int
    playback: Playback


class Still(NamedTuple):
    """One frame of a video, and when it is shown."""

    number: int
    seconds: float
    pixels: np.ndarray


class Clip:
    """An open video. `count` is its number of frames, if the file states it."""

    def __init__(self, container: Any, name: str) -> None:
        cover = av.stream.Disposition.attached_pic
        streams = [stream for stream in container.streams.video if not stream.disposition & cover]
        if not streams:
            raise HyperSegError(f"{name} has no video stream. Check that it is a video.")
        self._container, self._stream, self._name = container, streams[0], name
        if (codec := self._stream.codec_context) is None:
            raise HyperSegError(f"PyAV has no decoder for {name}. Convert it to H.264.")
        check_size(codec.height or 1, codec.width or 1, name)
        self.count: int | None = self._stream.frames or None

    def frames(self) -> Iterator[Frame]:
        """The frames, with times that start at 0 and always advance."""
        converter, clock = av.video.reformatter.VideoReformatter(), None
        with reading(self._name):
            for frame in self._decoded():
                check_size(frame.height, frame.width, self._name)
                if clock is None:
                    turn = _orientation(frame)
                    clock = _Clock(playback := self._playback(frame, sideways=turn >= 5))
                pixels = converter.reformat(frame, format="rgb24").to_ndarray()
                # AVI stores no times, and FFmpeg's guesses for B-frames are out of order.
                stamp = frame.dts if self._container.format.name == "avi" else frame.pts
                yield Frame(upright(pixels, turn), *clock.times(stamp, frame.duration), playback)
        if clock is None:
            raise HyperSegError(f"{self._name} gave no frames. Check that it plays.")

    def survey(self) -> tuple[int, int, float]:
        """The frames, the key frames and the seconds, without decoding. It uses the clip up."""
        frames = keys = 0
        with reading(self._name):
            for packet in self._packets():
                frames, keys = frames + (packet.size > 0), keys + packet.is_keyframe
        return frames, keys, float(frames / _fraction(self._stream.guessed_rate, 25))

    def stills(self, numbers: Collection[int], only_keys: bool) -> Iterator[Still]:
        """The frames with these numbers. With `only_keys`, no others are decoded, or counted."""
        rate, origin = _fraction(self._stream.guessed_rate, 25), self._container.start_time or 0
        with reading(self._name):
            decoded = itertools.islice(self._decoded(only_keys), max(numbers, default=-1) + 1)
            for number, frame in enumerate(decoded):
                if number in numbers:
                    check_size(frame.height, frame.width, self._name)
                    at = number / rate if frame.time is None else frame.time - origin / av.time_base
                    pixels = upright(frame.to_ndarray(format="rgb24"), _orientation(frame))
                    yield Still(number, float(at), pixels)

    def _decoded(self, only_keys: bool = False) -> Iterator[Any]:
        packets, begun = 0, False
        for packet in self._packets():
            packets += packet.size > 0
            if only_keys and packet.size and not packet.is_keyframe:
                continue
            try:
                frames = packet.decode()
            except av.InvalidDataError:
                if begun:
                    raise
                continue  # A recorded broadcast starts anywhere, not at a key frame.
            begun = begun or bool(frames)
            yield from frames
        if "mp4" in self._container.format.name and packets < len(self._stream.index_entries):
            raise HyperSegError(
                f"{self._name} is cut short at {packets} of {self._stream.frames} frames. "
                "Copy it again."
            )

    def _packets(self) -> Iterator[Any]:
        """AVFoundation does not wait for a camera's next frame, but asks to be called again."""
        latest = time.monotonic()
        while True:
            try:
                for packet in self._container.demux(self._stream):
                    yield packet
                    latest = time.monotonic()
                return
            except BlockingIOError:
                if time.monotonic() - latest > _PATIENCE_SECONDS:
                    raise
                time.sleep(0.002)

    def _playback(self, frame: Any, sideways: bool) -> Playback:
        aspect = _fraction(self._stream.sample_aspect_ratio, 1)
        return Playback(
            _fraction(self._stream.guessed_rate, 25),
            _fraction(self._stream.time_base, 1),
            1 / aspect if sideways else aspect,
            *map(int, (frame.colorspace, frame.color_primaries, frame.color_trc)),
        )


@contextlib.contextmanager
def open_video(path: PathLike) -> Iterator[Clip]:
    """Opens a file by its content. A playlist under a video's name may not reach the network."""
    # Before PyAV 19, a title in another encoding than UTF-8 is an error unless this is given.
    lenient: Any = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
    with reading(str(path)):
        container = av.open(
            f"file:{Path(path).absolute()}",
            container_options={"protocol_whitelist": "file"},
            **lenient,
        )
    with container:
        yield Clip(container, str(path))


@contextlib.contextmanager
def open_camera(number: int) -> Iterator[Clip]:
    """Cameras count from 0."""
    name = f"camera:{number}"
    with reading(name, _FIX):
        interface, device, options = _address(number, sys.platform)
        if not any(interface in names.split(",") for names in av.formats_available):
            raise HyperSegError(
                f"Cannot read {name}: this build of PyAV has no {interface}. Record a file instead."
            )
        container = av.open(device, format=interface, container_options=options)
    with container:
        yield Clip(container, name)


def _address(number: int, platform: str) -> tuple[str, str, dict[str, Any]]:
    """FFmpeg's name for the system's interface, the camera's name there, and the options."""
    if platform == "darwin":  # Built-in cameras refuse FFmpeg's default of 29.97 frames a second.
        return "avfoundation", f"{number}:none", {"framerate": "30"}
    if platform != "win32":
        return "v4l2", f"/dev/video{number}", {}
    cameras = [d for d in av.enumerate_input_devices("dshow") if "video" in d.media_types]
    if number >= len(cameras):
        found = ", ".join(f"camera:{i} ({d.description})" for i, d in enumerate(cameras))
        advice = f"Choose from: {found}." if found else _FIX
        raise HyperSegError(f"There is no camera:{number}. {advice}")
    return "dshow", f"video={cameras[number].name}", {}


@contextlib.contextmanager
def reading(name: str, fix: str = "Check that it exists and plays.") -> Iterator[None]:
    """Words FFmpeg's errors inside the block."""
    try:
        yield
    except av.FFmpegError as error:
        raise HyperSegError(f"Cannot read {name}: {error.strerror}. {fix}") from error


class _Clock:
    """Raw streams have no timestamps, and joined recordings have ones that jump back."""

    def __init__(self, playback: Playback) -> None:
        self._usual = max(1, round(1 / (playback.rate * playback.time_base)))
        self._origin: int | None = None
        self._previous = -self._usual

    def times(self, stamp: int | None, duration: int) -> tuple[int, int]:
        start = self._previous + self._usual
        if stamp is not None:
            if self._origin is None or stamp - self._origin <= self._previous:
                self._origin = stamp - start
            start = stamp - self._origin
        self._previous = start
        return start, duration or self._usual


def _orientation(frame: Any) -> int:
    """The nearest of the eight turns and mirror images. `frame.rotation` knows no mirrors."""
    try:
        matrix = frame.side_data.get("DISPLAYMATRIX")
    except ValueError:  # PyAV 18 lists no side data if it does not know one of its kinds.
        return (1, 8, 3, 6)[round(frame.rotation / 90) % 4]
    if matrix is None:
        return 1
    a, b, _, c, d = struct.unpack_from("=5i", bytes(matrix))
    nearest = (a, 0, 0, d) if abs(a) >= abs(b) else (0, b, c, 0)
    return _ORIENTATIONS.get(tuple(np.sign(nearest).tolist()), 1)


def _fraction(ratio: Any, unknown: int) -> Fraction:
    return Fraction(ratio.numerator, ratio.denominator) if ratio else Fraction(unknown)
