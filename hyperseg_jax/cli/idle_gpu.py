"""Tells a user who has an NVIDIA GPU that JAX is not using it, and what to do."""

import functools
import logging
import os
import shutil
import sys
from importlib import metadata

_log = logging.getLogger(__name__)
# The first card, a container's control device, and the driver that WSL2 passes through.
DEVICE_FILES = ("/dev/nvidia0", "/dev/nvidiactl", "/usr/lib/wsl/lib/libcuda.so.1")


@functools.cache
def mention_idle_gpu() -> None:
    """Starts JAX's backend, and warns once if that is the CPU without the user's asking."""
    import jax

    chosen = jax.config.values["jax_platforms"] or os.environ.get("JAX_PLATFORM_NAME")
    if chosen or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1") or not _has_nvidia_device():
        return
    # JAX has a warning of its own, which gives no fix.
    logging.getLogger("jax._src.xla_bridge").addFilter(
        lambda record: "NVIDIA GPU may be present" not in record.getMessage()
    )
    if jax.default_backend() == "cpu":
        _log.warning(
            "This machine has an NVIDIA GPU, but JAX is running on the CPU. %s "
            "JAX_PLATFORMS=cpu hides this message.",
            _fix(),
        )


def _has_nvidia_device() -> bool:
    if sys.platform == "win32":
        return bool(shutil.which("nvidia-smi"))
    return any(map(os.path.exists, DEVICE_FILES))


def _fix() -> str:
    if sys.platform == "win32":
        return "JAX has no CUDA build for Windows: install hyperseg-jax[cuda13] inside WSL2."
    names = [entry.name for entry in metadata.entry_points(group="jax_plugins")]
    if any("cuda" in name for name in names):
        return (
            "Its CUDA plugin is installed but did not start. Check that nvidia-smi works, that the "
            "driver is 580 or later for CUDA 13 (525 for 12), and that only one is installed."
        )
    return (
        "Run pip install 'hyperseg-jax[cuda13]', or 'hyperseg-jax[cuda12]' for a driver before 580 "
        "or a card older than the T4 and RTX 20 series."
    )
