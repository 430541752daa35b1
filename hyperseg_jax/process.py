"""Settings of the whole process: the allocator, the compilation cache, the GPU, and signals."""

import atexit
import contextlib
import ctypes
import functools
import gc
import hashlib
import logging
import os
import platform
import shutil
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

from hyperseg_jax.errors import HyperSegError
from hyperseg_jax.files import atomic_path, cache_dir, can_write, plain_path

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -3, -4, -8
_keeping = False
_log = logging.getLogger(__name__)
# The first card, a container's control device, and the driver that WSL2 passes through.
DEVICE_FILES = ("/dev/nvidia0", "/dev/nvidiactl", "/usr/lib/wsl/lib/libcuda.so.1")
_COMPILATION_CACHE_BYTES = 2 << 30
_UNTIL_EXIT = contextlib.ExitStack()
atexit.register(_UNTIL_EXIT.close)
_MOST_TRACES, _DIGEST_BYTES = 1024, 32


def keep_freed_memory() -> None:
    """Stops glibc from returning memory to the system. It is best called before JAX starts.

    XLA allocates a step's working memory anew for every step. On a CPU, faulting it in again can
    take as long as the step. HYPERSEG_KEEP_MEMORY=0 leaves the allocator alone.
    """
    if platform.libc_ver()[0] != "glibc" or os.environ.get("HYPERSEG_KEEP_MEMORY") == "0":
        return
    if metadata.entry_points(group="jax_plugins") and os.environ.get("JAX_PLATFORMS") != "cpu":
        return  # An accelerator has its own allocator.
    global _keeping
    _keeping = True
    _jax_ran_untuned()
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_M_ARENA_MAX, 1)  # Only the main arena can hold a block of over 64 MB.
    mallopt(_M_MMAP_MAX, 0)
    mallopt(_M_TRIM_THRESHOLD, -1)


@contextlib.contextmanager
def keeping_freed_memory() -> Iterator[None]:
    """`keep_freed_memory` for one block of a longer program, which then gets its memory back."""
    global _keeping
    was_keeping = _keeping
    keep_freed_memory()
    try:
        yield
    finally:
        if _keeping and not was_keeping:
            _keeping, libc = False, ctypes.CDLL(None)
            # glibc's default, and the thresholds to which it would have adapted by now.
            libc.mallopt(_M_MMAP_MAX, 65536)
            libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
            libc.mallopt(_M_TRIM_THRESHOLD, 64 << 20)
            libc.malloc_trim(0)


def is_tuned_late() -> bool:
    """Whether freed memory is kept, but not for JAX's threads, which already had their arenas."""
    return _keeping and _jax_ran_untuned()


@functools.cache
def _jax_ran_untuned() -> bool:
    """The first answer stays: threads that start after any tuning share the main arena."""
    bridge = sys.modules.get("jax._src.xla_bridge")
    return bool(getattr(bridge, "backends_are_initialized", bool)())


def keeps_freed_memory() -> bool:
    """Whether `keep_freed_memory` has taken effect."""
    return _keeping


class GrowthGuard:
    """Bounds what `keep_freed_memory` keeps.

    When a small allocation lands in the gap that a step has left, the next step takes fresh memory,
    and the gap would stay resident. Call `check` after each step.
    """

    def __init__(self) -> None:
        self._settled_pages = 0

    def check(self) -> None:
        """Returns all free memory to the system if the process has grown by a fifth."""
        if not _keeping:
            return
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        self._settled_pages = self._settled_pages or pages
        if pages > 1.2 * self._settled_pages:
            ctypes.CDLL(None).malloc_trim(0)
            self._settled_pages = 0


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


