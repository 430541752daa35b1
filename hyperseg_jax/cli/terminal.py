"""Shows control characters as text, so that a class's or a file's name cannot steer a terminal."""

import contextlib
import io
import re
import sys
from collections.abc import Iterable, Iterator
from typing import Any, TextIO

_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]|\r(?!\n)")
# What a progress bar starts a write with, or writes by itself: back to the margin, or lines up.
_BAR_MOVE = re.compile(r"\r|(\x1b\[A)+\Z")


def as_text(text: str) -> str:
    r"""`text` with each control character but tabs and line ends spelled out, as `\x1b`."""
    return _CONTROL.sub(lambda found: f"\\x{ord(found[0]):02x}", text)


@contextlib.contextmanager
def printing_as_text() -> Iterator[None]:
    """Passes all that is printed or logged inside the block through `as_text`."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Names may not fit the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    out: Any = sys.stdout and _Stream(sys.stdout, has_bars=False)
    err: Any = sys.stderr and _Stream(sys.stderr, has_bars=True)
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        yield


class _Stream:
    def __init__(self, stream: TextIO, *, has_bars: bool) -> None:
        self._stream, self._has_bars = stream, has_bars

    def write(self, text: str) -> int:
        move = _BAR_MOVE.match(text) if self._has_bars else None
        kept = move.end() if move else 0
        self._stream.write(text[:kept] + as_text(text[kept:]))
        return len(text)

    def writelines(self, lines: Iterable[str]) -> None:
        for line in lines:
            self.write(line)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
