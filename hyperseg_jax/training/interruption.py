"""Turns SIGTERM and Ctrl-C into a request that the loop can honour between steps."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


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
