"""Runs several engines in turn, each in a process of its own, so that all meet the same noise."""

import ctypes
import dataclasses
import multiprocessing
import os
import platform
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np

THREADS = len(os.sched_getaffinity(0))
_PAUSE_SECONDS = 0.25  # Lets the last engine's threads stop spinning.

# Prepares an engine in its own process, and returns the work to time.
Setup = Callable[[], Callable[[], Any]]


@dataclasses.dataclass
class Result:
    """`peak_bytes` is the most resident memory in a run, less what the prepared engine held."""

    seconds: list[float] = dataclasses.field(default_factory=list)
    peak_bytes: int = 0
    output: Any = None

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)

    def timing(self) -> str:
        """The median in milliseconds, and the quartiles."""
        low, middle, high = 1000 * np.percentile(self.seconds, (25, 50, 75))
        return f"{middle:.0f} ({low:.0f}–{high:.0f})"


def interleave(engines: Mapping[str, Setup], rounds: int, runs: int = 2) -> dict[str, Result]:
    """In each round, each engine has one run that is not timed and then `runs` that are."""
    context, pipes, results = multiprocessing.get_context("spawn"), {}, {}
    for name, setup in engines.items():
        pipes[name], theirs = context.Pipe()
        context.Process(target=_serve, args=(setup, theirs), daemon=True).start()
        theirs.close()
        results[name] = pipes[name].recv()
    for _ in range(rounds):
        for name, pipe in pipes.items():
            time.sleep(_PAUSE_SECONDS)
            pipe.send(runs)
            results[name].seconds += pipe.recv()
    for pipe in pipes.values():
        pipe.send(0)
    return results


def _serve(setup: Setup, pipe: Connection) -> None:
    work = setup()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before, mapped = memory("VmRSS"), memory("RssFile")
    output = work()
    work()
    code = memory("RssFile") - mapped  # Libraries that were paged in are no working memory.
    pipe.send(Result([], memory("VmHWM") - before - code, output))
    while runs := pipe.recv():
        pipe.send([timed(work) for _ in range(1 + runs)][1:])


def timed(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def memory(field: str, process: int | str = "self") -> int:
    """A figure from Linux's status of a process, in bytes."""
    lines = Path(f"/proc/{process}/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(f"{field}:"))


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Prints Markdown."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def describe_machine(*peers: str) -> str:
    from importlib.metadata import version

    lines = Path("/proc/cpuinfo").read_text().splitlines()
    name = next((x.partition(": ")[2] for x in lines if "model name" in x), platform.machine())
    peers = peers or ("jax", "torch", "onnxruntime", "openvino")
    packages = ", ".join(f"{peer} {version(peer)}" for peer in peers)
    return f"{name}, {THREADS} threads; {packages}\n"
