"""Tells a user who has an NVIDIA GPU why JAX is not using it, or fails on it, and what to do."""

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


def memory_advice() -> str:
    """For a GPU that is out of memory, how to let JAX have more of it."""
    # jaxlib takes either name, but not both. Its documentation now prefers the second.
    names = "XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION"
    if not _cuda_capabilities():
        return ""
    if chosen := [f"{name}={os.environ[name]}" for name in names if os.environ.get(name)]:
        return f" JAX takes only the share of the card that {chosen[0]} allows."
    return f" JAX takes 75% of a card: {names[0]}=0.95 gives it more."


def cudnn_advice(error: Exception) -> str | None:
    """The fix, if `error` is cuDNN's on a card from before Turing."""
    if "cudnn" not in str(error).lower() or min(_cuda_capabilities(), default=7.5) >= 7.5:
        return None
    return (
        f"cuDNN failed ({' '.join(str(error).split())[:200]}). From 9.11 on it does not support "
        "Pascal and Volta cards such as this one. Run pip install nvidia-cudnn-cu12==9.10.2.21, "
        "and keep other copies of cuDNN out of LD_LIBRARY_PATH."
    )


def _cuda_capabilities() -> list[float]:
    if "jax" not in sys.modules:
        return []
    try:
        return [float(device.compute_capability) for device in sys.modules["jax"].local_devices()]
    except (AttributeError, RuntimeError, ValueError):  # No GPU, no backend, or not NVIDIA's.
        return []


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
