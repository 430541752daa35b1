"""Lets Python's signal handlers run during a long call, so that Ctrl-C ends it."""

from __future__ import annotations

import threading
from collections.abc import Callable, Generator
from typing import Any

from ._library import ShouldStop, c


def call_interruptibly(function: Callable[..., int], *arguments: Any) -> int:
    """Calls the library. What a handler raises meanwhile stops the call, and is raised here."""
    if threading.current_thread() is not threading.main_thread():  # No handler runs there.
        return function(*arguments)
    raised: list[BaseException] = []
    watcher = _watch(raised)
    next(watcher)
    should_stop = ShouldStop(watcher.send)
    try:
        c.hyperseg_stop_when(should_stop, None)
        status = function(*arguments)
    finally:
        c.hyperseg_stop_when(ShouldStop(), None)
    if raised:
        raise raised.pop()
    return status


def _watch(raised: list[BaseException]) -> Generator[int, None, None]:
    """Handlers run as soon as any Python code does, and ctypes drops what a callback raises.

    A function could be interrupted before its `try`. A generator resumes inside it.
    """
    try:
        yield 0
        while True:
            yield 0
    except GeneratorExit:
        return
    except BaseException as error:
        raised.append(error)
    yield 1