@contextlib.contextmanager
def starting_up() -> Iterator[None]:
    """Holds off the garbage collector while imports make objects that will all stay."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


@functools.cache
def name_unlisted_ids() -> None:
    """Lets a user or group id without an entry, as under `docker run --user`, go by its number.

    JAX's cache and TFDS ask etils for a file's size, and it fails unless the owner has a name.
    """
    if os.name != "posix":
        return
    import grp
    import pwd

    def or_else(look_up: Callable[[int], Any], make_up: Callable[[int], Any]) -> Any:
        def find(number: int) -> Any:
            try:
                return look_up(number)
            except KeyError:
                return make_up(number)

        return find

    pwd.getpwuid = or_else(
        pwd.getpwuid, lambda n: pwd.struct_passwd((str(n), "x", n, n, "", "/", "/bin/sh"))
    )
    grp.getgrgid = or_else(grp.getgrgid, lambda n: grp.struct_group((str(n), "x", n, [])))


def start_jax() -> None:
    """What a command does before it first computes."""
    import jax

    name_unlisted_ids()
    # Only process 0 would write to the cache. On GPUs, processes tune kernels together, so one
    # that finds its program there would leave the others waiting.
    if not jax.distributed.is_initialized():
        keep_compiled_programs()
    mention_idle_gpu()


def keep_compiled_programs() -> None:
    """Turns on JAX's persistent compilation cache, unless the user has set it up already."""
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    if not can_write(folder := cache_dir() / "compiled"):
        _log.warning("Cannot write %s, so each start compiles anew. Set HYPERSEG_CACHE.", folder)
        return
    _drop_torn_entries(folder)
    folder.mkdir(parents=True, exist_ok=True)
    jax.config.update(
        "jax_compilation_cache_dir", str(_UNTIL_EXIT.enter_context(plain_path(folder)))
    )
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_compilation_cache_max_size", _COMPILATION_CACHE_BYTES)
    compilation_cache.reset_cache()  # JAX looks for a cache only when it first compiles.


def _drop_torn_entries(folder: Path) -> None:
    """JAX writes an entry in place and then its time. It never mends one that a kill has torn."""
    for entry in folder.glob("*-cache"):
        stamp = entry.with_name(entry.name.removesuffix("cache") + "atime")
        with contextlib.suppress(OSError):
            torn = not stamp.exists() or not stamp.stat().st_size
            if torn and time.time() - entry.stat().st_mtime > 2:  # Not one being written.
                entry.unlink()


def cached_trace(identity: str, trace: Callable[[], bytes]) -> bytes:
    """What `trace` gives, kept on disk whenever JAX's compilation cache is on.

    It must follow from `identity`, JAX's version and this package's code alone.
    """
    import jax

    if not jax.config.values["jax_compilation_cache_dir"]:
        return trace()
    key = hashlib.sha256(repr((identity, jax.__version__, _source_digest())).encode()).hexdigest()
    path = cache_dir() / "traced" / key
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(content := stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
            return content
    content = trace()
    with contextlib.suppress(HyperSegError, OSError):  # Without the file it only starts slower.
        with atomic_path(path) as draft:
            draft.write_bytes(hashlib.sha256(content).digest() + content)
        for old in sorted(path.parent.iterdir(), key=lambda p: p.stat().st_mtime)[:-_MOST_TRACES]:
            old.unlink()
    return content


@functools.cache
def _source_digest() -> str:
    """Changes with any code that could have been traced."""
    package = Path(__file__).parent
    folders = "models", "ops", "formats", "inference"
    files = sorted(path for name in folders for path in (package / name).rglob("*.py"))
    texts = (path.read_bytes() for path in (*files, package / "card.py"))
    return hashlib.sha256(b"".join(texts)).hexdigest()


class Interrupted(KeyboardInterrupt):
    """The run was asked to stop, and has saved a checkpoint."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.exit_status = 128 + signal_number


class StopRequest:
    """`signal_number` is 0 until a signal has come."""

    signal_number = 0

    def __bool__(self) -> bool:
        return bool(self.signal_number)


@contextlib.contextmanager
def catching_signals() -> Iterator[StopRequest]:
    """Notes SIGTERM and the first Ctrl-C. A second Ctrl-C interrupts as usual."""
    request = StopRequest()

    def note(number: int, _: Any) -> None:
        if number == request.signal_number == signal.SIGINT:
            raise KeyboardInterrupt
        request.signal_number = number

    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    previous = {number: signal.signal(number, note) for number in numbers}
    try:
        yield request
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
