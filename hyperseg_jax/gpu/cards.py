"""The cards that can be named, and devices that stand in for them while XLA compiles."""

from importlib import metadata
from typing import Any, NamedTuple

from hyperseg_jax.errors import HyperSegError

JAX_SHARE = 0.75  # Of a card's memory, unless the user allows more.
MOST_CARDS = 256


class GpuModel(NamedTuple):
    """What the compiler needs to know of a card. `mebibytes` is what nvidia-smi reports."""

    capability: tuple[int, int]
    mebibytes: int
    multiprocessors: int
    gigahertz: float
    gigabytes_per_second: int
    l2_mebibytes: int

    @property
    def memory(self) -> int:
        """In bytes."""
        return self.mebibytes << 20


CARDS = {
    "v100-16gb": GpuModel((7, 0), 16384, 80, 1.53, 898, 6),
    "v100-32gb": GpuModel((7, 0), 32768, 80, 1.53, 898, 6),
    "t4-16gb": GpuModel((7, 5), 15360, 40, 1.59, 320, 4),
    "a100-40gb": GpuModel((8, 0), 40960, 108, 1.41, 1555, 40),
    "a100-80gb": GpuModel((8, 0), 81920, 108, 1.41, 2039, 40),
    "rtx3060-12gb": GpuModel((8, 6), 12288, 28, 1.78, 360, 3),
    "rtx3090-24gb": GpuModel((8, 6), 24576, 82, 1.70, 936, 6),
    "l4-24gb": GpuModel((8, 9), 23034, 58, 2.04, 300, 48),
    "rtx4090-24gb": GpuModel((8, 9), 24564, 128, 2.52, 1008, 72),
    "h100-80gb": GpuModel((9, 0), 81559, 132, 1.98, 3352, 50),
}
# By compute capability, a multiprocessor's threads, float32 units, and KiB of shared memory.
_MULTIPROCESSORS = {
    (7, 0): (2048, 64, 96),
    (7, 5): (1024, 64, 64),
    (8, 0): (2048, 64, 164),
    (8, 6): (1536, 128, 100),
    (8, 9): (1536, 128, 100),
    (9, 0): (2048, 128, 228),
}


def find_card(name: str) -> GpuModel:
    """The card of that name."""
    if name not in CARDS:
        raise HyperSegError(
            f"There is no card called {name!r}. Take the nearest of {', '.join(CARDS)}."
        )
    return CARDS[name]


def absent_devices(name: str, count: int) -> list[Any]:
    """`count` such cards in one machine. Programs can be compiled for them, but not run."""
    from jax.experimental import topologies

    check_plugin(name)
    options = {"target_config": _target_config(name), "topology": f"1x1x{count}"}
    return list(topologies.get_topology_desc("absent", "cuda", **options).devices)


def check_plugin(name: str) -> None:
    """Refuses a card that cannot be compiled for here."""
    plugins = " ".join(entry.name for entry in metadata.entry_points(group="jax_plugins"))
    needs_12 = find_card(name).capability < (7, 5)
    if ("cuda12" if needs_12 else "cuda") not in plugins:
        lack = "CUDA 13 dropped this card" if "cuda" in plugins else "that is not installed"
        raise HyperSegError(
            f"Compiling for {name} needs JAX's CUDA plugin, but {lack}. It takes several GB, so "
            "make another environment on Linux, and there run pip install -e '.[cuda12]' in the "
            "clone. It needs no card and no driver."
        )


def _target_config(name: str) -> str:
    """XLA's GpuTargetConfigProto, as text."""
    card = find_card(name)
    threads, units, shared = _MULTIPROCESSORS[card.capability]
    fields = {
        "threads_per_block_limit": 1024,
        "threads_per_warp": 32,
        "threads_per_core_limit": threads,
        "shared_memory_per_block": 48 << 10,
        "shared_memory_per_block_optin": (shared - (card.capability >= (8, 0))) << 10,
        "shared_memory_per_core": shared << 10,
        "registers_per_block_limit": 1 << 16,
        "registers_per_core_limit": 1 << 16,
        "block_dim_limit_x": 2**31 - 1,
        "block_dim_limit_y": 2**16 - 1,
        "block_dim_limit_z": 2**16 - 1,
        "core_count": card.multiprocessors,
        "fpus_per_core": units,
        "clock_rate_ghz": card.gigahertz,
        "memory_bandwidth": card.gigabytes_per_second * 10**9,
        "l2_cache_size": card.l2_mebibytes << 20,
        "device_memory_size": card.memory,
        "cuda_compute_capability": "{{ major: {} minor: {} }}".format(*card.capability),
    }
    device = " ".join(f"{key}: {value}" for key, value in fields.items())
    return (
        f'gpu_device_info {{ {device} }} platform_name: "CUDA" device_description_str: "{name}" '
        "dnn_version_info { major: 9 minor: 10 }"
    )
