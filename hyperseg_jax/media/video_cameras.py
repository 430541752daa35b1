"""Opens a camera by its number, on Linux, macOS or Windows. Needs the `video` extra."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

import av

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.media.video import Clip, reading

_FIX = "Check that it is connected, that this program may use it, and that no other is using it."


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
